//! `baton ping`: tests the overlay itself, to one node or to each on the way there.

use std::{
    io::Write,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::{names, trace};
use crate::operator::report::{
    ControlClient, Echo, Packet, Stage, Topology, ask,
    table::{self, cell, plain, table},
};

#[derive(clap::Args)]
pub struct Options {
    /// A node's name, id or address
    #[arg(value_name = "NODE")]
    target: String,
    /// Pings to send to each node
    #[arg(short, long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    count: u32,
    /// Milliseconds from one round of pings to the next
    #[arg(short, long, value_name = "MS", default_value_t = 200, value_parser = clap::value_parser!(u64).range(1..=60_000))]
    interval: u64,
    /// Ping every node on the way too, to find the hop that loses or delays
    #[arg(long)]
    hops: bool,
}

#[derive(Serialize)]
struct Summary {
    node: String,
    hops: Option<u8>,
    sent: u32,
    received: usize,
    min_ms: Option<f32>,
    median_ms: Option<f32>,
    max_ms: Option<f32>,
}

pub fn run(options: Options, mesh: &Topology, control: ControlClient, json: bool, out: &mut dyn Write) -> Result<()> {
    let sender = control.node.unwrap_or(mesh.seen_from.id);
    let target = names::node(mesh, &options.target)?;
    ensure!(target.id != sender, "{} is the node that would send the pings; name another", target.name);
    let mut nodes = Vec::new();
    if options.hops {
        let path = trace::follow(control, mesh, Packet::BLANK, sender, Stage::ToNode(target.id));
        nodes = path.nodes;
        for step in path.steps.iter().filter(|step| !json && ["drops", "unknown"].contains(&&*step.action)) {
            writeln!(out, "{}\n", plain(&format!("the path is known as far as {}: {}", step.node, step.detail)))?;
        }
    }
    if nodes.last().is_none_or(|(id, _)| *id != target.id) {
        nodes.push((target.id, target.name.clone()));
    }

    let mut echoes = vec![Vec::new(); nodes.len()];
    let mut next_round = Instant::now();
    for _ in 0..options.count {
        thread::sleep(next_round.saturating_duration_since(Instant::now()));
        next_round = Instant::now() + Duration::from_millis(options.interval);
        for ((id, name), echoes) in nodes.iter().zip(&mut echoes) {
            let echo = ask!(control, Ping(*id))?;
            echoes.extend(echo);
            if !json && !options.hops {
                let outcome = echo.map(|it| format!("{:.2} ms", it.round_trip_ms));
                writeln!(out, "{}: {}", plain(name), outcome.as_deref().unwrap_or("no answer within a second"))?;
                out.flush()?;
            }
        }
    }

    let is_answered = echoes.last().is_some_and(|echoes| !echoes.is_empty());
    let summaries = nodes.into_iter().zip(echoes).map(|((_, name), echoes)| summarise(name, options.count, &echoes));
    if json {
        table::json(out, &summaries.collect::<Vec<_>>())?;
    } else {
        write!(out, "{}", if options.hops { "" } else { "\n" })?;
        table(out, ["NODE", ">HOPS", ">SENT", ">LOST", ">MIN", ">MEDIAN", ">MAX"], summaries.map(row), "")?;
    }
    out.flush()?;
    if !is_answered {
        let advice = if options.hops { "is its controller running?" } else { "--hops shows how far the pings get" };
        bail!("{} does not answer; {advice}", target.name);
    }
    Ok(())
}

fn summarise(node: String, sent: u32, echoes: &[Echo]) -> Summary {
    let mut times: Vec<_> = echoes.iter().map(|echo| echo.round_trip_ms).collect();
    times.sort_unstable_by(f32::total_cmp);
    let [min_ms, median_ms, max_ms] = [times.first(), times.get(times.len() / 2), times.last()].map(|it| it.copied());
    Summary { node, hops: echoes.last().map(|echo| echo.hops), sent, received: times.len(), min_ms, median_ms, max_ms }
}

fn row(summary: Summary) -> [String; 7] {
    let times = [summary.min_ms, summary.median_ms, summary.max_ms];
    let [min, median, max] = times.map(|time| cell(time.map(|ms| format!("{ms:.2} ms"))));
    let lost = summary.sent as usize - summary.received;
    [summary.node, cell(summary.hops), summary.sent.to_string(), lost.to_string(), min, median, max]
}

//! `baton watch`: prints what happens, as it happens. It fetches, and the node never sends unasked, so a reader that
//! is slow or stopped holds nothing up.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

use anyhow::Result;
use clap::{ValueEnum, builder::styling::AnsiColor};

use super::names;
use crate::operator::report::{
    ControlClient, Cursor, Event, Kind, ask,
    table::{self, plain},
};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Drops are only counted, so each line sums up this long.
const DROPS_INTERVAL: Duration = Duration::from_secs(1);
/// A node that has not answered for this long is not just restarting.
const RESTART_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    /// Only these kinds of event [default: all]
    #[arg(value_enum)]
    kinds: Vec<Kind>,
    /// Only events about this client: its name, MAC or address
    #[arg(long)]
    client: Option<String>,
    /// Begin with the events that the node still remembers
    #[arg(long)]
    history: bool,
    /// Stop after this many events
    #[arg(short, long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

struct Watch<'a> {
    control: ControlClient<'a>,
    cursor: Cursor,
    drops: BTreeMap<String, u64>,
    drops_read: Instant,
}

pub fn run(options: Options, control: ControlClient, json: bool, out: &mut dyn Write) -> Result<()> {
    let client = options.client.map(|word| names::mac(&names::topology(control)?, &word)).transpose()?;
    let cursor = if options.history { Cursor::default() } else { ask!(control, News(None))?.next };
    let mut watch = Watch { control, cursor, drops: ask!(control, Drops)?, drops_read: Instant::now() };
    let (mut printed, mut last_answer) = (0, Instant::now());
    let _ = writeln!(io::stderr(), "watching {}; times are UTC", plain(&ask!(control, Status)?.name));
    loop {
        let (missed, events) = match watch.fetch() {
            Ok(batch) => batch,
            Err(error) if last_answer.elapsed() > RESTART_TIMEOUT => return Err(error),
            Err(_) if is_closed_within(POLL_INTERVAL) => return Ok(()),
            Err(_) => continue,
        };
        if missed > 0 {
            print(&Event::now(Kind::Warning, format!("{missed} events came too fast, and are lost")), json, out)?;
        }
        let is_wanted = |event: &&Event| {
            (options.kinds.is_empty() || options.kinds.contains(&event.kind))
                && (client.is_none() || event.client == client)
        };
        for event in events.iter().filter(is_wanted) {
            print(event, json, out)?;
            printed += 1;
            if Some(printed) == options.count {
                return Ok(());
            }
        }
        out.flush()?;
        last_answer = Instant::now();
        if events.is_empty() && is_closed_within(POLL_INTERVAL) {
            return Ok(());
        }
    }
}

impl Watch<'_> {
    /// Returns how many events were lost, and the next ones.
    fn fetch(&mut self) -> Result<(u64, Vec<Event>)> {
        let drops = (self.drops_read.elapsed() >= DROPS_INTERVAL).then(|| ask!(self.control, Drops)).transpose()?;
        let batch = ask!(self.control, News(Some(self.cursor)))?;
        // What had gone before the watch began was not lost by it.
        let missed = if self.cursor == Cursor::default() { 0 } else { batch.missed };
        self.cursor = batch.next;
        let mut events: Vec<_> = batch.into_events().collect();
        for (reason, count) in drops.into_iter().flatten() {
            let more = count.saturating_sub(self.drops.insert(reason.clone(), count).unwrap_or(0));
            let text = format!("{reason}: {more} packet{}", if more == 1 { "" } else { "s" });
            events.extend((more > 0).then(|| Event::now(Kind::Drop, text)));
            self.drops_read = Instant::now();
        }
        Ok((missed, events))
    }
}

fn print(event: &Event, json: bool, out: &mut dyn Write) -> io::Result<()> {
    if json {
        return table::json(out, event);
    }
    let style = match event.kind {
        Kind::Handoff | Kind::Bicast => AnsiColor::Magenta,
        Kind::Route | Kind::Link => AnsiColor::Cyan,
        Kind::Gateway | Kind::Ownership => AnsiColor::Yellow,
        Kind::Drop | Kind::Warning => AnsiColor::Red,
    };
    let (style, kind) = (style.on_default(), event.kind.to_possible_value().unwrap_or_default());
    let [hours, minutes, seconds] =
        [(3_600, 24), (60, 60), (1, 60)].map(|(unit, span)| event.time_ms / 1_000 / unit % span);
    write!(out, "{hours:02}:{minutes:02}:{seconds:02}.{:03}  ", event.time_ms % 1_000)?;
    writeln!(out, "{style}{:<9}{style:#}  {}", kind.get_name(), plain(&event.text))
}

/// Waits, unless the reader of standard output has gone: in a quiet mesh, no failed write would ever say so.
fn is_closed_within(time: Duration) -> bool {
    let mut output = libc::pollfd { fd: io::stdout().as_raw_fd(), events: 0, revents: 0 };
    // SAFETY: the pointer is to one `pollfd`, which outlives the call.
    unsafe { libc::poll(&mut output, 1, time.as_millis() as i32) > 0 }
}

//! `baton-sim`, which `cargo xtask sim` runs: its command line and its output.

use std::{
    fs,
    io::{self, IsTerminal, Write},
    num::NonZero,
    panic,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use baton_sim::{
    Coverage, HandoffMode, RoutingMode,
    campaign::Schedule,
    city::City,
    crossover::{self, Weights},
    seconds,
    survey::{Report, Survey},
    topology::{MAX_NODES, Topology},
};
use clap::{Args, Parser, Subcommand, ValueEnum, value_parser};

/// Between lines of progress where standard error is no terminal.
const LOG_INTERVAL: Duration = seconds(5);

/// Nodes for each gateway, unless the caller says.
const NODES_PER_GATEWAY: usize = 100;

/// Runs Baton's protocols on a simulated mesh, and reports convergence, loss per handoff and control traffic.
#[derive(Parser)]
#[command(name = "baton-sim", args_conflicts_with_subcommands = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    survey: SurveyArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Run geographic routing on a large random mesh, and print what it finds as JSON
    City {
        #[arg(long, default_value_t = 1000, value_parser = value_parser!(u16).range(20..=20_000))]
        nodes: u16,
        /// The share of nodes that know their position
        #[arg(long, default_value_t = 12, value_parser = value_parser!(u8).range(..=100))]
        anchors_percent: u8,
        #[arg(long, default_value_t = 4, value_parser = value_parser!(u8).range(1..=8))]
        neighbourhood: u8,
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
    /// Repeat the crossover paper's experiment on a 4 by 4 grid
    Crossover {
        /// Handoffs for each place of the source
        #[arg(long, default_value_t = 30_000, value_parser = value_parser!(u32).range(1..))]
        handoffs: u32,
        /// Print JSON in place of a table
        #[arg(long)]
        json: bool,
    },
    /// Inject random faults into small meshes, and list the seeds that break an invariant
    Faults {
        /// How many seeds to run
        #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..))]
        seeds: u32,
        /// The first of them
        #[arg(long, default_value_t = 0)]
        from: u32,
        /// Run them all under one mode of routing [default: each in turn]
        #[arg(long, value_enum)]
        routing: Option<RoutingMode>,
        /// Store the schedule of each seed that fails in this directory, as SEED.json
        #[arg(long, value_name = "DIRECTORY")]
        store: Option<PathBuf>,
    },
    /// Print the mesh and the faults that a seed of `faults` stands for, as JSON
    Schedule {
        seed: u64,
        /// As for `faults`
        #[arg(long, value_enum)]
        routing: Option<RoutingMode>,
    },
    /// Run a schedule from a file
    Replay {
        file: PathBuf,
        /// How often to run it. The faults stay the same, and each run loses and delays other frames
        #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
        runs: u32,
    },
}

#[derive(Args)]
struct SurveyArgs {
    /// "grid", "random", or the path of a NetJSON NetworkGraph
    #[arg(long, default_value = "grid")]
    topology: PathBuf,
    /// Nodes of a grid or a random mesh [default: 25]
    #[arg(long, value_parser = value_parser!(u16).range(2..=MAX_NODES as i64))]
    nodes: Option<u16>,
    /// Nodes with an uplink, unless the file marks some [default: one, and one more for each 100 nodes]
    #[arg(long, value_parser = value_parser!(u16).range(1..=128))]
    gateways: Option<u16>,
    /// Clients, scattered over the nodes
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(..=100_000))]
    clients: u32,
    /// Who chooses the serving node
    #[arg(long, value_enum, default_value_t = HandoffMode::Association)]
    handoff: HandoffMode,
    /// How routes and clients are found
    #[arg(long, value_enum, default_value_t = RoutingMode::LinkState)]
    routing: RoutingMode,
    /// Seconds for which the clients roam
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=86_400))]
    roam: u32,
    /// Seconds that a client stays with a node, on average
    #[arg(long, default_value_t = 120, value_parser = value_parser!(u32).range(1..))]
    stay: u32,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON in place of a table
    #[arg(long)]
    json: bool,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let (outcome, status) = match cli.command {
        Some(Command::Faults { seeds, from, routing, store }) => {
            (faults(from.into(), seeds.into(), routing, store.as_deref()), 1)
        }
        Some(Command::Schedule { seed, routing }) => {
            (write!(io::stdout(), "{}", Schedule::random(seed, routing)).map_err(Into::into), 1)
        }
        Some(Command::Replay { file, runs }) => match read_schedule(&file) {
            Ok(schedule) => (replay(&schedule, runs.into()), 1),
            Err(error) => (Err(error), 2),
        },
        Some(Command::City { nodes, anchors_percent, neighbourhood, seed }) => {
            (city(&City { nodes: nodes.into(), anchors_percent: anchors_percent.into(), neighbourhood, seed }), 1)
        }
        Some(Command::Crossover { handoffs, json }) => (compare_crossovers(handoffs, json), 1),
        None => match cli.survey.plan() {
            Ok(plan) => (survey(&plan, cli.survey.json), 1),
            Err(error) => (Err(error), 2),
        },
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::from(status)
}

fn city(city: &City) -> Result<()> {
    let report = city.run(&mut |phase, elapsed| eprintln!("{:4} s  {phase}", elapsed.as_secs()));
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?)
}

impl SurveyArgs {
    fn plan(&self) -> Result<Survey> {
        let (path, nodes) = (&self.topology, self.nodes.map_or(25, usize::from));
        let topology = match path.to_str() {
            Some("grid") => Topology::grid(nodes),
            Some("random") => Topology::random(nodes, &mut fastrand::Rng::with_seed(self.seed)),
            _ => {
                ensure!(self.nodes.is_none(), "a file has its own nodes; leave out --nodes");
                let text = fs::read_to_string(path).with_context(|| {
                    format!("--topology takes \"grid\", \"random\" or a NetJSON file, and {path:?} cannot be read")
                })?;
                Topology::from_netjson(&text).map_err(|error| anyhow!("cannot use {path:?}: {error}"))?
            }
        };
        let gateways = self.gateways.map_or(1 + topology.nodes / NODES_PER_GATEWAY, usize::from);
        ensure!(gateways <= topology.nodes, "--gateways is {gateways}, but there are only {} nodes", topology.nodes);
        Ok(Survey {
            topology,
            gateways,
            clients: self.clients as usize,
            handoff: self.handoff.into(),
            routing: self.routing.into(),
            roaming: seconds(self.roam.into()),
            stay: seconds(self.stay.into()),
            seed: self.seed,
        })
    }
}

fn survey(plan: &Survey, json: bool) -> Result<()> {
    let mut logged = Instant::now();
    let report = plan.run(&mut |phase, elapsed: Duration| {
        let is_due = logged.elapsed() >= LOG_INTERVAL;
        if is_due {
            logged = Instant::now();
        }
        show_progress(&format!("{:6.1} s  {phase}", elapsed.as_secs_f64()), is_due);
    });
    show_progress("", false);
    let (report, memory) = (report?, peak_memory_mb());
    let text = if json {
        let mut object = serde_json::to_value(&report)?;
        object["peak_memory_mb"] = memory.into();
        format!("{object:#}\n")
    } else {
        table(&report, memory)
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn table(found: &Report, memory: Option<u64>) -> String {
    let per_handoff = |count: usize| match found.handoffs_in_calls {
        0 => format!("{count}"),
        handoffs => format!("{count}, or {:.2} per handoff", count as f64 / handoffs as f64),
    };
    let memory = memory.map(|mb| format!(" and {mb} MB")).unwrap_or_default();
    let rows = [
        ("Mesh", format!("{} nodes, {} links, {} with an uplink", found.nodes, found.links, found.gateways)),
        ("Clients", found.clients.to_string()),
        ("Converged after", format!("{:.1} s", found.convergence_s)),
        ("Control traffic per node", format!("{:.0} kB to converge", found.cold_start_kbytes_per_node)),
        ("  at rest", format!("{:.2} kbit/s", found.idle_bits_per_s_per_node / 1000.0)),
        ("  while clients roam", format!("{:.2} kbit/s", found.roaming_bits_per_s_per_node / 1000.0)),
        ("Handoffs", format!("{}, of which {} in calls", found.handoffs, found.handoffs_in_calls)),
        (
            "  CPU of the busiest node",
            format!("{:.2} ms, at most {:.2}", found.handoff_cpu_ms_median, found.handoff_cpu_ms_most),
        ),
        ("Packets of calls", found.packets_sent.to_string()),
        ("  lost", per_handoff(found.packets_lost)),
        ("  duplicated", per_handoff(found.packets_duplicated)),
        ("Simulation", format!("seed {}, {} events in {:.1} s{memory}", found.seed, found.events, found.wall_s)),
    ];
    rows.map(|(name, value)| format!("{name:28}{value}\n")).concat()
}

fn compare_crossovers(handoffs: u32, json: bool) -> Result<()> {
    let report =
        [Weights::Symmetric, Weights::Asymmetric, Weights::Random].map(|weights| crossover::run(weights, handoffs, 1));
    let mut out = io::stdout();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?);
    }
    writeln!(out, "Packets that reach the old node per handoff, at {:?} a hop", crossover::HOP_DELAY)?;
    writeln!(out, "Weights     Source-oriented  Mobile-oriented (ineffective)  No crossover")?;
    for found in report {
        let mobile = format!("{:.3} ({:.0}%)", found.lost_mobile_oriented, found.ineffective_mobile_oriented * 100.0);
        let weights = format!("{:?}", found.weights);
        writeln!(out, "{weights:12}{:<17.3}{mobile:31}{:.3}", found.lost_source_oriented, found.lost_without)?;
    }
    Ok(())
}

fn peak_memory_mb() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
    Some(kilobytes.parse::<u64>().ok()? / 1024)
}

fn faults(first: u64, count: u64, routing: Option<RoutingMode>, store: Option<&Path>) -> Result<()> {
    let (failed, coverage) = run_schedules(count, |turn| Schedule::random(first + turn, routing));
    let Some(example) = failed.first() else {
        return Ok(write!(io::stdout(), "{count} seeds, no invariant broken\n\n{coverage}")?);
    };
    if let Some(directory) = store {
        for schedule in &failed {
            let path = directory.join(format!("{}.json", schedule.seed));
            let written = fs::create_dir_all(directory).and_then(|()| fs::write(&path, schedule.to_string()));
            written.with_context(|| format!("cannot store a schedule as {path:?}"))?;
        }
    }
    let flag = routing.and_then(|mode| mode.to_possible_value()).map(|mode| format!(" --routing {}", mode.get_name()));
    bail!(
        "{} of {count} seeds broke an invariant: {:?}\nreplay one with: BATON_TRACE=1 cargo xtask sim faults --from {} --seeds 1{}",
        failed.len(),
        seeds_of(&failed),
        example.seed,
        flag.unwrap_or_default()
    )
}

fn read_schedule(path: &Path) -> Result<Schedule> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))?;
    text.parse().map_err(|error| anyhow!("cannot use {path:?}: {error}"))
}

fn replay(schedule: &Schedule, runs: u64) -> Result<()> {
    let (failed, coverage) = run_schedules(runs, |turn| schedule.with_seed(schedule.seed.wrapping_add(turn)));
    ensure!(
        failed.is_empty(),
        "{} of {runs} runs broke an invariant, with seeds {:?}",
        failed.len(),
        seeds_of(&failed)
    );
    Ok(write!(io::stdout(), "{runs} runs, no invariant broken\n\n{coverage}")?)
}

/// Runs so many schedules on all cores. Returns those that broke an invariant, and what the others covered.
fn run_schedules(count: u64, schedule: impl Fn(u64) -> Schedule + Sync) -> (Vec<Schedule>, Coverage) {
    let (started, results) = (AtomicU64::new(0), Mutex::new((Vec::new(), Coverage::default())));
    let work = || {
        while let turn = started.fetch_add(1, Ordering::Relaxed)
            && turn < count
        {
            show_progress(&format!("{turn} of {count} seeds"), turn % 1000 == 999);
            let schedule = schedule(turn);
            let outcome = panic::catch_unwind(|| schedule.run());
            let (failed, coverage) = &mut *results.lock().expect("no worker panics with the lock");
            match outcome {
                Ok(covered) => *coverage += covered,
                Err(_) => failed.push(schedule),
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(work);
        }
    });
    show_progress("", false);
    let (mut failed, coverage) = results.into_inner().expect("no worker panics with the lock");
    failed.sort_by_key(|schedule| schedule.seed);
    (failed, coverage)
}

fn seeds_of(schedules: &[Schedule]) -> Vec<u64> {
    schedules.iter().map(|schedule| schedule.seed).collect()
}

/// A terminal shows each step on one line; a log gets only the milestones.
fn show_progress(text: &str, is_milestone: bool) {
    if io::stderr().is_terminal() {
        eprint!("\r\x1b[K{text:.79}");
    } else if is_milestone {
        eprintln!("{text}");
    }
}

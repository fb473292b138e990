//! Loads the embedded object: sizes its maps, reuses the pinned ones, and verifies each program when it is first needed.

use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, bail};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapData, MapError, MapInfo},
    programs::{ProgramError, SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;
use baton_schema::{
    Client, Flow, FlowKey, Ip, Link, LinkKey, Mac, NodeId, Outcome, Port, Reason, Return, ReturnKey, Settings, Tally,
    Uplink, limits,
};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::warn;

use super::{
    adoption::{self, Successor},
    pins::Pins,
};
use crate::config::Config;

static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("BATON_EBPF"));

/// The maps that outlive the process. `SETTINGS` vouches for the others, so it is pinned last.
#[rustfmt::skip]
pub const PINNED: [&str; 14] = [
    "UPLINK", "PORTS", "LINKS", "ROUTES", "ADDRESSES", "CLIENTS", "NEIGHBOURS", "FLOWS", "RETURNS", "HOMES",
    "FLOW_COUNTS", "OUTCOMES", "DROPS", "SETTINGS",
];

/// Machines on the uplink's own network that are reached without the kernel's help.
pub const MAX_NEIGHBOURS: u32 = 256;

/// What decides whether a pinned map can be used as it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    key_bytes: u32,
    value_bytes: u32,
    entries: u32,
}

/// The shapes of the [`PINNED`] maps, in their order.
pub fn shapes(config: &Config) -> [Shape; PINNED.len()] {
    fn shape<K, V>(entries: u32) -> Shape {
        Shape { key_bytes: size_of::<K>() as u32, value_bytes: size_of::<V>() as u32, entries }
    }
    let on_gateway = |entries| if config.is_gateway() { entries } else { 1 };
    let sizes = config.limits;
    [
        shape::<u32, Uplink>(1),
        shape::<u32, Port>(limits::PORTS),
        shape::<LinkKey, Link>(limits::LINKS),
        shape::<NodeId, LinkKey>(sizes.nodes),
        shape::<Ip, Mac>(sizes.clients),
        shape::<Mac, Client>(sizes.clients),
        shape::<Ip, Mac>(on_gateway(MAX_NEIGHBOURS)),
        shape::<FlowKey, Flow>(on_gateway(sizes.flows)),
        shape::<ReturnKey, Return>(on_gateway(sizes.flows)),
        shape::<Ip, u8>(on_gateway(sizes.clients)),
        shape::<Ip, u32>(on_gateway(sizes.clients)),
        shape::<u32, Tally>(Outcome::SLOTS),
        shape::<u32, Tally>(Reason::SLOTS),
        shape::<u32, Settings>(1),
    ]
}

pub struct Programs {
    object: Ebpf,
    successors: Vec<Successor>,
    /// The settings of the run whose maps were adopted.
    pub adopted: Option<Settings>,
    /// Passes the programs' log on, until it is dropped.
    log: tokio::task::JoinSet<()>,
}

impl Programs {
    /// Changes nothing that a running dataplane uses.
    pub fn load(config: &Config, pins: &Pins, settings: &Settings) -> Result<Self> {
        let adopted = adoption::earlier_settings(pins, settings);
        let mut loader = EbpfLoader::new();
        // The programs use no type of the kernel's, whose description takes more memory than all the rest.
        loader.btf(None);
        let mut fresh = Vec::new();
        for (name, shape) in PINNED.into_iter().zip(shapes(config)) {
            loader.map_max_entries(name, shape.entries);
            let old = adopted.and_then(|_| MapData::from_pin(pins.map(name)).ok());
            if old.as_ref().and_then(|old| old.info().ok()).is_some_and(|info| shape_of(&info) == shape) {
                loader.map_pin_path(name, pins.map(name));
            } else {
                fresh.push((name, old));
            }
        }
        if !config.is_gateway() {
            // Rounded up to one page.
            loader.map_max_entries("JOURNAL", 1);
        }
        let object = loader.load(OBJECT).context(
            "cannot create the maps; lower [limits] if memory is short, and in a container allow the bpf system call",
        )?;
        let mut programs = Self { object, successors: Vec::new(), adopted, log: Default::default() };
        for (name, old) in fresh {
            programs.successors.push(Successor { name, new: programs.duplicate(name)?, old });
        }
        programs.forward_log()?;
        Ok(programs)
    }

    /// The programs that are still to be verified name a map by its descriptor, so that one stays here.
    pub fn map<T: TryFrom<Map, Error = MapError>>(&self, name: &str) -> Result<T> {
        T::try_from(Map::from_map_data(self.duplicate(name)?)?).with_context(|| format!("map {name}"))
    }

    /// Fills the maps that replace adopted ones. Call it just before the programs are swapped.
    pub fn migrate(&self) -> Result<()> {
        self.successors.iter().try_for_each(Successor::fill)?;
        self.successors.iter().try_for_each(|successor| successor.catch_up().map(drop))
    }

    /// Fetches what the old programs wrote until they were swapped, and pins the new maps.
    pub fn commit(&mut self, pins: &Pins) -> Result<()> {
        for successor in std::mem::take(&mut self.successors) {
            let left_out = successor.catch_up()?;
            if left_out > 0 {
                warn!("{left_out} adopted entries of map {} did not fit its new size", successor.name.to_lowercase());
            }
            successor.pin(pins)?;
        }
        Ok(())
    }

    pub fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier> {
        let program: &mut SchedClassifier = self.object.program_mut(name).context("no such program")?.try_into()?;
        if program.fd().is_err() {
            program.load().map_err(|error| refusal(name, error))?;
        }
        Ok(program)
    }

    pub fn xdp(&mut self, name: &str) -> Result<&mut Xdp> {
        let program: &mut Xdp = self.object.program_mut(name).context("no such program")?.try_into()?;
        if program.fd().is_err() {
            program.load().map_err(|error| refusal(name, error))?;
        }
        Ok(program)
    }

    fn duplicate(&self, name: &str) -> Result<MapData> {
        match self.object.map(name) {
            Some(
                Map::Array(map) | Map::HashMap(map) | Map::LruHashMap(map) | Map::PerCpuArray(map) | Map::RingBuf(map),
            ) => Ok(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?),
            _ => bail!("the embedded programs have no map {name}"),
        }
    }

    fn forward_log(&mut self) -> Result<()> {
        let logger = EbpfLogger::init(&mut self.object)?;
        // SAFETY: the logger owns its descriptor, and keeps it for as long as it lives.
        let mut logger =
            unsafe { AsyncFd::register_with_interest(logger, Interest::READABLE) }.map_err(std::io::Error::from)?;
        self.log.spawn(async move {
            while let Ok(mut guard) = logger.readable_mut().await {
                guard.clear_ready();
                guard.get_inner_mut().flush();
            }
        });
        Ok(())
    }
}

fn shape_of(info: &MapInfo) -> Shape {
    Shape { key_bytes: info.key_size(), value_bytes: info.value_size(), entries: info.max_entries() }
}

/// The verifier's log is long, and its reason comes last.
fn refusal(name: &str, error: ProgramError) -> anyhow::Error {
    let text = error.to_string();
    let lines: Vec<_> = text.lines().collect();
    tracing::debug!("{text}");
    anyhow!(
        "the kernel refused program {name}; it needs CONFIG_NET_CLS_BPF and CONFIG_BPF_JIT, and BATON_LOG=debug shows \
         all that it said: {}",
        lines[lines.len().saturating_sub(4)..].join(" | ")
    )
}

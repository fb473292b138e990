//! Loads the embedded object: sizes its maps, reuses the pinned ones, and verifies each program when it is first needed.

use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, bail};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapData, MapError},
    programs::{ProgramError, SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;
use baton_schema::{Family, Outcome, Reason, Settings, limits};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::{Level, info, warn};

use super::{
    adoption::{PinnedMap, Replacement},
    btf,
    layout::Layout,
    pins::{PINNED, Pins},
};
use crate::config::Config;

pub(super) static OBJECT: &[u8] = aya::include_bytes_aligned!(env!("BATON_EBPF"));

/// Machines on the uplink's own network that are reached without the kernel's help, in each family.
pub const MAX_NEIGHBOURS: u32 = 256;

/// Addresses that the maps have room for, per client: one of IPv4, and a stable and two temporary ones of IPv6. All
/// clients share the room.
const ADDRESSES_PER_CLIENT: u32 = 4;

/// The entries of the [`PINNED`] maps, in their order.
pub fn shapes(config: &Config) -> [u32; PINNED.len()] {
    let on_gateway = |entries| if config.is_gateway() { entries } else { 1 };
    let addresses = config.limits.clients.saturating_mul(ADDRESSES_PER_CLIENT);
    PINNED.map(|name| match name {
        "UPLINK" => Family::ALL.len() as u32,
        "PORTS" => limits::PORTS,
        "LINKS" => limits::LINKS,
        "ROUTES" => config.limits.nodes,
        "ADDRESSES" => addresses,
        "CLIENTS" => config.limits.clients,
        "NEIGHBOURS" => on_gateway(MAX_NEIGHBOURS * Family::ALL.len() as u32),
        "FLOWS" | "RETURNS" => on_gateway(config.limits.flows),
        "HOMES" | "FLOW_COUNTS" => on_gateway(addresses),
        "OUTCOMES" => Outcome::SLOTS,
        "DROPS" => Reason::SLOTS,
        _ => 1,
    })
}

pub struct Programs {
    object: Ebpf,
    replacements: Vec<Replacement>,
    /// The settings of the run whose maps were adopted.
    pub adopted: Option<Settings>,
    /// Passes the programs' log on, until it is dropped.
    log: tokio::task::JoinSet<()>,
}

impl Programs {
    /// Changes nothing that a running dataplane uses.
    pub fn load(config: &Config, pins: &Pins, settings: &Settings) -> Result<Self> {
        let layouts = btf::layouts(OBJECT, &PINNED)?;
        let earlier = earlier_run(pins, &layouts, settings);
        let earlier = earlier.inspect_err(|obstacle| warn!("the pinned maps {obstacle:#}; starting with empty ones"));
        let (adopted, earlier) = earlier.ok().flatten().unzip();
        let mut earlier = earlier.into_iter().flatten();
        let mut loader = EbpfLoader::new();
        // The programs use no type of the kernel's, whose description takes more memory than all the rest.
        loader.btf(None);
        // Logging can make the verifier's work ten times as long, so it is left out unless someone is debugging.
        if !tracing::enabled!(Level::DEBUG) {
            loader.override_global(aya_log::LEVEL, &0_u8, true);
        }
        let mut fresh = Vec::new();
        for ((name, entries), layout) in PINNED.into_iter().zip(shapes(config)).zip(layouts) {
            loader.map_max_entries(name, entries);
            match earlier.next().flatten() {
                Some(old) if old.has_layout(&layout) && old.has_size(entries) => {
                    loader.map_pin_path(name, pins.map(name));
                }
                old => fresh.push((layout, old)),
            }
        }
        if !config.is_gateway() {
            // Rounded up to one page.
            loader.map_max_entries("JOURNAL", 1);
        }
        let object = loader.load(OBJECT).context(
            "cannot create the maps; lower [limits] if memory is short, and in a container allow the bpf system call",
        )?;
        let mut programs = Self { object, replacements: Vec::new(), adopted, log: Default::default() };
        for (layout, old) in fresh {
            programs.replacements.push(Replacement { new: programs.duplicate(&layout.map)?, layout, old });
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
        self.replacements.iter().try_for_each(Replacement::fill)?;
        self.replacements.iter().try_for_each(|replacement| replacement.catch_up().map(drop))
    }

    /// Fetches what the old programs wrote until they were swapped, and pins the new maps.
    pub fn commit(&mut self, pins: &Pins) -> Result<()> {
        for replacement in std::mem::take(&mut self.replacements) {
            let (name, left_out) = (replacement.layout.map.to_lowercase(), replacement.catch_up()?);
            if replacement.old.is_some_and(|old| !old.has_layout(&replacement.layout)) {
                info!("migrated map {name} to a new layout");
            }
            if left_out > 0 {
                warn!("{left_out} adopted entries of map {name} did not fit its new size or layout");
            }
            let pinned = pins.replace(&replacement.new, &replacement.layout);
            pinned.with_context(|| format!("cannot pin {}", pins.map(&name).display()))?;
        }
        pins.prune()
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

/// The settings that an earlier run left, and its maps in the order of `layouts`, which is that of [`PINNED`].
fn earlier_run(pins: &Pins, layouts: &[Layout], new: &Settings) -> Result<Option<(Settings, Vec<Option<PinnedMap>>)>> {
    let maps: Vec<_> = layouts.iter().map(|layout| PinnedMap::open(pins, &layout.map)).collect::<Result<_>>()?;
    let (Some(Some(settings)), Some(layout)) = (maps.last(), layouts.last()) else { return Ok(None) };
    Ok(Some((settings.settings(layout, new)?, maps)))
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

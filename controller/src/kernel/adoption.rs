//! Takes over the maps of an earlier run. One that still fits is used as it is; any other is converted into its
//! replacement while the old programs go on forwarding.

use anyhow::{Context, Result, bail, ensure};
use aya::maps::{MapData, MapType};
use baton_schema::{Family, LAYOUT_VERSION, Settings};
use zerocopy::FromBytes;

use super::{
    layout::{Conversion, Layout, STEPS},
    pins::Pins,
    scan::BATCH_ENTRIES,
    syscall,
};

/// A map that an earlier run left.
pub struct PinnedMap {
    map: MapData,
    layout: Layout,
}

impl PinnedMap {
    /// `None` if there is no such map, and an error if this release cannot read it.
    pub fn open(pins: &Pins, name: &str) -> Result<Option<Self>> {
        let Ok(map) = MapData::from_pin(pins.map(name)) else { return Ok(None) };
        let info = map.info()?;
        let sizes = (info.key_size() as usize, info.value_size() as usize);
        let Some(layout) = pins.layout_of(info.id()).filter(|it| (it.key_bytes, it.value_bytes) == sizes) else {
            bail!("include one of no known layout, {}", name.to_lowercase());
        };
        ensure!(
            layout.version <= LAYOUT_VERSION,
            "have layout {}, from a later release than this, which knows up to {LAYOUT_VERSION}",
            layout.version
        );
        Ok(Some(Self { map, layout }))
    }

    pub fn has_layout(&self, layout: &Layout) -> bool {
        Conversion::new(&self.layout, layout, STEPS).is_identity
    }

    pub fn has_size(&self, entries: u32) -> bool {
        self.map.info().is_ok_and(|info| info.max_entries() == entries)
    }

    /// What this map, which is `SETTINGS`, holds. It is an error if the other maps mean something else under `new`.
    pub fn settings(&self, layout: &Layout, new: &Settings) -> Result<Settings> {
        let batch = syscall::lookup_batch(&self.map, None, 1).context("cannot be read")?;
        let conversion = Conversion::new(&self.layout, layout, STEPS);
        let entry = batch.entries().next().and_then(|(key, value)| conversion.convert([key, value].concat()));
        let old = entry.and_then(|entry| Settings::read_from_bytes(&entry[layout.key_bytes..]).ok());
        let old = old.context("have settings that this release cannot hold")?;
        ensure!(old.node == new.node, "belong to node {}, and this is {}", old.node, new.node);
        ensure!(old.clients[Family::V4] == new.clients[Family::V4], "are for another clients.ipv4");
        Ok(old)
    }
}

/// A map that is not pinned yet, and the one that it replaces.
pub struct Replacement {
    pub layout: Layout,
    pub new: MapData,
    pub old: Option<PinnedMap>,
}

impl Replacement {
    /// Copies everything, before any program uses the new map. Counters start again from zero.
    pub fn fill(&self) -> Result<()> {
        self.copy(&[MapType::Hash, MapType::Array], syscall::ANY).map(drop)
    }

    /// Copies the entries that the new map does not have yet. Returns how many did not fit.
    pub fn catch_up(&self) -> Result<usize> {
        self.copy(&[MapType::Hash], syscall::NOEXIST)
    }

    fn copy(&self, kinds: &[MapType], flags: u64) -> Result<usize> {
        let Some(old) = &self.old else { return Ok(0) };
        if !kinds.contains(&old.map.info()?.map_type()?) {
            return Ok(0);
        }
        let conversion = Conversion::new(&old.layout, &self.layout, STEPS);
        let (mut start, mut left_out) = (None, 0);
        loop {
            let batch = syscall::lookup_batch(&old.map, start, BATCH_ENTRIES).context("cannot read a pinned map")?;
            let entries = batch.entries().filter_map(|(key, value)| conversion.convert([key, value].concat()));
            left_out += batch.entries().count() - syscall::update_all(&self.new, entries, flags)?;
            start = batch.next;
            if start.is_none() {
                return Ok(left_out);
            }
        }
    }
}

//! Takes over the maps of an earlier run. One that still fits is used as it is; any other is copied to its successor.
//!
//! Within one `LAYOUT_VERSION`, a value may gain fields at its end, which start as zero.

use std::fs;

use anyhow::{Context, Result};
use aya::maps::{MapData, MapType};
use baton_schema::{LAYOUT_VERSION, Settings};
use tracing::warn;

use super::{pins::Pins, plain, scan::BATCH_ENTRIES, syscall};

/// The settings that an earlier run left, if its maps mean the same under `new`.
pub fn earlier_settings(pins: &Pins, new: &Settings) -> Option<Settings> {
    let batch = syscall::lookup_batch(&MapData::from_pin(pins.map("SETTINGS")).ok()?, None, 1).ok()?;
    let mut bytes = batch.entries().next()?.1.to_vec();
    bytes.resize(size_of::<Settings>(), 0);
    let (old, _) = plain::split::<Settings>(&bytes)?;
    let obstacle = if old.layout_version != LAYOUT_VERSION {
        format!("have layout {}, and this version knows {LAYOUT_VERSION}", old.layout_version)
    } else if old.node != new.node {
        format!("belong to node {}, and this is {}", old.node, new.node)
    } else if old.clients != new.clients {
        "are for another clients.ipv4".into()
    } else {
        return Some(old);
    };
    warn!("the pinned maps {obstacle}; starting with empty ones");
    None
}

/// A map that is not pinned yet, and the one that it replaces.
pub struct Successor {
    pub name: &'static str,
    pub new: MapData,
    pub old: Option<MapData>,
}

impl Successor {
    /// Copies the entries that the new map does not have yet. Returns how many did not fit.
    pub fn catch_up(&self) -> Result<usize> {
        let Some(old) = &self.old else { return Ok(0) };
        let flags = match old.info()?.map_type()? {
            MapType::Hash => syscall::NOEXIST,
            _ => return Ok(0),
        };
        self.copy(old, flags)
    }

    /// Copies everything, before any program uses the new map. Counters start again from zero.
    pub fn fill(&self) -> Result<()> {
        match &self.old {
            Some(old) if matches!(old.info()?.map_type()?, MapType::Hash | MapType::Array) => {
                self.copy(old, syscall::ANY).map(drop)
            }
            _ => Ok(()),
        }
    }

    /// There is no moment at which the name has no map.
    pub fn pin(&self, pins: &Pins) -> Result<()> {
        let _ = fs::remove_file(pins.draft());
        let pin = || anyhow::Ok((self.new.pin(pins.draft())?, fs::rename(pins.draft(), pins.map(self.name))?));
        pin().map(drop).with_context(|| format!("cannot pin {}", pins.map(self.name).display()))
    }

    fn copy(&self, old: &MapData, flags: u64) -> Result<usize> {
        let (mut start, mut left_out) = (None, 0);
        loop {
            let batch = syscall::lookup_batch(old, start, BATCH_ENTRIES).context("cannot read a pinned map")?;
            left_out += syscall::update_all(&self.new, &batch, flags)?;
            start = batch.next;
            if start.is_none() {
                return Ok(left_out);
            }
        }
    }
}

//! Copies the model's maps into the kernel, and compares what the programs have written with what the model has.

use std::{
    collections::HashMap,
    fmt::Debug,
    hash::{BuildHasher, Hash},
};

use aya::Pod;
use baton_model::{Arrival, Decision, Effect, Maps};
use baton_packets::Rig;
use baton_schema::{Client, Family, Flow, Link, ReplayEntry, ReplayKey, Return, ReturnKey, RoughStamp, Route};

use super::{expected::BufferedPacket, same};

/// Each CPU has its own lookup cache, and one may skip a note on a flow that another has just undone.
pub fn stay_on_one_cpu() {
    // SAFETY: zeros are an empty set, and the call gets the set's own size.
    let answer = unsafe {
        let mut cpus: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut cpus);
        libc::sched_setaffinity(0, size_of_val(&cpus), &cpus)
    };
    assert_eq!(answer, 0, "pinning the thread: {}", std::io::Error::last_os_error());
}

/// Like the controller, this raises `GENERATION` after its writes and at no other time, so the lookup cache is tested
/// too.
pub fn load(rig: &mut Rig, maps: &Maps) {
    replace(rig, "PORTS", &maps.ports);
    replace(rig, "LINKS", &maps.links);
    replace(rig, "ROUTES", &maps.routes);
    replace(rig, "ADDRESSES", &maps.addresses);
    replace(rig, "CLIENTS", &maps.clients);
    replace(rig, "NEIGHBOURS", &maps.neighbours);
    replace(rig, "FLOWS", &maps.flows);
    replace(rig, "RETURNS", &maps.returns);
    replace(rig, "HOMES", maps.homes.iter().map(|client| (client, &1_u8)));
    replace(rig, "FLOW_COUNTS", &maps.flow_counts);
    rig.clear::<[u8; 40], [u8; 32]>("FRAGMENTS");
    rig.clear::<ReplayKey, ReplayEntry>("REPLAY_BUFFER");
    for family in Family::ALL {
        rig.set_uplink(maps.uplinks[family]);
    }
    rig.set_settings(maps.settings);
}

fn replace<'a, K: Pod, V: Pod>(rig: &mut Rig, name: &str, entries: impl IntoIterator<Item = (&'a K, &'a V)>) {
    rig.clear::<K, V>(name);
    for (key, value) in entries {
        rig.insert_unpublished(name, *key, *value);
    }
}

/// Compares the entries that the model has just written, which finds the frame at fault.
pub fn compare_written(rig: &mut Rig, maps: &Maps, decisions: &[(Arrival, Decision)]) -> Result<(), String> {
    for effect in decisions.iter().flat_map(|(_, decision)| &decision.effects) {
        match *effect {
            Effect::LinkHeard(key) | Effect::LinkSent(key) => compare_entry(rig, "LINKS", &maps.links, key),
            Effect::RouteUsed(node) => compare_entry(rig, "ROUTES", &maps.routes, node),
            Effect::ClientHeard(client) | Effect::ClientDelivered { client, .. } => {
                compare_entry(rig, "CLIENTS", &maps.clients, client)
            }
            Effect::StartCount(client) => compare_entry(rig, "FLOW_COUNTS", &maps.flow_counts, client),
            Effect::Claim { key, public_port, .. } => {
                compare_entry(rig, "RETURNS", &maps.returns, ReturnKey::of(&key, public_port))
            }
            Effect::FlowUsed { key, .. } => compare_entry(rig, "FLOWS", &maps.flows, key),
            Effect::ReturnUsed { key, .. } => compare_entry(rig, "RETURNS", &maps.returns, key),
            // These show in what becomes of later fragments, and in the replay buffer.
            Effect::FirstFragment(..) | Effect::Buffer { .. } => Ok(()),
        }?;
    }
    Ok(())
}

/// Compares every map that the programs write, which finds the writes that the model does not know of.
pub fn compare_all(rig: &mut Rig, maps: &Maps) -> Result<(), String> {
    compare_map(rig, "LINKS", &maps.links)?;
    compare_map(rig, "ROUTES", &maps.routes)?;
    compare_map(rig, "CLIENTS", &maps.clients)?;
    compare_map(rig, "FLOWS", &maps.flows)?;
    compare_map(rig, "RETURNS", &maps.returns)?;
    compare_map(rig, "FLOW_COUNTS", &maps.flow_counts)
}

/// Oldest first.
pub fn replay_buffer(rig: &mut Rig) -> Vec<BufferedPacket> {
    let mut entries = rig.entries::<ReplayKey, ReplayEntry>("REPLAY_BUFFER");
    entries.sort_by_key(|(_, entry)| entry.at);
    let packet = |entry: &ReplayEntry| entry.frame[entry.start.into()..entry.end.into()].to_vec();
    entries.iter().map(|(key, entry)| (key.client, entry.delivered != 0, packet(entry))).collect()
}

fn compare_entry<K: Key, V: Value, S: BuildHasher>(
    rig: &mut Rig,
    name: &str,
    map: &HashMap<K, V, S>,
    key: K,
) -> Result<(), String> {
    same(name, (key, rig.get::<K, V>(name, key).timeless()), (key, map[&key].timeless()))
}

fn compare_map<K: Key, V: Value, S: BuildHasher>(
    rig: &mut Rig,
    name: &str,
    map: &HashMap<K, V, S>,
) -> Result<(), String> {
    let entries = rig.entries::<K, V>(name);
    for (key, value) in &entries {
        same(name, (key, Some(value.timeless())), (key, map.get(key).map(V::timeless)))?;
    }
    same(name, entries.len(), map.len())
}

trait Key: Pod + Eq + Hash + Debug {}
impl<K: Pod + Eq + Hash + Debug> Key for K {}

trait Value: Pod + PartialEq + Debug {
    /// With each stamp reduced to whether it is set.
    fn timeless(&self) -> Self {
        *self
    }
}

impl Value for u32 {}

impl Value for Link {
    fn timeless(&self) -> Self {
        Self { sent: self.sent.min(1), heard: self.heard.min(1), ..*self }
    }
}

impl Value for Route {
    fn timeless(&self) -> Self {
        Self { used: self.used.min(1), ..*self }
    }
}

impl Value for Client {
    fn timeless(&self) -> Self {
        Self { heard: self.heard.min(1), delivered: self.delivered.min(1), ..*self }
    }
}

impl Value for Flow {
    fn timeless(&self) -> Self {
        Self { used: self.used.min(RoughStamp(1)), ..*self }
    }
}

impl Value for Return {
    fn timeless(&self) -> Self {
        Self { used: self.used.min(RoughStamp(1)), ..*self }
    }
}

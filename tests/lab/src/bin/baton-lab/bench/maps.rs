//! A running node's pinned maps, for states that would take a benchmark too long to reach by traffic.

use aya::Pod;
use aya::maps::{Array, HashMap, Map, MapData};
use baton_lab::{Node, PIN_DIR};
use baton_schema::{Client, Family, Ip, Mac, Settings};

use super::chain::Chain;

fn open(node: &Node, name: &str) -> MapData {
    node.enter(|| MapData::from_pin(format!("{PIN_DIR}/{}", name.to_lowercase())))
        .unwrap_or_else(|error| panic!("{name}: {error}"))
}

pub fn table<K: Pod, V: Pod>(node: &Node, name: &str) -> HashMap<MapData, K, V> {
    Map::HashMap(open(node, name)).try_into().unwrap_or_else(|error| panic!("{name}: {error}"))
}

pub fn settings(node: &Node) -> Array<MapData, Settings> {
    Map::Array(open(node, "SETTINGS")).try_into().expect("SETTINGS")
}

/// What a node knows of the chain's real client.
pub fn client(chain: &Chain, node: &Node) -> (Mac, Client) {
    let mac = table(node, "ADDRESSES").get(&Ip::from(chain.address(Family::V4)), 0).expect("the client's address");
    (mac, table(node, "CLIENTS").get(&mac, 0).expect("the client"))
}

/// Adds made-up entries until the map refuses one.
pub fn fill<K: Pod, V: Pod + Default>(node: &Node, name: &str, key: impl Fn(u32) -> K) {
    let mut map = table::<K, V>(node, name);
    let mut keys = (1..).map(key);
    while keys.next().is_some_and(|key| map.insert(key, V::default(), 0).is_ok()) {}
}

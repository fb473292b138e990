//! The kernel's maps, for the model of forwarding to read.

use anyhow::Result;
use aya::maps::{Array, MapData};
use baton_model::MapView;
use baton_schema::{
    Client, Family, Flow, FlowKey, Ip, Link, LinkKey, Mac, NodeId, PerFamily, Port, Return, ReturnKey, Route, Settings,
    Uplink,
};

use super::{load::Programs, scan::Table};

/// It shows no fragments, no full table and none of the host's sockets, which no single lookup can tell.
pub struct KernelMaps {
    /// As they were when the view was opened, like the uplinks.
    pub settings: Settings,
    uplinks: PerFamily<Uplink>,
    ports: Table<u32, Port>,
    links: Table<LinkKey, Link>,
    routes: Table<NodeId, Route>,
    addresses: Table<Ip, Mac>,
    clients: Table<Mac, Client>,
    neighbours: Table<Ip, Mac>,
    flows: Table<FlowKey, Flow>,
    returns: Table<ReturnKey, Return>,
    homes: Table<Ip, u8>,
    flow_counts: Table<Ip, u32>,
}

impl KernelMaps {
    pub fn open(programs: &Programs) -> Result<Self> {
        let uplinks = programs.map::<Array<MapData, Uplink>>("UPLINK")?;
        Ok(Self {
            settings: programs.map::<Array<MapData, Settings>>("SETTINGS")?.get(&0, 0)?,
            uplinks: PerFamily([uplinks.get(&(Family::V4 as u32), 0)?, uplinks.get(&(Family::V6 as u32), 0)?]),
            ports: programs.map("PORTS")?,
            links: programs.map("LINKS")?,
            routes: programs.map("ROUTES")?,
            addresses: programs.map("ADDRESSES")?,
            clients: programs.map("CLIENTS")?,
            neighbours: programs.map("NEIGHBOURS")?,
            flows: programs.map("FLOWS")?,
            returns: programs.map("RETURNS")?,
            homes: programs.map("HOMES")?,
            flow_counts: programs.map("FLOW_COUNTS")?,
        })
    }
}

impl MapView for KernelMaps {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn port(&self, ifindex: u32) -> Option<Port> {
        self.ports.get(&ifindex, 0).ok()
    }

    fn link(&self, key: LinkKey) -> Option<Link> {
        self.links.get(&key, 0).ok()
    }

    fn route(&self, node: NodeId) -> Option<Route> {
        self.routes.get(&node, 0).ok()
    }

    fn holder(&self, address: Ip) -> Option<Mac> {
        self.addresses.get(&address, 0).ok()
    }

    fn client(&self, mac: Mac) -> Option<Client> {
        self.clients.get(&mac, 0).ok()
    }

    fn uplink(&self, family: Family) -> Uplink {
        self.uplinks[family]
    }

    fn neighbour(&self, address: Ip) -> Option<Mac> {
        self.neighbours.get(&address, 0).ok()
    }

    fn flow(&self, key: &FlowKey) -> Option<Flow> {
        self.flows.get(key, 0).ok()
    }

    fn return_entry(&self, key: &ReturnKey) -> Option<Return> {
        self.returns.get(key, 0).ok()
    }

    fn is_home(&self, client: Ip) -> bool {
        self.homes.get(&client, 0).is_ok()
    }

    fn flow_count(&self, client: Ip) -> Option<u32> {
        self.flow_counts.get(&client, 0).ok()
    }
}

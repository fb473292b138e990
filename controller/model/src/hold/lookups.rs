//! Finds what a held packet still lacks, by running the model over the tables that the protocols want.

use baton_proto::{Missing, Tables};
use baton_schema::{
    Cause, Client, Family, Ip, Link, LinkKey, Mac, NodeId, PerFamily, Port, Route, Settings,
    limits::SERVING_SET,
    overlay::{Header, flag},
};

use super::Context;
use crate::{
    decision::{Step, Verdict},
    forward::explain,
    frame::{Arrival, Inner},
    maps::MapView,
};

/// The part of the wanted tables on which a miss depends.
pub trait Lookups {
    fn owner_of(&self, address: Ip) -> Option<Mac>;
    /// Filled up with [`NodeId::NONE`].
    fn servers_of(&self, client: Mac) -> [NodeId; SERVING_SET];
    fn nearest_gateway(&self, family: Family) -> Option<NodeId>;
    fn has_route(&self, node: NodeId) -> bool;
}

impl Lookups for Tables {
    fn owner_of(&self, address: Ip) -> Option<Mac> {
        self.addresses.get(&address)
    }

    fn servers_of(&self, client: Mac) -> [NodeId; SERVING_SET] {
        self.clients.get(&client).map(|entry| entry.servers).unwrap_or_default()
    }

    fn nearest_gateway(&self, family: Family) -> Option<NodeId> {
        self.exit.get(&())?.nearest_gateway[family]
    }

    fn has_route(&self, node: NodeId) -> bool {
        self.routes.get(&node).is_some()
    }
}

/// The first thing that the programs would not find, if they would hand the packet back as a miss.
pub fn missing(cx: Context<'_>, header: Header, inner: Inner) -> Option<Missing> {
    let nearest_gateway = PerFamily::from_fn(|family| cx.tables.nearest_gateway(family).unwrap_or_default());
    let settings = Settings { nearest_gateway, flags: Settings::REPORT_MISSES, ..*cx.settings };
    let header = Header { flags: header.flags & !flag::LAST_ATTEMPT, ..header };
    let (decision, steps) = explain(&Wanted { settings, tables: cx.tables }, &Arrival::injected(0, header, inner));
    if !matches!(decision.verdict, Verdict::Exception { cause: Cause::Miss, .. }) {
        return None;
    }
    steps.into_iter().find_map(|step| match step {
        // No search would find an address that no client can have.
        Step::Missed(Missing::Client(address)) if !cx.is_client(address) => None,
        Step::Missed(missing) => Some(missing),
        _ => None,
    })
}

/// The wanted tables as maps in which nothing but a miss stops a packet: every route has a link, and every client may
/// be reached and delivered to. The programs apply the rest when the packet is injected.
struct Wanted<'a> {
    settings: Settings,
    tables: &'a dyn Lookups,
}

impl MapView for Wanted<'_> {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn port(&self, _: u32) -> Option<Port> {
        None
    }

    fn link(&self, _: LinkKey) -> Option<Link> {
        Some(Link { mtu: u16::MAX, ..Link::default() })
    }

    fn route(&self, node: NodeId) -> Option<Route> {
        self.tables.has_route(node).then(Route::default)
    }

    fn holder(&self, address: Ip) -> Option<Mac> {
        self.tables.owner_of(address)
    }

    fn client(&self, mac: Mac) -> Option<Client> {
        let servers = self.tables.servers_of(mac);
        Some(Client { servers, ifindex: servers.contains(&self.settings.node).into(), ..Client::default() })
    }
}

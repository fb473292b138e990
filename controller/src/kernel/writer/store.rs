//! The maps beside their wanted contents, as the reconciler sees them: entries that have keys, and are right or not.

use baton_proto::Change;
use baton_schema::{Family, FlowKey, Ip, LinkKey, Mac, NodeId};

use crate::kernel::entry::{Full, Update};

/// A map that the controller writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Map {
    Ports,
    Uplink,
    Neighbours,
    Links,
    Routes,
    Settings,
    Clients,
    Addresses,
    /// The entries of `FLOWS` that name another owner. The rest of that map is the programs'.
    Redirects,
    Homes,
}

impl Map {
    /// Each comes after those that its entries point at.
    pub const ALL: [Self; 10] = [
        Self::Ports,
        Self::Uplink,
        Self::Neighbours,
        Self::Links,
        Self::Routes,
        Self::Settings,
        Self::Clients,
        Self::Addresses,
        Self::Redirects,
        Self::Homes,
    ];
}

/// An entry of any of the maps. Keys sort as [`Map::ALL`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Port(u32),
    Uplink(Family),
    Neighbour(Ip),
    Link(LinkKey),
    Route(NodeId),
    Settings,
    Client(Mac),
    Address(Ip),
    Redirect(FlowKey),
    Home(Ip),
}

impl Key {
    pub fn of(change: &Change) -> Self {
        match *change {
            Change::Link(key, _) => Self::Link(key),
            Change::Route(node, _) => Self::Route(node),
            Change::Exit(_) => Self::Settings,
            Change::Client(mac, _) => Self::Client(mac),
            Change::Address(address, _) => Self::Address(address),
            Change::Redirect(flow, _) => Self::Redirect(flow),
            Change::Home(client, _) => Self::Home(client),
        }
    }

    pub fn map(self) -> Map {
        match self {
            Self::Port(_) => Map::Ports,
            Self::Uplink(_) => Map::Uplink,
            Self::Neighbour(_) => Map::Neighbours,
            Self::Link(_) => Map::Links,
            Self::Route(_) => Map::Routes,
            Self::Settings => Map::Settings,
            Self::Client(_) => Map::Clients,
            Self::Address(_) => Map::Addresses,
            Self::Redirect(_) => Map::Redirects,
            Self::Home(_) => Map::Homes,
        }
    }
}

/// A place in a walk through a map. `None` is the start, and after a batch it is the end.
pub type Cursor = Option<u32>;

pub trait Store {
    /// Makes the entry what is wanted at this moment, which may be to remove it. What the programs own stays.
    fn sync(&mut self, key: Key) -> Result<Update, Full>;

    /// Removes a client from `HOMES`, even if it is wanted there.
    fn withdraw_home(&mut self, client: Ip);

    fn is_wanted(&self, key: Key) -> bool;

    fn wanted_keys(&self, map: Map) -> Vec<Key>;

    /// One batch of the keys that the map has, and where the next batch starts.
    fn stored_keys(&self, map: Map, start: Cursor) -> (Vec<Key>, Cursor);
}

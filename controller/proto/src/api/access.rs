//! What the rest of a node may know about the handoff mode of an access interface.

use baton_schema::{Mac, Port};

/// The properties of a handoff mode. Code outside the modes asks for one of these, and never which mode runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccessPolicy {
    /// DHCP gives clients a host mask, so that the one ARP entry of their gateway steers all of their traffic.
    pub host_mask: bool,
    pub renewal: Renewal,
    /// Several nodes hear each client. Each node then has a gateway MAC of its own, and only the serving node answers.
    pub shared_medium: bool,
    /// On a shared medium, a client chooses its serving node by sending to it.
    pub follows_traffic: bool,
    /// A client that is silent has no serving node, so a packet for it must start a search.
    pub silent_clients: bool,
}

/// What decides when a client renews its DHCP lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Renewal {
    /// The time since its serving node took it over. A client that has just arrived renews soon.
    ByStay,
    /// The age of its record, where a client is taken over anew at every renewal.
    ByRecordAge,
    /// The configured heartbeat. The renewal is a broadcast, by which every node in range measures the client.
    Heartbeat,
}

impl AccessPolicy {
    /// The virtual gateway's MAC on an interface, given the interface's own and the one that the whole mesh shares.
    pub fn gateway_mac(&self, own: Mac, shared: Mac) -> Mac {
        if self.shared_medium { own } else { shared }
    }

    /// The bits of [`Port::flags`] that tell the dataplane of this policy.
    pub fn port_flags(&self) -> u16 {
        let flag = |is_set: bool, flag: u16| if is_set { flag } else { 0 };
        flag(self.shared_medium, Port::STEERED) | flag(self.follows_traffic, Port::BEACON)
    }
}

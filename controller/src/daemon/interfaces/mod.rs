//! The node's network interfaces: which of them are attached, the uplink's route and sockets, the radios, and the port
//! behind which the node's own host sits.
//!
//! A change on the host or of the settings takes three steps, in this order. [`Interfaces::attach`] attaches what can
//! be used, on another thread. [`Interfaces::update_ports`] and [`Interfaces::update_uplink`] tell the maps and the
//! protocols. [`Interfaces::detach_unused`] then lets go of the rest.

mod attacher;
mod host_port;
mod ports;
mod uplink;
mod worker;

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Error, Result};
use baton_proto::{Endpoint, Event, Instant, Tables};
use baton_schema::{Family, Ip, NodeId, PerFamily};
use tokio::{
    sync::{Mutex, watch},
    task::JoinSet,
};

use self::{attacher::Attacher, ports::Ports, uplink::Uplink, worker::Worker};
pub use self::{attacher::Attachment, host_port::roles as host_port_roles, worker::LOST};
use super::{protocols::Protocols, settings::Settings};
use crate::{
    kernel::{load::Programs, pins::Pins, writer::Writer},
    os::{
        host::{
            netlink::Netlink,
            sockets,
            watcher::{Interest, Snapshot, Watcher},
        },
        wifi::Wifi,
    },
};

pub struct Interfaces {
    pub ports: Ports,
    pub uplink: Uplink,
    pub wifi: Wifi,
    /// The host as it was when the ports were attached.
    host: Snapshot,
    /// The id from which the host's MAC was derived then.
    node: NodeId,
    /// `None` until the protocols have assigned them. Until then, the host keeps what an earlier run gave it.
    host_addresses: Option<PerFamily<Option<Ip>>>,
    watcher: Watcher,
    attacher: Worker<Attacher>,
    /// TCP connections that test the uplink. The protocols limit how many there are.
    probes: JoinSet<Event<'static>>,
}

impl Interfaces {
    pub fn new(settings: &Settings, host: Snapshot, programs: Arc<Mutex<Programs>>, pins: Arc<Pins>) -> Result<Self> {
        let interest = Interest { uplink: settings.config.uplink_interface().map(Into::into), ..Interest::default() };
        Ok(Self {
            ports: Ports::default(),
            uplink: Uplink::default(),
            wifi: Wifi::default(),
            watcher: Watcher::spawn(host.clone(), interest)?,
            host,
            node: NodeId::NONE,
            host_addresses: None,
            attacher: Worker::spawn("attach", || Ok(Attacher::new(programs, pins, Netlink::open()?)))?,
            probes: JoinSet::new(),
        })
    }

    pub fn host(&self) -> &Snapshot {
        &self.host
    }

    /// Each snapshot of the host after the first.
    pub fn snapshots(&self) -> watch::Receiver<Snapshot> {
        self.watcher.snapshots.clone()
    }

    /// Waits for an event of a radio or a probe, or for a datagram on the uplink, which gives `None`.
    pub async fn next(&mut self) -> Option<Event<'static>> {
        tokio::select! {
            () = self.uplink.readable() => None,
            event = self.wifi.next() => Some(event),
            Some(Ok(event)) = self.probes.join_next() => Some(event),
        }
    }

    /// Swaps this run's programs in on every configured interface that exists, or fails at the first that refuses.
    pub async fn attach_at_start(&mut self, settings: &Settings, node: NodeId) -> Result<()> {
        let (settings, mut host) = (settings.clone(), self.host.clone());
        let attaching = self.attacher.run(async move |attacher| {
            attacher.attach_all(&settings, &host).await?;
            attacher.attach_host_port(&settings, &mut host, node).await;
            anyhow::Ok(host)
        });
        self.host = attaching.await??;
        Ok(())
    }

    /// Attaches what the settings name and the host has. An interface that cannot be used is left out.
    pub fn attach(
        &self,
        settings: &Settings,
        host: Snapshot,
        node: NodeId,
    ) -> impl Future<Output = Result<Attachment>> + use<> {
        let settings = settings.clone();
        self.attacher.run(async move |attacher| attacher.follow(&settings, host, node).await)
    }

    /// Attaches as the `new` settings say. If an interface refuses, it goes back to the `old` ones and says why.
    pub fn reattach(
        &self,
        old: &Settings,
        new: &Settings,
        node: NodeId,
    ) -> impl Future<Output = Result<(Attachment, Option<Error>)>> + use<> {
        let (old, new, host) = (old.clone(), new.clone(), self.host.clone());
        self.attacher.run(async move |attacher| {
            let refusal = attacher.attach_all(&new, &host).await.err();
            attacher.retry_host_port();
            (attacher.follow(if refusal.is_none() { &new } else { &old }, host, node).await, refusal)
        })
    }

    pub fn detach_unused(&self) -> impl Future<Output = Result<()>> + use<> {
        let host = self.host.clone();
        self.attacher.run(async move |attacher| attacher.detach_unused(&host).await)
    }

    /// Whether the host's MAC, which follows from the node's id, needs another [`Self::attach`].
    pub fn is_host_port_outdated(&self, node: NodeId) -> bool {
        self.node != node
    }

    pub fn update_ports(
        &mut self,
        new: Attachment,
        settings: &Settings,
        writer: &mut Writer,
        protocols: &mut Protocols,
    ) {
        writer.set_ports(new.ports.entries(), protocols.tables());
        for event in new.ports.events_since(&self.ports) {
            protocols.feed(event);
        }
        self.wifi.watch(new.ports.radios(&settings.config));
        (self.ports, self.host, self.node) = (new.ports, new.host, new.node);
    }

    pub fn update_uplink(&mut self, settings: &Settings, writer: &mut Writer, protocols: &mut Protocols) {
        self.update_host_routes(settings, protocols.tables());
        self.update_interest(|interest| {
            interest.uplink = settings.config.uplink_interface().map(Into::into);
            interest.neighbours = self.uplink.neighbours_in_use();
        });
        for family in Family::ALL {
            let route = uplink::usable_route(family, settings, &self.host, &self.ports);
            self.uplink.update(family, route, settings, writer, protocols);
        }
    }

    /// The programs send to this address, so if it is on the uplink's own network, the kernel must keep verifying it.
    pub fn use_neighbour(&mut self, address: Ip) {
        if self.uplink.use_neighbour(address, &self.host) {
            self.update_interest(|interest| interest.neighbours = self.uplink.neighbours_in_use());
        }
    }

    /// Returns whether any neighbour has fallen out of use, which calls for [`Self::update_uplink`].
    pub fn expire_neighbours(&mut self, now: Instant, tables: &Tables) -> bool {
        for (_, link) in tables.links.iter() {
            if let Endpoint::Wire(peer) = link.endpoint {
                self.use_neighbour(peer.ip().into());
            }
        }
        self.uplink.expire_neighbours(now)
    }

    /// Tests whether `remote` answers through the uplink. The result comes from [`Self::next`].
    pub fn probe(&mut self, settings: &Settings, remote: SocketAddr) {
        let interface = settings.config.uplink_interface().unwrap_or_default().to_owned();
        self.probes
            .spawn(async move { Event::Connected { remote, answered: sockets::answers(&interface, remote).await } });
    }

    pub fn set_host_addresses(&mut self, addresses: PerFamily<Option<Ip>>, settings: &Settings, tables: &Tables) {
        self.host_addresses = Some(addresses);
        self.update_host_routes(settings, tables);
    }

    /// The host has a default route through the mesh only while there is a gateway.
    pub fn update_host_routes(&self, settings: &Settings, tables: &Tables) {
        let memberships = self.host_addresses.map(|addresses| host_port::memberships(addresses, settings, tables));
        self.update_interest(|interest| interest.memberships = memberships);
    }

    /// Wakes the watcher only if that is a change.
    fn update_interest(&self, update: impl FnOnce(&mut Interest)) {
        self.watcher.interest.send_if_modified(|interest| {
            let old = interest.clone();
            update(interest);
            *interest != old
        });
    }
}

//! Follows the host's network by rtnetlink events, publishes it as snapshots, and keeps the node's own addresses.
//!
//! It has a thread of its own: a netlink request waits for the kernel's routing lock, which another program can hold
//! for longer than a link may go without an echo.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result};
use baton_proto::UplinkFault;
use baton_schema::{Ip, PerFamily};
use futures_util::{FutureExt, StreamExt};
use rtnetlink::{
    MulticastGroup,
    packet_core::{NetlinkMessage, NetlinkPayload},
    packet_route::{RouteNetlinkMessage, route::RouteAttribute},
};
use tokio::{sync::watch, time};
use tracing::warn;

use super::{
    interfaces::{self, Interface},
    netlink::Netlink,
    routes::MESH_METRIC,
    uplink::{UplinkRoute, UplinkRoutes},
    veth::{self, Membership},
};

/// The time between tries at a neighbour that does not answer, and at a snapshot that failed.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub interfaces: Vec<Interface>,
    pub uplink: UplinkRoutes,
}

/// What the node wants to have watched.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interest {
    pub uplink: Option<String>,
    /// The addresses beyond the uplink that the programs send to.
    pub neighbours: BTreeSet<Ip>,
    /// What the host should have on its own interface to the mesh; `None` to leave that as it is.
    pub memberships: Option<Vec<Membership>>,
}

impl Snapshot {
    pub async fn take(netlink: &Netlink, uplink: Option<&str>) -> Result<Self> {
        let interfaces = interfaces::list(netlink).await?;
        let uplink = match interfaces.iter().find(|it| Some(it.name.as_str()) == uplink && it.has_carrier) {
            Some(interface) => {
                UplinkRoute::find(netlink, interface).await.context("cannot read the uplink's routes")?
            }
            None => PerFamily::from_fn(|_| Err(UplinkFault::NoCarrier)),
        };
        Ok(Self { interfaces, uplink })
    }

    pub fn interface(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    pub fn name_of(&self, index: u32) -> Option<&str> {
        self.interfaces.iter().find(|interface| interface.index == index).map(|interface| interface.name.as_str())
    }
}

/// The thread ends when this is dropped.
pub struct Watcher {
    pub interest: watch::Sender<Interest>,
    pub snapshots: watch::Receiver<Snapshot>,
}

impl Watcher {
    pub fn spawn(first: Snapshot, interest: Interest) -> Result<Self> {
        let (interest, wanted) = watch::channel(interest);
        let (published, snapshots) = watch::channel(first);
        std::thread::Builder::new().name("netlink".into()).spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            if let Err(error) = runtime.map_err(Into::into).and_then(|it| it.block_on(follow(wanted, published))) {
                warn!("cannot follow the host's interfaces: {error:#}");
            }
        })?;
        Ok(Self { interest, snapshots })
    }
}

async fn follow(mut wanted: watch::Receiver<Interest>, published: watch::Sender<Snapshot>) -> Result<()> {
    use MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Link, Neigh};
    let groups = [Link, Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Neigh];
    let (connection, _, mut events) = rtnetlink::new_multicast_connection(&groups)?;
    tokio::spawn(connection);
    let netlink = Netlink::open()?;
    let mut snapshot = published.borrow().clone();
    let mut interest = wanted.borrow_and_update().clone();
    let mut is_outdated = true;
    let mut last_failure = None;
    let mut retry = time::interval(RETRY_INTERVAL);
    retry.set_missed_tick_behavior(time::MissedTickBehavior::Delay);
    loop {
        let was_outdated = is_outdated;
        if is_outdated && let Ok(mut fresh) = Snapshot::take(&netlink, interest.uplink.as_deref()).await {
            for pair in fresh.uplink.0.iter_mut().zip(&snapshot.uplink.0) {
                if let (Ok(new), Ok(old)) = pair {
                    new.inherit(old);
                }
            }
            (snapshot, is_outdated) = (fresh, false);
        }
        if *published.borrow() != snapshot {
            published.send_replace(snapshot.clone());
        }
        if was_outdated
            && let (Some(host_end), Some(wanted)) =
                (snapshot.interface(veth::NAME).filter(|it| it.is_up), &interest.memberships)
        {
            let failure =
                veth::configure(&netlink, host_end.index, wanted).await.err().map(|error| format!("{error:#}"));
            if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
                warn!("{failure}");
            }
            last_failure = failure;
        }
        // A new snapshot is verified at once.
        if !was_outdated || is_outdated {
            tokio::select! {
                event = events.next() => {
                    is_outdated |= apply_event(&mut snapshot, event.context("the netlink socket closed")?.0);
                    while let Some(Some((event, _))) = events.next().now_or_never() {
                        is_outdated |= apply_event(&mut snapshot, event);
                    }
                    continue;
                }
                changed = wanted.changed() => {
                    if changed.is_err() {
                        return Ok(());
                    }
                    let old = std::mem::replace(&mut interest, wanted.borrow_and_update().clone());
                    is_outdated |= old.uplink != interest.uplink || old.memberships != interest.memberships;
                }
                _ = retry.tick(), if is_outdated || snapshot.uplink.0.iter().any(Result::is_ok) => {}
            }
        }
        for route in snapshot.uplink.0.iter().flatten() {
            route.verify(&netlink, &interest.neighbours).await;
        }
    }
}

/// Applies an event to the snapshot, or returns true if it calls for a new one.
fn apply_event(snapshot: &mut Snapshot, event: NetlinkMessage<RouteNetlinkMessage>) -> bool {
    use RouteNetlinkMessage::{DelNeighbour, DelRoute, NewNeighbour, NewRoute};
    let NetlinkPayload::InnerMessage(event) = event.payload else { return true };
    match &event {
        NewNeighbour(entry) | DelNeighbour(entry) => {
            for route in snapshot.uplink.0.iter_mut().flatten() {
                route.note(entry, matches!(event, NewNeighbour(_)));
            }
        }
        // A routing daemon on the host may change many others.
        NewRoute(route) | DelRoute(route) => {
            let has = |wanted: fn(&RouteAttribute) -> bool| route.attributes.iter().any(wanted);
            return route.header.destination_prefix_length == 0
                || has(|attribute| *attribute == RouteAttribute::Priority(MESH_METRIC))
                || !has(|attribute| {
                    matches!(
                        attribute,
                        RouteAttribute::Gateway(_) | RouteAttribute::Via(_) | RouteAttribute::MultiPath(_)
                    )
                });
        }
        _ => return true,
    }
    false
}

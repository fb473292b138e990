//! Follows the host's network by rtnetlink events, and publishes it as snapshots.
//!
//! It has a thread of its own: a netlink request waits for the kernel's routing lock, which another program can hold
//! for longer than a link may go without an echo.

use std::{collections::BTreeSet, time::Duration};

use anyhow::{Context, Result};
use baton_proto::UplinkFault;
use baton_schema::Ip;
use futures_util::{FutureExt, StreamExt};
use rtnetlink::{
    MulticastGroup,
    packet_core::{NetlinkMessage, NetlinkPayload},
    packet_route::RouteNetlinkMessage,
};
use tokio::{sync::watch, time};
use tracing::warn;

use super::{
    interfaces::{self, Interface},
    netlink::Netlink,
    uplink::Way,
};

/// The time between tries at a neighbour that does not answer, and at a snapshot that failed.
const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub interfaces: Vec<Interface>,
    pub uplink: Result<Way, UplinkFault>,
}

/// What the node wants to have watched.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interest {
    pub uplink: Option<String>,
    /// The addresses beyond the uplink that the programs send to.
    pub neighbours: BTreeSet<Ip>,
}

impl Snapshot {
    pub async fn take(netlink: &Netlink, uplink: Option<&str>) -> Result<Self> {
        let interfaces = interfaces::list(netlink).await?;
        let uplink = match interfaces.iter().find(|interface| Some(interface.name.as_str()) == uplink) {
            Some(interface) => Way::find(netlink, interface).await.context("cannot read the uplink's routes")?,
            None => Err(UplinkFault::NoCarrier),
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
    use MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Link, Neigh};
    let (connection, _, mut events) = rtnetlink::new_multicast_connection(&[Link, Ipv4Ifaddr, Ipv4Route, Neigh])?;
    tokio::spawn(connection);
    let netlink = Netlink::open()?;
    let mut snapshot = published.borrow().clone();
    let mut interest = wanted.borrow_and_update().clone();
    let mut is_outdated = true;
    let mut retry = time::interval(RETRY);
    retry.set_missed_tick_behavior(time::MissedTickBehavior::Delay);
    loop {
        let was_outdated = is_outdated;
        if is_outdated && let Ok(mut fresh) = Snapshot::take(&netlink, interest.uplink.as_deref()).await {
            if let (Ok(new), Ok(old)) = (&mut fresh.uplink, &snapshot.uplink) {
                new.inherit(old);
            }
            (snapshot, is_outdated) = (fresh, false);
        }
        if *published.borrow() != snapshot {
            published.send_replace(snapshot.clone());
        }
        // A new snapshot is verified at once.
        if !was_outdated || is_outdated {
            tokio::select! {
                event = events.next() => {
                    is_outdated |= absorb(&mut snapshot, event.context("the netlink socket closed")?.0);
                    while let Some(Some((event, _))) = events.next().now_or_never() {
                        is_outdated |= absorb(&mut snapshot, event);
                    }
                    continue;
                }
                changed = wanted.changed() => {
                    if changed.is_err() {
                        return Ok(());
                    }
                    let old = std::mem::replace(&mut interest, wanted.borrow_and_update().clone());
                    is_outdated |= old.uplink != interest.uplink;
                }
                _ = retry.tick(), if is_outdated || snapshot.uplink.is_ok() => {}
            }
        }
        if let Ok(way) = &snapshot.uplink {
            way.verify(&netlink, &interest.neighbours).await;
        }
    }
}

/// Applies an event to the snapshot, or returns true if it calls for a new one.
fn absorb(snapshot: &mut Snapshot, event: NetlinkMessage<RouteNetlinkMessage>) -> bool {
    use RouteNetlinkMessage::{DelNeighbour, DelRoute, NewNeighbour, NewRoute};
    let NetlinkPayload::InnerMessage(event) = event.payload else { return true };
    match (&event, &mut snapshot.uplink) {
        (NewNeighbour(entry), Ok(way)) => way.note(entry, true),
        (DelNeighbour(entry), Ok(way)) => way.note(entry, false),
        (NewNeighbour(_) | DelNeighbour(_), Err(_)) => {}
        (NewRoute(route) | DelRoute(route), _) => return route.header.destination_prefix_length == 0,
        _ => return true,
    }
    false
}

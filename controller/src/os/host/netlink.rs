//! The few changes that Baton makes to the host's network, by rtnetlink.

use std::{io, net::IpAddr};

use baton_schema::{Family, Ip, Mac};
use futures_util::StreamExt;
use rtnetlink::{
    Handle, LinkUnspec,
    packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload},
    packet_route::{
        AddressFamily, RouteNetlinkMessage,
        neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState},
        tc::{TcAttribute, TcHandle, TcMessage},
    },
};

#[derive(Clone)]
pub struct Netlink(pub(super) Handle);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let (connection, handle, _) = rtnetlink::new_connection()?;
        tokio::spawn(connection);
        Ok(Self(handle))
    }

    pub async fn bring_up(&self, index: u32, mtu: Option<u32>) -> io::Result<()> {
        let mut link = LinkUnspec::new_with_index(index).up();
        if let Some(mtu) = mtu {
            link = link.mtu(mtu);
        }
        self.request(RouteNetlinkMessage::SetLink(link.build()), 0).await
    }

    /// Makes the network card accept frames for one more MAC.
    pub async fn accept_mac(&self, index: u32, mac: Mac) -> io::Result<()> {
        self.request(RouteNetlinkMessage::NewNeighbour(filter_entry(index, mac)), NLM_F_CREATE).await
    }

    pub async fn forget_mac(&self, index: u32, mac: Mac) -> io::Result<()> {
        self.request(RouteNetlinkMessage::DelNeighbour(filter_entry(index, mac)), 0).await
    }

    pub async fn remove_clsact(&self, index: u32) -> io::Result<()> {
        let mut message = TcMessage::with_index(index as i32);
        message.header.parent = TcHandle::CLSACT;
        message.attributes.push(TcAttribute::Kind("clsact".into()));
        self.request(RouteNetlinkMessage::DelQueueDiscipline(message), 0).await
    }

    /// Whether the interface's clsact qdisc has any filter.
    pub async fn has_filters(&self, index: u32) -> bool {
        let filters = || self.0.traffic_filter(index as i32).get();
        let all = filters().ingress().execute().chain(filters().egress().execute());
        all.filter(|filter| std::future::ready(filter.is_ok())).count().await > 0
    }

    pub(super) async fn request(&self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        let mut answers = self.0.clone().request(request).map_err(io::Error::other)?;
        while let Some(answer) = answers.next().await {
            if let NetlinkPayload::Error(error) = answer.payload
                && error.code.is_some()
            {
                return Err(error.to_io());
            }
        }
        Ok(())
    }
}

pub(super) fn family_of(family: Family) -> AddressFamily {
    match family {
        Family::V4 => AddressFamily::Inet,
        Family::V6 => AddressFamily::Inet6,
    }
}

/// Names an entry of the kernel's table of neighbours.
pub(super) fn neighbour(index: u32, address: Ip) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = family_of(address.family());
    message.header.ifindex = index;
    message.attributes.push(NeighbourAttribute::Destination(match address.into() {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    message
}

fn filter_entry(index: u32, mac: Mac) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.family = AddressFamily::Bridge;
    message.header.ifindex = index;
    message.header.state = NeighbourState::Permanent;
    message.header.flags = NeighbourFlags::Own;
    message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.0.to_vec()));
    message
}

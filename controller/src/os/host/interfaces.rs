//! What the kernel says about each network interface.

use anyhow::{Context, Result};
use baton_schema::Mac;
use futures_util::TryStreamExt;
use rtnetlink::packet_route::link::{InfoPortKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage};

use super::netlink::Netlink;
use crate::os::wifi::{Mode, Nl80211};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// [`Mac::ZERO`] on a layer-3 device.
    pub mac: Mac,
    pub mtu: u16,
    pub is_up: bool,
    pub has_carrier: bool,
    pub uses_arp: bool,
    pub hardware: Hardware,
    /// The index of the bridge that it is a port of.
    pub bridge: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hardware {
    #[default]
    Card,
    Radio {
        ad_hoc: bool,
    },
    /// Such as veth, a VLAN, a tunnel, or a virtual machine's virtio device.
    Virtual,
}

impl Interface {
    pub fn is_layer_3(&self) -> bool {
        self.mac == Mac::ZERO
    }
}

pub async fn list(netlink: &Netlink) -> Result<Vec<Interface>> {
    let links = netlink.0.link().get().execute().map_ok(describe);
    let mut interfaces: Vec<_> = links.try_collect().await.context("cannot list the interfaces")?;
    if interfaces.iter().any(|interface| interface.hardware == Hardware::Card && !interface.is_layer_3()) {
        // A kernel without nl80211 has no radios.
        for (port, mode) in Nl80211::open().and_then(|kernel| kernel.modes()).unwrap_or_default() {
            let (index, ad_hoc) = (port.0, mode == Mode::AdHoc);
            if let Some(radio) = interfaces.iter_mut().find(|interface| interface.index == index) {
                radio.hardware = Hardware::Radio { ad_hoc };
            }
        }
    }
    Ok(interfaces)
}

fn describe(link: LinkMessage) -> Interface {
    let flags = link.header.flags;
    let mut interface = Interface {
        index: link.header.index,
        is_up: flags.contains(LinkFlags::Up),
        has_carrier: flags.contains(LinkFlags::Up | LinkFlags::LowerUp | LinkFlags::Running),
        uses_arp: !flags.contains(LinkFlags::Noarp),
        ..Interface::default()
    };
    let (mut controller, mut is_bridge_port) = (None, false);
    for attribute in link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => interface.name = name,
            LinkAttribute::Mtu(mtu) => interface.mtu = mtu.try_into().unwrap_or(u16::MAX),
            LinkAttribute::Address(address) if link.header.link_layer_type == LinkLayerType::Ether => {
                interface.mac = Mac(address.try_into().unwrap_or_default());
            }
            LinkAttribute::Controller(index) => controller = Some(index),
            LinkAttribute::ParentDevBusName(bus) if bus == "virtio" => interface.hardware = Hardware::Virtual,
            LinkAttribute::LinkInfo(details) => {
                is_bridge_port = details.contains(&LinkInfo::PortKind(InfoPortKind::Bridge));
                if details.iter().any(|detail| matches!(detail, LinkInfo::Kind(_))) {
                    interface.hardware = Hardware::Virtual;
                }
            }
            _ => {}
        }
    }
    interface.bridge = controller.filter(|_| is_bridge_port);
    interface
}

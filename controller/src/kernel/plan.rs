//! Decides how a configured interface is used, from its settings and from what it turns out to be.

use anyhow::{Result, bail, ensure};
use baton_proto::{Handoff, Medium};
use baton_schema::Mac;

use super::attach::Hooks;
use crate::{
    config::{Attach, Config, Roles, values},
    os::host::{
        interfaces::{Hardware, Interface},
        watcher::Snapshot,
    },
};

/// Control messages are IPv6, and count on its minimum MTU.
const MIN_BACKBONE_MTU: u16 = 1280;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub port: baton_proto::Port,
    /// The virtual gateway's MAC on an access interface.
    pub gateway_mac: Mac,
    pub hooks: Hooks,
}

impl Plan {
    /// `shared_mac` is the mesh's gateway MAC.
    pub fn new(roles: &Roles, interface: &Interface, host: &Snapshot, shared_mac: Mac) -> Result<Self> {
        if let Some(index) = interface.bridge.filter(|_| roles.access.is_some() || roles.uplink) {
            let bridge = host.interfaces.iter().find(|bridge| bridge.index == index).map_or("?", |it| it.name.as_str());
            bail!(
                "it is a port of the bridge {bridge:?}; name the bridge instead, or free it with: \
                 ip link set {} nomaster",
                interface.name
            );
        }
        ensure!(roles.access.is_none() || !interface.is_layer_3(), "clients need Ethernet or Wi-Fi, and it is neither");
        ensure!(
            roles.backbone.is_none() || interface.mtu >= MIN_BACKBONE_MTU,
            "its MTU is {}; raise it with: ip link set {} mtu {MIN_BACKBONE_MTU}",
            interface.mtu,
            interface.name
        );
        let (medium, handoff) = match interface.hardware {
            Hardware::Radio { ad_hoc: true } => (Medium::Wireless, Handoff::Steered),
            Hardware::Radio { ad_hoc: false } => (Medium::Wireless, Handoff::Association),
            Hardware::Card | Hardware::Virtual => (Medium::Wired, Handoff::Association),
        };
        let backbone = roles.backbone.map(|kind| kind.unwrap_or(medium));
        let access = roles.access.map(|chosen| chosen.unwrap_or(handoff));
        let policy = access.map(Handoff::policy);
        let gateway_mac = policy.map_or(Mac::ZERO, |policy| policy.gateway_mac(interface.mac, shared_mac));
        // On a virtual device, XDP costs the offloads that make it fast.
        let is_card = interface.hardware == Hardware::Card && !interface.is_layer_3();
        let hooks = Hooks {
            role: Hooks::role_of(roles),
            attach: if roles.attach == Attach::Auto && !is_card { Attach::Tc } else { roles.attach },
            extra_mac: policy.is_some_and(|policy| !policy.shared_medium).then_some(shared_mac),
        };
        let port = baton_proto::Port { mac: interface.mac, mtu: interface.mtu, backbone, access };
        Ok(Self { port, gateway_mac, hooks })
    }
}

/// Such as `access interface "wlan0"`.
pub fn describe(roles: &Roles) -> String {
    format!("{} interface {:?}", role_names(roles).join(" and "), roles.interface)
}

pub fn role_names(roles: &Roles) -> Vec<String> {
    let all = [("backbone", roles.backbone.is_some()), ("access", roles.access.is_some()), ("uplink", roles.uplink)];
    all.into_iter().filter(|(_, has)| *has).map(|(name, _)| name.into()).collect()
}

/// Refuses settings that cannot work on this host, before anything is changed.
pub fn check(config: &Config, host: &Snapshot, shared_mac: Mac) -> Result<()> {
    let mut found = 0;
    for roles in &config.interfaces {
        if let Some(interface) = host.interface(&roles.interface) {
            Plan::new(roles, interface, host, shared_mac).map_err(|error| error.context(describe(roles)))?;
            found += 1;
        }
    }
    let missing: Vec<_> = config.interfaces.iter().map(describe).collect();
    let verb = if missing.len() == 1 { "does" } else { "do" };
    ensure!(found > 0, "{} {verb} not exist; this host has {}", missing.join(", "), choices(host));
    Ok(())
}

pub fn choices(host: &Snapshot) -> String {
    let names: Vec<_> =
        host.interfaces.iter().map(|it| it.name.as_str()).filter(|name| !values::is_batons(name)).collect();
    names.join(", ")
}

#[cfg(test)]
mod tests {
    use baton_proto::UplinkFault;
    use baton_schema::PerFamily;

    use super::*;

    const OWN: Mac = Mac([2, 0, 0, 0, 0, 1]);
    const SHARED: Mac = Mac([2, 0, 0, 0, 0, 2]);

    fn plan(roles: &Roles, hardware: Hardware) -> Plan {
        let interface = Interface { mac: OWN, mtu: 1500, hardware, ..Interface::default() };
        let host = Snapshot { interfaces: Vec::new(), uplink: PerFamily::from_fn(|_| Err(UplinkFault::NoCarrier)) };
        Plan::new(roles, &interface, &host, SHARED).unwrap()
    }

    #[test]
    fn hardware_decides_what_the_settings_leave_open() {
        let open = Roles { backbone: Some(None), access: Some(None), ..Roles::default() };
        for (hardware, medium, handoff, mac, attach) in [
            (Hardware::Card, Medium::Wired, Handoff::Association, SHARED, Attach::Auto),
            (Hardware::Virtual, Medium::Wired, Handoff::Association, SHARED, Attach::Tc),
            (Hardware::Radio { ad_hoc: false }, Medium::Wireless, Handoff::Association, SHARED, Attach::Tc),
            (Hardware::Radio { ad_hoc: true }, Medium::Wireless, Handoff::Steered, OWN, Attach::Tc),
        ] {
            let plan = plan(&open, hardware);
            assert_eq!((plan.port.backbone, plan.port.access), (Some(medium), Some(handoff)), "{hardware:?}");
            assert_eq!((plan.gateway_mac, plan.hooks.attach), (mac, attach), "{hardware:?}");
        }
        let set = Roles { access: Some(Some(Handoff::Steered)), attach: Attach::Xdp, ..Roles::default() };
        assert_eq!(plan(&set, Hardware::Virtual).hooks, Hooks { role: "access", attach: Attach::Xdp, extra_mac: None });
    }
}

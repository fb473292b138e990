//! How this node appears to the clients of one interface, as DHCP and router advertisements tell them.

use baton_proto::ClientPrefix;
use baton_schema::{Ip, Mac};

pub struct Gateway<'a> {
    pub mac: Mac,
    pub prefix: ClientPrefix,
    /// Of both families.
    pub dns: &'a [Ip],
    pub domain: Option<&'a str>,
    /// The largest packet that crosses this interface and the mesh without being split.
    pub mtu: u16,
}

impl Gateway<'_> {
    /// Those that the operator has listed in the family of this virtual gateway, or else itself.
    pub(super) fn name_servers(&self, virtual_gateway: Ip) -> Vec<Ip> {
        let listed: Vec<_> = self.dns.iter().copied().filter(|it| it.family() == virtual_gateway.family()).collect();
        if listed.is_empty() { vec![virtual_gateway] } else { listed }
    }

    /// Only the virtual gateway knows the mesh's names, so no other name server should be asked for them.
    pub(super) fn search_domain(&self, virtual_gateway: Ip) -> Option<&str> {
        self.domain.filter(|_| self.name_servers(virtual_gateway).contains(&virtual_gateway))
    }
}

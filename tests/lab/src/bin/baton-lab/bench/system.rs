//! The systems that are compared.

use baton_lab::{Attach, Lab};

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    /// Client and server on one veth: what sender and sink cost by themselves.
    Direct,
    /// The same with the settings that XDP needs at the ends of its chain.
    DirectForXdp,
    Routing,
    Flowtable,
    Vxlan,
    Baton(Attach),
    /// Another build of Baton.
    Other(Attach),
}

impl System {
    pub const BATONS: [Self; 2] = [Self::Baton(Attach::Tc), Self::Baton(Attach::Xdp)];

    pub fn name(self) -> &'static str {
        match self {
            Self::Direct => "Sender and sink alone",
            Self::DirectForXdp => "Sender and sink alone, set up for XDP",
            Self::Routing => "Kernel routing and NAT",
            Self::Flowtable => "The same with a flowtable",
            Self::Vxlan => "VXLAN and NAT",
            Self::Baton(Attach::Tc) => "Baton on TC",
            Self::Baton(Attach::Xdp) => "Baton on XDP",
            Self::Other(Attach::Tc) => "The other build on TC",
            Self::Other(Attach::Xdp) => "The other build on XDP",
        }
    }

    /// The system that has the same sender and sink, with nothing between them.
    pub fn baseline(self) -> Self {
        match self {
            Self::DirectForXdp | Self::Baton(Attach::Xdp) | Self::Other(Attach::Xdp) => Self::DirectForXdp,
            _ => Self::Direct,
        }
    }

    pub fn is_available(self) -> bool {
        let script = "add table ip probe; add flowtable ip probe fast { hook ingress priority 0; }";
        self != Self::Flowtable || Lab::new().host("probe").try_run(&["nft", script]).status.success()
    }
}

//! What only a node with an uplink does: judge that uplink, and agree with the other gateways on who owns each flow.

pub mod ownership;
pub mod uplink;

//! Which next hop leads to a node, and which gateway is nearest.

mod advertiser;
mod cost;
mod graph;
mod link_state;
mod source_tree;

pub(crate) use advertiser::Advertiser;
pub(crate) use cost::Cost;
pub(crate) use link_state::Topology;
pub use source_tree::SourceTree;

//! The modes of routing and handoff, as the command line and schedule files spell them.

use baton_proto::{Handoff, Routing};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RoutingMode {
    LinkState,
    OnDemand,
    Geographic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HandoffMode {
    Association,
    Steered,
    Beacon,
}

impl From<RoutingMode> for Routing {
    fn from(mode: RoutingMode) -> Self {
        match mode {
            RoutingMode::LinkState => Self::LinkState,
            RoutingMode::OnDemand => Self::OnDemand,
            RoutingMode::Geographic => Self::Geographic,
        }
    }
}

impl From<HandoffMode> for Handoff {
    fn from(mode: HandoffMode) -> Self {
        match mode {
            HandoffMode::Association => Self::Association,
            HandoffMode::Steered => Self::Steered,
            HandoffMode::Beacon => Self::Beacon,
        }
    }
}

//! The commands that ask a running node.

use std::{io::Write, path::Path};

use anyhow::Result;
use clap::{Subcommand, ValueEnum};

use super::{names, ping, trace, watch};
use crate::operator::report::{self, ControlClient, Question, ask, export, table};

#[derive(Subcommand)]
pub enum Report {
    /// Show this node in brief
    Status,
    /// List the other nodes that are reachable
    Nodes,
    /// List this node's links, with their quality
    #[command(alias = "neighbors")]
    Neighbours,
    /// List the clients of the mesh
    Clients,
    /// List the latest handoffs in the mesh, each with its reason
    Handoffs {
        /// Only those of this client: its name, MAC or address
        client: Option<String>,
    },
    /// List the flows that this gateway owns or redirects
    Flows {
        /// Only those of this client: its name, MAC or address
        #[arg(long)]
        client: Option<String>,
        /// Only those that this gateway owns
        #[arg(long, value_name = "NAME")]
        owner: Option<String>,
    },
    /// Count the dropped packets, by reason
    Drops,
    /// Show the path of a flow there and back, or where and why it is dropped
    Trace(trace::Options),
    /// Test the overlay to another node
    Ping(ping::Options),
    /// Print handoffs, changes of route and of ownership, and drops, as they happen
    Watch(watch::Options),
    /// Print the nodes and links of the mesh for another tool to draw
    Topology {
        #[arg(value_enum, default_value = "netjson")]
        format: Format,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// A NetJSON NetworkGraph
    Netjson,
    /// Graphviz
    Dot,
}

pub fn run(report: Report, run_dir: &Path, node: Option<String>, json: bool, out: &mut dyn Write) -> Result<()> {
    let mut control = ControlClient { run_dir, node: None };
    if let Some(text) = node {
        control = control.to(names::node(&names::topology(control)?, &text)?.id);
    }
    let question = match report {
        Report::Status => Question::Status,
        Report::Nodes => Question::Nodes,
        Report::Neighbours => Question::Neighbours,
        Report::Clients => Question::Clients,
        Report::Drops => Question::Drops,
        Report::Handoffs { client } => {
            Question::Handoffs(client.map(|text| names::mac(&names::topology(control)?, &text)).transpose()?)
        }
        Report::Flows { client, owner } => {
            let addresses = |text: String| match text.parse() {
                Ok(address) => Ok(vec![address]),
                Err(_) => anyhow::Ok(names::flow_end(&names::topology(control)?, &text)?.addresses),
            };
            Question::Flows { client: client.map(addresses).transpose()?.unwrap_or_default(), owner }
        }
        Report::Trace(options) => return trace::run(options, &names::topology(control)?, control, json, out),
        Report::Ping(options) => return ping::run(options, &names::topology(control)?, control, json, out),
        Report::Watch(options) => return watch::run(options, control, json, out),
        Report::Topology { format: Format::Dot } if !json => {
            return Ok(write!(out, "{}", export::graphviz(&ask!(control, Topology)?))?);
        }
        Report::Topology { .. } => return Ok(table::json(out, &export::netjson(&ask!(control, Topology)?))?),
    };
    Ok(report::print(control.ask(question)?, json, out)?)
}

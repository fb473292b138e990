//! One node's part of a trace: runs the model of forwarding over the kernel's own maps, and changes none of them.

mod arrival;
mod describe;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::Result;
use baton_proto::Event;
use baton_schema::{LinkKey, NodeId, Settings};
use tokio::time;

use self::describe::{Description, Names};
use super::{ControlHandle, DaemonView, Output, flows, named};
use crate::{
    kernel::view::KernelMaps,
    operator::report::{Named, Packet, Stage, Step, Verdict},
    os::host::system::now,
};

/// Where routes are found on demand, a miss starts a search as a packet would. The trace waits for that, but not for as
/// long as the node that asked it waits.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(2);
const SEARCH_POLL: Duration = Duration::from_millis(50);

pub async fn take(control: &ControlHandle, mut packet: Packet, stage: Stage) -> Result<Verdict> {
    let is_outward = matches!(stage, Stage::FromClient | Stage::ToGateway(_) | Stage::ToOwner(_));
    if is_outward
        && (packet.source.port() == 0 || packet.destination.port() == 0 || packet.protocol.is_none())
        && let Some(table) = control.with(|it| it.config.is_gateway().then(|| it.programs.map("FLOWS"))).await?
    {
        packet = flows::complete(table?, packet).await;
    }
    let (start, mut searches) = (now(), Vec::<Step>::new());
    loop {
        let stage = stage.clone();
        let (mut verdict, search) = control.with(move |it| decide(it, packet, stage)).await??;
        match search {
            Some(search) if now() - start < SEARCH_TIMEOUT => {
                if searches.iter().all(|earlier| earlier.detail != search.detail) {
                    searches.push(search);
                }
                time::sleep(SEARCH_POLL).await;
            }
            _ => {
                verdict.steps.splice(..0, searches);
                return Ok(verdict);
            }
        }
    }
}

/// Also returns the step of a search that it has started.
fn decide(view: &mut DaemonView, packet: Packet, stage: Stage) -> Result<(Verdict, Option<Step>)> {
    let mut maps = KernelMaps::open(view.programs)?;
    let reports_misses = maps.settings.flags & Settings::REPORT_MISSES != 0;
    // The trace does the waiting, so the model is to say why the packet is dropped if the search finds nothing.
    maps.settings.flags &= !Settings::REPORT_MISSES;
    let description = Description::of(&maps, &*view, packet, &stage);
    let search = description.search().filter(|_| reports_misses);
    let Description { verdict, missing, .. } = description;
    if let Some(missing) = missing.filter(|_| reports_misses) {
        view.outputs.push(Output::Event(Event::Miss(missing)));
    }
    Ok((verdict, search))
}

impl Names for DaemonView<'_> {
    fn node(&self, node: NodeId) -> Named {
        named(self.node, node)
    }

    fn interface(&self, ifindex: u32) -> &str {
        self.host.name_of(ifindex).unwrap_or("an unknown interface")
    }

    fn etx(&self, key: LinkKey) -> Option<f32> {
        self.node.neighbours().iter().find(|neighbour| neighbour.link == key).map(|neighbour| neighbour.etx)
    }
}

//! Turns what arrives, on the rings and on the uplink's sockets, into events.

use std::time::Duration;

use baton_proto::{Endpoint, Event, Instant, PortId};
use baton_schema::{Cause, Exception, Family, LinkKey, Reason, limits};

use super::Daemon;
use crate::{
    os::host::system::now,
    slowpath::frames::{client, control, overlay},
};

/// Control messages per turn: more than the ring holds of most.
const CONTROL_BATCH: usize = 1_024;
/// Frames per turn from the sources that strangers can fill, so that timers and control messages are never kept waiting.
const BATCH: usize = 64;
/// The rest after a full batch, which leaves the CPU to others during a flood.
const BACKLOG_PAUSE: Duration = Duration::from_micros(500);

impl Daemon<'_> {
    /// Returns whether control messages are still waiting.
    pub(super) fn read_inputs(&mut self) -> bool {
        // The wires' socket stamps nothing, so its datagrams count as having waited for as long as this turn is late.
        let waited = now() - self.node.deadline();
        let mut frame = Vec::new();
        let mut control = 0;
        while control < CONTROL_BATCH
            && let Some(head) = self.control_ring.pop(&mut frame)
        {
            self.take_frame(&head, &frame);
            control += 1;
        }
        let mut exceptions = 0;
        while exceptions < BATCH
            && let Some(head) = self.exception_ring.pop(&mut frame)
        {
            self.take_frame(&head, &frame);
            exceptions += 1;
        }
        let mut buffer = [0; limits::EXCEPTION_BYTES];
        for family in Family::ALL {
            for _ in 0..BATCH {
                let Some((from, bytes)) = self.uplink.receive(family, &mut buffer) else { break };
                self.node.handle(now(), Event::Datagram { from: Endpoint::Wire(from), bytes, waited });
            }
        }
        let is_behind = control == CONTROL_BATCH || exceptions == BATCH;
        let was_behind = self.backlog != Instant::NEVER;
        self.backlog = if is_behind { now() + BACKLOG_PAUSE } else { Instant::NEVER };
        // A flood on a backbone delays the timers by one turn, and no more.
        control == CONTROL_BATCH && !was_behind
    }

    fn take_frame(&mut self, head: &Exception, frame: &[u8]) {
        match self.event_of(head, frame) {
            Ok(Some(event)) => self.node.handle(now(), event),
            Ok(None) => {}
            Err(reason) => self.counters.count(reason),
        }
    }

    fn take_exception(&mut self, head: &Exception, frame: &[u8]) {
        let (exceptions, context) = self.exception_path();
        exceptions.handle(context, head, frame);
    }

    fn event_of<'a>(&mut self, head: &Exception, frame: &'a [u8]) -> Result<Option<Event<'a>>, Reason> {
        let port = PortId(head.ifindex);
        Ok(Some(match Cause::from_number(head.cause) {
            Some(Cause::Control) => {
                let (mac, bytes) = control::parse(frame).ok_or(Reason::Malformed)?;
                Event::Datagram {
                    from: Endpoint::Backbone(port, mac),
                    bytes,
                    waited: now() - Instant::from_nanos(head.at),
                }
            }
            Some(Cause::EchoReply) => {
                let (secret, token) = overlay::parse_echo(frame).ok_or(Reason::Malformed)?;
                Event::EchoReply { link: LinkKey { ifindex: head.ifindex, secret }, token }
            }
            Some(cause @ (Cause::Client | Cause::UnknownSource)) => {
                let (mac, said) = client::parse(frame)?;
                if cause == Cause::UnknownSource {
                    self.take_exception(head, frame);
                }
                Event::Client { port, mac, at: Instant::from_nanos(head.at), said }
            }
            Some(Cause::Multicast) => return self.relay_multicast(port, frame).map(|()| None),
            Some(Cause::Ping) => {
                if let Some(reply) = self.diagnostics.take_ping(self.node.id(), frame)? {
                    self.inject(&reply);
                }
                return Ok(None);
            }
            _ => {
                self.take_exception(head, frame);
                return Ok(None);
            }
        }))
    }
}

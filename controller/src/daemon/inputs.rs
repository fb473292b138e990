//! Turns what arrives, on the rings and on the tunnels' sockets, into events.

use baton_proto::{Endpoint, Event, Instant, PortId};
use baton_schema::{Cause, Exception, Family, LinkKey, Reason, limits};

use super::{
    Daemon,
    kernel::{Batch, UNTRUSTED_BATCH},
};
use crate::{
    os::host::system::now,
    slowpath::frames::{client, control, overlay},
};

impl Daemon {
    /// Returns whether control messages are still waiting.
    pub(super) fn read_inputs(&mut self) -> bool {
        // A tunnel's socket stamps nothing, so its datagrams count as having waited for as long as this turn is late.
        let waited = now() - self.protocols.deadline();
        let (mut batch, mut frame) = (Batch::default(), Vec::new());
        while let Some(head) = self.kernel.next_frame(&mut batch, &mut frame) {
            let result = self.on_frame(&head, &frame);
            self.kernel.count_failure(result);
        }
        let mut buffer = [0; limits::EXCEPTION_BYTES];
        for family in Family::ALL {
            for _ in 0..UNTRUSTED_BATCH {
                let Some((from, bytes)) = self.interfaces.uplink.receive(family, &mut buffer) else { break };
                self.protocols.feed(Event::Datagram { from: Endpoint::Wire(from), bytes, waited });
            }
        }
        self.kernel.end_batch(batch)
    }

    fn on_frame(&mut self, head: &Exception, frame: &[u8]) -> Result<(), Reason> {
        let (port, at) = (PortId(head.ifindex), Instant::from_nanos(head.at));
        match Cause::from_number(head.cause) {
            Some(Cause::Control) => {
                let (mac, bytes) = control::parse(frame).ok_or(Reason::Malformed)?;
                self.protocols.feed(Event::Datagram { from: Endpoint::Backbone(port, mac), bytes, waited: now() - at });
            }
            Some(Cause::EchoReply) => {
                let (secret, token) = overlay::parse_echo(frame).ok_or(Reason::Malformed)?;
                self.protocols.feed(Event::EchoReply { link: LinkKey { ifindex: head.ifindex, secret }, token });
            }
            Some(cause @ (Cause::Client | Cause::UnknownSource)) => {
                let (mac, message) = client::parse(frame)?;
                if cause == Cause::UnknownSource {
                    self.on_exception(head, frame);
                }
                self.protocols.feed(Event::Client { port, mac, at, said: message });
            }
            Some(Cause::Multicast) => self.on_multicast(port, frame)?,
            Some(Cause::Ping) => {
                if let Some(reply) = self.services.diagnostics.take_ping(self.protocols.id(), frame)? {
                    self.kernel.inject(&reply);
                }
            }
            _ => self.on_exception(head, frame),
        }
        Ok(())
    }

    fn on_exception(&mut self, head: &Exception, frame: &[u8]) {
        let (exceptions, context) = self.exception_path();
        exceptions.handle(context, head, frame);
    }
}

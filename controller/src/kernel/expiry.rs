//! How long a flow may be idle.

use std::time::Duration;

use baton_schema::{
    FlowKey, protocol,
    tcp_seen::{ACK, FIN, RST},
};

/// RFC 4787, REQ-5.
const UDP: Duration = Duration::from_secs(300);
/// Enough for a question and its answer, as in DNS or NTP.
const CONNECTIONLESS: Duration = Duration::from_secs(30);
/// RFC 5508, REQ-2.
const ICMP: Duration = Duration::from_secs(60);
/// RFC 5382, REQ-5.
const TCP_TRANSITORY: Duration = Duration::from_secs(240);
const TCP_ESTABLISHED: Duration = Duration::from_secs(7_440);
/// For a closed connection when room is short: enough for a last retransmission. No timeout is shorter.
const TCP_CLOSED_WHEN_CROWDED: Duration = Duration::from_secs(3);

/// `sent` and `received` are what each direction of a TCP connection has shown. One that is closed in one direction
/// only still counts as established.
pub fn timeout(flow: &FlowKey, sent: u8, received: u8, is_crowded: bool) -> Duration {
    let is_closed = (sent | received) & RST != 0 || sent & received & FIN != 0;
    match flow.protocol {
        protocol::TCP if is_closed && is_crowded => TCP_CLOSED_WHEN_CROWDED,
        protocol::TCP if is_closed || sent & received & ACK == 0 => TCP_TRANSITORY,
        protocol::TCP => TCP_ESTABLISHED,
        protocol::UDP if flow.is_connectionless() => CONNECTIONLESS,
        protocol::UDP => UDP,
        _ => ICMP,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_flow_has_its_timeout() {
        let of = |protocol, remote_port| FlowKey { protocol, remote_port, ..FlowKey::default() };
        let tcp = of(protocol::TCP, 443);
        for (flow, sent, received, roomy, crowded) in [
            (tcp, 0, 0, 240, 240),
            (tcp, 0, ACK, 240, 240),
            (tcp, ACK, ACK, 7_440, 7_440),
            (tcp, ACK | FIN, ACK, 7_440, 7_440),
            (tcp, ACK | FIN, ACK | FIN, 240, 3),
            (tcp, ACK, ACK | RST, 240, 3),
            (of(protocol::UDP, 0), 0, 0, 300, 300),
            (of(protocol::UDP, 53), 0, 0, 30, 30),
            (of(protocol::ICMP, 0), 0, 0, 60, 60),
        ] {
            let seconds = |is_crowded| timeout(&flow, sent, received, is_crowded).as_secs();
            assert_eq!((seconds(false), seconds(true)), (roomy, crowded), "{flow:?} {sent:#x} {received:#x}");
        }
    }
}

//! A voice call as the SMesh papers measure it: 160 bytes of UDP every 20 ms in each direction.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::{Endpoint, TICK, Worker};
use crate::{Frame, Host, Steal, TIMEOUT, Udp, wait_until, wait_within};

const PACKET_BYTES: usize = 160;
pub(crate) const INTERVAL: Duration = Duration::from_millis(20);

/// A packet that takes longer is of no use to a codec.
const LATE: Duration = Duration::from_millis(100);

/// How long after hanging up a missing packet still counts as late rather than lost.
const LAST_CHANCE: Duration = Duration::from_millis(500);

/// A packet starts with this mark, a byte for its direction and a sequence number, so captures can find it at any depth.
const MARK: &[u8] = b"baton-lab call ";

/// What became of the packets of one direction.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    pub sent: usize,
    pub lost: usize,
    pub duplicated: usize,
    /// Packets that arrived after more than 100 ms.
    pub late: usize,
    /// The longest time without a new packet.
    pub longest_gap: Duration,
    /// Every address and port that the receiver saw the packets come from.
    pub sources: BTreeSet<SocketAddr>,
    /// The sequence numbers of the lost packets.
    pub missing: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct CallReport {
    /// From the caller.
    pub up: Stream,
    /// Towards the caller.
    pub down: Stream,
    /// How long a hypervisor kept this machine's cores from running during the call.
    pub stolen: Steal,
}

/// A call in progress. The callee keeps sending to the address that first called it, as a real peer would.
pub struct Call {
    logs: [Arc<Mutex<PacketLog>>; 2],
    senders: [Worker<()>; 2],
    receivers: [Worker<()>; 2],
    stolen_before: Steal,
}

#[derive(Default)]
struct PacketLog {
    packets: Vec<Packet>,
    sources: BTreeSet<SocketAddr>,
}

struct Packet {
    sent: Instant,
    arrived: Option<Instant>,
    copies: usize,
}

impl Call {
    /// Rings until `callee` hears it, and returns once packets flow both ways. Counting starts after the ringing.
    #[track_caller]
    pub fn start(caller: &Host, callee: Endpoint) -> Self {
        Self::up_to(usize::MAX, caller, callee)
    }

    /// A call that falls silent after `packets` each way.
    #[track_caller]
    pub fn up_to(packets: usize, caller: &Host, callee: Endpoint) -> Self {
        let (near, far) = (Udp::towards(caller, callee.address), Udp::listen(callee, 0));
        let (_, seen_as) = wait_within(TIMEOUT, &format!("{} hears {} ring", callee.name(), caller.name()), || {
            near.send(b"ring", far.address());
            far.receive_within(TICK)
        });
        let (far_address, logs) = (far.address(), [Arc::default(), Arc::default()]);
        let [near, far] = [near, far].map(|udp| Arc::new(udp.into_socket()));
        let receivers = [receive(far.clone(), &logs[0]), receive(near.clone(), &logs[1])];
        let senders = [send(near, far_address, 0, packets, &logs[0]), send(far, seen_as, 1, packets, &logs[1])];
        let call = Self { logs, senders, receivers, stolen_before: Steal::since_boot() };
        call.wait_for_sound();
        call
    }

    /// Lets the call run for `packets` more each way; there are 50 in a second.
    pub fn talk(&self, packets: usize) {
        let goals = self.logs.each_ref().map(|log| log.lock().unwrap().packets.len().saturating_add(packets));
        for ((log, sender), goal) in self.logs.iter().zip(&self.senders).zip(goals) {
            while log.lock().unwrap().packets.len() < goal && !sender.ended() {
                sleep(INTERVAL / 4);
            }
        }
    }

    /// Waits until a packet sent from now on has arrived in each direction.
    #[track_caller]
    pub fn wait_for_sound(&self) {
        let marks = self.logs.each_ref().map(|log| log.lock().unwrap().packets.len());
        for ((log, mark), who) in self.logs.iter().zip(marks).zip(["callee", "caller"]) {
            let heard = || log.lock().unwrap().packets[mark..].iter().any(|packet| packet.arrived.is_some());
            wait_until(&format!("the {who} hears the call"), heard);
        }
    }

    /// The figures so far, up to the newest packet that has arrived.
    pub fn so_far(&self) -> CallReport {
        let [up, down] = self.logs.each_ref().map(|log| {
            let log = log.lock().unwrap();
            log.sum_up(log.packets.iter().rposition(|packet| packet.arrived.is_some()).map_or(0, |last| last + 1))
        });
        CallReport { up, down, stolen: Steal::since_boot() - self.stolen_before }
    }

    pub fn hang_up(self) -> CallReport {
        for worker in &self.senders {
            worker.stop();
        }
        for worker in self.senders {
            worker.finish();
        }
        let deadline = Instant::now() + LAST_CHANCE;
        let complete = |log: &Arc<Mutex<PacketLog>>| log.lock().unwrap().packets.iter().all(|p| p.arrived.is_some());
        while !self.logs.iter().all(complete) && Instant::now() < deadline {
            sleep(INTERVAL);
        }
        for worker in &self.receivers {
            worker.stop();
        }
        for worker in self.receivers {
            worker.finish();
        }
        let [up, down] = self.logs.map(|log| {
            let log = log.lock().unwrap();
            log.sum_up(log.packets.len())
        });
        CallReport { up, down, stolen: Steal::since_boot() - self.stolen_before }
    }

    /// The direction and sequence number of the call's packet in `frame`, however it is wrapped.
    pub fn packet_in(frame: &Frame) -> Option<(u8, usize)> {
        let start = frame.bytes.windows(MARK.len()).position(|window| window == MARK)?;
        parse(&frame.bytes[start..])
    }
}

fn parse(payload: &[u8]) -> Option<(u8, usize)> {
    let (&direction, rest) = payload.strip_prefix(MARK)?.split_first()?;
    Some((direction, u32::from_be_bytes(*rest.first_chunk()?) as usize))
}

fn send(
    socket: Arc<UdpSocket>,
    to: SocketAddr,
    direction: u8,
    limit: usize,
    log: &Arc<Mutex<PacketLog>>,
) -> Worker<()> {
    let log = log.clone();
    Worker::start(move |stop| {
        let mut due = Instant::now();
        for sequence in (0..limit).take_while(|_| !stop.requested()) {
            let mut payload = [MARK, &[direction], &(sequence as u32).to_be_bytes()].concat();
            payload.resize(PACKET_BYTES, 0);
            let sent = Instant::now();
            log.lock().unwrap().packets.push(Packet { sent, arrived: None, copies: 0 });
            // A packet that cannot be sent is lost like any other.
            socket.send_to(&payload, to).ok();
            // After a stall of this thread, keep the pace rather than catch up in a burst.
            due = if sent > due + INTERVAL / 2 { sent } else { due } + INTERVAL;
            sleep(due.saturating_duration_since(Instant::now()));
        }
    })
}

fn receive(socket: Arc<UdpSocket>, log: &Arc<Mutex<PacketLog>>) -> Worker<()> {
    let log = log.clone();
    socket.set_read_timeout(Some(TICK)).expect("a read timeout");
    Worker::start(move |stop| {
        let mut buffer = [0; PACKET_BYTES];
        loop {
            let Ok((length, source)) = socket.recv_from(&mut buffer) else {
                if stop.requested() {
                    return;
                }
                continue;
            };
            let mut log = log.lock().unwrap();
            log.sources.insert(source);
            if let Some(packet) = parse(&buffer[..length]).and_then(|(_, sequence)| log.packets.get_mut(sequence)) {
                packet.arrived.get_or_insert_with(Instant::now);
                packet.copies += 1;
            }
        }
    })
}

impl PacketLog {
    fn sum_up(&self, sent: usize) -> Stream {
        let packets = &self.packets[..sent];
        let missing: Vec<_> = (0..sent).filter(|&sequence| packets[sequence].arrived.is_none()).collect();
        // The first and last sending times stand in for arrivals, so that silence at either end is a gap too.
        let ends = [packets.first(), packets.last()].into_iter().flatten().map(|packet| packet.sent);
        let mut moments: Vec<_> = packets.iter().filter_map(|packet| packet.arrived).chain(ends).collect();
        moments.sort();
        Stream {
            sent,
            lost: missing.len(),
            duplicated: packets.iter().map(|packet| packet.copies.saturating_sub(1)).sum(),
            late: packets.iter().filter(|packet| packet.arrived.is_some_and(|at| at - packet.sent > LATE)).count(),
            longest_gap: moments.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default(),
            sources: self.sources.clone(),
            missing,
        }
    }
}

impl CallReport {
    /// Packets lost in both directions together.
    pub fn lost(&self) -> usize {
        self.up.lost + self.down.lost
    }

    pub fn duplicated(&self) -> usize {
        self.up.duplicated + self.down.duplicated
    }

    pub fn longest_gap(&self) -> Duration {
        self.up.longest_gap.max(self.down.longest_gap)
    }
}

impl fmt::Display for CallReport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:<16}{:>7}{:>7}{:>12}{:>7}{:>13}", "", "sent", "lost", "duplicated", "late", "longest gap")?;
        for (direction, stream) in [("to the client", &self.down), ("from the client", &self.up)] {
            let Stream { sent, lost, duplicated, late, longest_gap, .. } = stream;
            let gap = longest_gap.as_millis();
            write!(f, "\n{direction:<16}{sent:>7}{lost:>7}{duplicated:>12}{late:>7}{gap:>10} ms")?;
        }
        Ok(())
    }
}

mod misses;

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use baton_proto::{ClientPrefix, Ipv6Prefix};
use baton_schema::{Family, Mac, limits::SERVING_SET, overlay::flag, protocol};
use proptest::prelude::*;

use super::*;
use crate::{
    mutators::*,
    slowpath::frames::{errors, ip},
};

const HERE: NodeId = NodeId(1);
const THERE: NodeId = NodeId(2);
const PHONE: &str = "10.224.3.4:5000";
const SERVER: &str = "203.0.113.9:5001";
const PHONE_6: &str = "[fd00::4]:5000";
const SERVER_6: &str = "[2001:db8::9]:5001";

fn address(endpoint: &str) -> Ip {
    at(endpoint).ip().into()
}

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn udp(from: &str, to: &str, length: usize) -> Vec<u8> {
    let headers = address(from).family().header_bytes() + ip::UDP_BYTES;
    ip::build_udp(at(from), at(to), &(0..length - headers).map(|i| i as u8).collect::<Vec<_>>())
}

fn ack() -> Vec<u8> {
    errors::segment(at(PHONE), at(SERVER), |tcp| tcp.set_ack(true))
}

fn from_there(kind: u8, packet: Vec<u8>) -> OverlayPacket {
    OverlayPacket::to_node(kind, THERE, HERE, packet)
}

fn last_attempt(packet: OverlayPacket) -> OverlayPacket {
    OverlayPacket { header: packet.header.last_attempt(), ..packet }
}

#[derive(Default)]
struct FakeTables {
    owners: BTreeMap<Ip, Mac>,
    servers: BTreeMap<Mac, NodeId>,
    routes: Vec<NodeId>,
}

impl Lookups for FakeTables {
    fn owner_of(&self, address: Ip) -> Option<Mac> {
        self.owners.get(&address).copied()
    }

    fn servers_of(&self, client: Mac) -> [NodeId; SERVING_SET] {
        [self.servers.get(&client).copied().unwrap_or_default(), NodeId::NONE, NodeId::NONE]
    }

    fn nearest_gateway(&self, _: Family) -> Option<NodeId> {
        None
    }

    fn has_route(&self, node: NodeId) -> bool {
        self.routes.contains(&node)
    }
}

struct Harness {
    tables: FakeTables,
    exceptions: Exceptions,
    now: Instant,
    mtu: u16,
}

impl Harness {
    fn new() -> Self {
        Self { tables: FakeTables::default(), exceptions: Exceptions::new(0), now: Instant::default(), mtu: 1440 }
    }

    fn raise(&mut self, cause: Cause, packet: &OverlayPacket) -> Vec<Output> {
        self.raise_frame(cause, &packet.for_injection())
    }

    fn raise_frame(&mut self, cause: Cause, frame: &[u8]) -> Vec<Output> {
        let head = Exception {
            cause: cause as u8,
            wrapped: (cause != Cause::UnknownSource).into(),
            mtu: self.mtu,
            ..Exception::default()
        };
        self.step(|exceptions, context| exceptions.handle(context, &head, frame))
    }

    fn step(&mut self, step: impl FnOnce(&mut Exceptions, Context<'_>)) -> Vec<Output> {
        let clients =
            &ClientNetworks::new(ClientPrefix::default(), Ipv6Prefix::new("fd00::".parse().unwrap(), 64).ok());
        step(&mut self.exceptions, Context { now: self.now, node: HERE, clients, tables: &self.tables, mtu: self.mtu });
        self.exceptions.take_outputs()
    }

    fn wait(&mut self) -> Vec<Output> {
        self.now = self.exceptions.deadline();
        self.exceptions.handle_timer(self.now);
        self.exceptions.take_outputs()
    }
}

fn injected(outputs: Vec<Output>) -> Vec<OverlayPacket> {
    outputs
        .into_iter()
        .filter_map(|output| if let Output::Inject(packet) = output { Some(packet) } else { None })
        .collect()
}

#[test]
fn packets_wait_for_their_owner_and_leave_in_order() {
    let mut harness = Harness::new();
    let packets = [100, 200].map(|length| from_there(kind::TO_GATEWAY, udp(PHONE, SERVER, length)));
    let flow = FlowKey { client: address(PHONE), client_port: 5000, protocol: protocol::UDP, ..FlowKey::default() };
    for packet in &packets {
        assert_eq!(harness.raise(Cause::UnknownFlow, packet), [Output::UnknownFlow(flow)]);
    }
    harness.raise(Cause::UnknownFlow, &from_there(kind::TO_GATEWAY, udp("10.224.9.9:1", SERVER, 100)));
    harness.exceptions.release(flow.client);
    assert_eq!(injected(harness.exceptions.take_outputs()), packets.map(last_attempt));
    assert_eq!(harness.wait(), [Output::Dropped(Reason::HoldExpired)]);
    assert_eq!(harness.exceptions.deadline(), Instant::NEVER);
}

#[test]
fn one_client_cannot_fill_the_hold_nor_all_of_them_the_memory() {
    let mut harness = Harness::new();
    let mut admitted = |client: u8| {
        let packet = from_there(kind::TO_GATEWAY, udp(&format!("10.224.3.{client}:1"), SERVER, 1400));
        1400 * (0..1000).filter(|_| harness.raise(Cause::UnknownFlow, &packet).len() == 1).count()
    };
    let shares: Vec<_> = (1..20).map(&mut admitted).collect();
    assert!(shares[0] == shares[1] && (128 << 10..=hold::MAX_BYTES_PER_CLIENT).contains(&shares[0]), "{shares:?}");
    assert!(shares.iter().sum::<usize>() <= hold::MAX_BYTES);
}

#[test]
fn a_connection_without_an_owner_is_reset() {
    let mut harness = Harness::new();
    let reset = [OverlayPacket::to_client(HERE, errors::reset(Packet::parse(&ack()).unwrap()).unwrap())];
    assert_eq!(injected(harness.raise(Cause::UnknownFlow, &from_there(kind::TO_OWNER, ack()))), reset);

    let [Output::UnknownFlow(flow)] = harness.raise(Cause::UnknownFlow, &from_there(kind::TO_GATEWAY, ack()))[..]
    else {
        panic!()
    };
    harness.exceptions.reset(HERE, flow);
    harness.exceptions.release(flow.client);
    assert_eq!(injected(harness.exceptions.take_outputs()), reset);
}

#[test]
fn an_early_fragment_is_tried_at_growing_intervals_and_then_given_up() {
    let mut harness = Harness::new();
    let mut fragment = from_there(kind::FROM_UPLINK, ip::fragment_own(udp(SERVER_6, PHONE_6, 2000), 1, 1280).remove(1));
    let mut tries = Vec::new();
    while fragment.header.flags & flag::LAST_ATTEMPT == 0 {
        assert_eq!(harness.raise(Cause::EarlyFragmentFromUplink, &fragment), []);
        fragment = injected(harness.wait()).remove(0);
        tries.push(harness.now.as_nanos() / 1_000_000);
    }
    assert_eq!(tries, [2, 12, 62, 312, 1312]);
}

#[test]
fn an_oversize_packet_is_split_or_answered_as_its_sender_needs() {
    let mut free = udp(PHONE, SERVER, 1500);
    ip::allow_fragments(&mut free, 1);
    for (packet, kinds) in [
        (from_there(kind::TO_GATEWAY, free), &[kind::FRAGMENT, kind::FRAGMENT][..]),
        (from_there(kind::TO_GATEWAY, udp(PHONE, SERVER, 1500)), &[kind::TO_CLIENT, kind::FRAGMENT, kind::FRAGMENT]),
        (from_there(kind::TO_GATEWAY, udp(PHONE, "203.0.113.9:443", 1500)), &[kind::TO_CLIENT]),
        (from_there(kind::TO_CLIENT, udp("203.0.113.9:443", PHONE, 1500)), &[kind::TO_OWNER]),
        (
            from_there(kind::TO_GATEWAY, udp(PHONE_6, SERVER_6, 1281)),
            &[kind::TO_CLIENT, kind::FRAGMENT, kind::FRAGMENT],
        ),
        (from_there(kind::TO_GATEWAY, udp(PHONE_6, "[2001:db8::9]:443", 1280)), &[kind::FRAGMENT, kind::FRAGMENT]),
        (from_there(kind::TO_CLIENT, udp("[2001:db8::9]:443", PHONE_6, 1281)), &[kind::TO_OWNER]),
    ] {
        let sent = injected(Harness { mtu: 1216, ..Harness::new() }.raise(Cause::Oversize, &packet));
        assert_eq!(sent.iter().map(|packet| packet.header.kind).collect::<Vec<_>>(), kinds);
    }
}

#[test]
fn an_ipv6_packet_is_never_fragmented_for_the_uplink() {
    let sent = injected(
        Harness::new().raise(Cause::OversizeForUplink, &from_there(kind::TO_GATEWAY, udp(PHONE_6, SERVER_6, 1500))),
    );
    let [error] = &sent[..] else { panic!("{sent:?}") };
    let error = Packet::parse(&error.payload).unwrap();
    assert_eq!((error.source(), error.destination()), (address("[fd00::1]:0"), address(PHONE_6)));
    assert_eq!((error.payload()[0], &error.payload()[4..8]), (2, &1440u32.to_be_bytes()[..]));
}

#[test]
fn a_clients_addresses_share_its_room() {
    let mut harness = Harness::new();
    harness.tables.owners = [PHONE, PHONE_6].map(|it| (address(it), Mac([2; 6]))).into();
    let packet = from_there(kind::TO_GATEWAY, udp(PHONE, SERVER, 1400));
    while harness.raise(Cause::UnknownFlow, &packet).len() == 1 {}
    let refused = harness.raise(Cause::UnknownFlow, &from_there(kind::TO_GATEWAY, udp(PHONE_6, SERVER_6, 1400)));
    assert_eq!(refused.last(), Some(&Output::Dropped(Reason::HoldFull)));
}

#[test]
fn a_multicast_of_any_size_reaches_the_other_controller_and_not_its_programs() {
    for length in [60, 4000] {
        let (mut harness, message) = (Harness::new(), vec![7; length]);
        let sent =
            harness.step(|exceptions, context| exceptions.send_multicast(context, &[THERE].into(), &message).unwrap());
        let joined: Vec<_> =
            injected(sent).iter().flat_map(|fragment| harness.raise(Cause::OverlayFragment, fragment)).collect();
        assert_eq!(joined, [Output::Multicast(HERE, message)]);
    }
}

#[test]
fn errors_are_limited_by_client_and_by_second() {
    let mut harness = Harness::new();
    let errors = |harness: &mut Harness, from| {
        let packet = from_there(kind::TO_GATEWAY, udp(from, SERVER, 100));
        (0..100).flat_map(|_| injected(harness.raise(Cause::TimeExceeded, &packet))).count() as u32
    };
    assert_eq!(
        [PHONE, PHONE, "10.224.9.9:1"].map(|from| errors(&mut harness, from)),
        [icmp::ERRORS_PER_CLIENT, 0, icmp::ERRORS_PER_CLIENT]
    );
    harness.now = harness.now + Duration::from_secs(1);
    assert_eq!(errors(&mut harness, PHONE), icmp::ERRORS_PER_CLIENT);
}

#[test]
fn every_packet_that_lost_a_fragment_is_counted_and_forgotten() {
    let (mut harness, count) = (Harness::new(), 3 * splitter::MAX_REASSEMBLIES);
    for _ in 0..count {
        let last =
            injected(harness.raise(Cause::Oversize, &from_there(kind::TO_GATEWAY, udp(PHONE, SERVER, 1500)))).pop();
        assert_eq!(harness.raise(Cause::OverlayFragment, &last.unwrap()), []);
    }
    assert_eq!(harness.wait().iter().filter(|it| **it == Output::Dropped(Reason::OrphanFragment)).count(), count);
    assert_eq!(harness.exceptions.deadline(), Instant::NEVER);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn fragments_rejoin_in_any_order_even_if_split_twice(length in 1441..9000usize, mtu in 300..1440u16, turn: usize) {
        let (mut harness, whole) = (Harness::new(), from_there(kind::TO_OWNER, udp(PHONE, SERVER, length)));
        let large = injected(harness.raise(Cause::Oversize, &whole)).split_off(1);
        harness.mtu = mtu;
        let mut fragments: Vec<_> = large.iter().flat_map(|fragment| injected(harness.raise(Cause::Oversize, fragment))).collect();
        prop_assert!(fragments.iter().all(|fragment| fragment.payload.len() <= mtu.into()));
        let count = fragments.len();
        fragments.rotate_left(turn % count);
        fragments.insert(1, fragments[0].clone());
        let joined: Vec<_> = fragments.iter().flat_map(|fragment| injected(harness.raise(Cause::OverlayFragment, fragment))).collect();
        prop_assert_eq!(joined, [whole]);
    }

    #[test]
    fn a_damaged_exception_leaves_nothing_behind(
        cause in 4..=13u8, which in 0..4usize, mtu in 0..1500u16, edits in edits()
    ) {
        let fragment = [&[1, kind::TO_CLIENT, 0, 0, 0, 4, 0, 8, 0, 0, 0, 1][..], b"data"].concat();
        let valid = [
            from_there(kind::TO_GATEWAY, ack()),
            from_there(kind::TO_CLIENT, udp(SERVER, PHONE, 40)),
            from_there(kind::FRAGMENT, fragment),
            from_there(kind::FROM_CLIENT, udp(PHONE_6, SERVER_6, 60)),
        ];
        let frame = valid[which].for_injection();
        let (outer, inner) = frame.split_at(frame.len() - valid[which].payload.len());
        let mut harness = Harness { mtu, ..Harness::new() };
        harness.raise_frame(Cause::from_number(cause).unwrap(), &[outer, &mutate(inner, &edits)].concat());
        harness.wait();
        prop_assert_eq!(harness.exceptions.deadline(), Instant::NEVER);
    }
}

use super::*;

const MAC: Mac = Mac([2, 0, 0, 0, 0, 7]);
const NEIGHBOUR: &str = "[fd00::5]:5000";

fn frame(source: Mac, payload: &[u8]) -> Vec<u8> {
    Ethernet { destination: Mac([2; 6]), source, protocol: ip::ethertype(Family::V6), payload }.build()
}

fn from_client(packet: Vec<u8>) -> OverlayPacket {
    OverlayPacket::to_node(kind::FROM_CLIENT, HERE, NodeId::NONE, packet)
}

impl Harness {
    fn learn(&mut self, change: impl FnOnce(&mut FakeTables)) -> Vec<Output> {
        change(&mut self.tables);
        self.step(|exceptions, context| exceptions.handle_tables(context, true))
    }
}

#[test]
fn a_first_packet_goes_on_only_for_the_client_that_got_its_address() {
    let (mut harness, packet) = (Harness::new(), udp(PHONE_6, SERVER_6, 100));
    for (mac, packet) in [(MAC, &packet), (Mac([4; 6]), &packet), (MAC, &udp(NEIGHBOUR, SERVER_6, 100))] {
        assert_eq!(harness.raise_frame(Cause::UnknownSource, &frame(mac, packet)), []);
    }
    assert_eq!(harness.learn(|_| ()), []);
    let outputs = harness.learn(|tables| tables.owners.extend([(address(PHONE_6), MAC)]));
    assert_eq!(outputs, [Output::Inject(from_client(packet)), Output::Dropped(Reason::SpoofedSource)]);
    assert_eq!(harness.wait(), [Output::Dropped(Reason::HoldExpired)]);
}

#[test]
fn a_packet_that_the_tables_have_overtaken_does_not_wait_for_their_next_change() {
    let (mut harness, packet) = (Harness::new(), udp(PHONE_6, SERVER_6, 100));
    harness.tables.owners.insert(address(PHONE_6), MAC);
    harness.raise_frame(Cause::UnknownSource, &frame(MAC, &packet));
    assert_eq!(
        injected(harness.step(|exceptions, context| exceptions.handle_tables(context, false))),
        [from_client(packet)]
    );

    harness.tables.routes.push(THERE);
    let ping = OverlayPacket::to_node(kind::PING, HERE, THERE, b"no IP".to_vec());
    assert_eq!(harness.raise(Cause::Miss, &ping), [Output::Inject(last_attempt(ping))]);
}

#[test]
fn a_flood_of_new_addresses_leaves_room_for_others() {
    let mut harness = Harness::new();
    for host in 2..2000 {
        harness.raise_frame(Cause::UnknownSource, &frame(MAC, &udp(&format!("[fd00::{host}]:1"), SERVER_6, 1400)));
    }
    assert_eq!(harness.raise(Cause::UnknownFlow, &from_there(kind::TO_GATEWAY, udp(PHONE, SERVER, 1400))).len(), 1);
}

#[test]
fn a_miss_waits_for_its_client_and_then_for_the_route_to_its_node() {
    let (mut harness, packet) = (Harness::new(), from_client(udp(PHONE_6, NEIGHBOUR, 100)));
    assert_eq!(harness.raise(Cause::Miss, &packet), [Output::Miss(Missing::Client(address(NEIGHBOUR)))]);
    assert_eq!(harness.learn(|tables| tables.owners.extend([(address(NEIGHBOUR), MAC)])), []);
    assert_eq!(harness.learn(|tables| tables.servers.extend([(MAC, THERE)])), [Output::Miss(Missing::Route(THERE))]);
    assert_eq!(harness.learn(|tables| tables.routes.push(THERE)), [Output::Inject(last_attempt(packet))]);
    assert_eq!(harness.exceptions.deadline(), Instant::NEVER);
}

#[test]
fn a_client_whose_node_is_lost_is_searched_for_too_and_its_packet_given_up_in_time() {
    let (mut harness, packet) =
        (Harness::new(), OverlayPacket::to_node(kind::TO_CLIENT, HERE, THERE, udp(SERVER, PHONE, 100)));
    assert_eq!(
        harness.raise(Cause::Miss, &packet),
        [Missing::Route(THERE), Missing::Client(address(PHONE))].map(Output::Miss)
    );
    assert_eq!(harness.wait(), [Output::Dropped(Reason::HoldExpired)]);
}

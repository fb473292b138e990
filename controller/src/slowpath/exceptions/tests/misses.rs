use super::*;
use crate::slowpath::frames::Ethernet;

const MAC: Mac = Mac([2, 0, 0, 0, 0, 7]);
const NEIGHBOUR: &str = "[fd00::5]:5000";

fn frame(source: Mac, payload: &[u8]) -> Vec<u8> {
    Ethernet { destination: Mac([2; 6]), source, protocol: ip::ethertype(Family::V6), payload }.build()
}

fn from_client(packet: Vec<u8>) -> Parcel {
    Parcel::to_node(kind::FROM_CLIENT, HERE, NodeId::NONE, packet)
}

impl Bench {
    fn learn(&mut self, change: impl FnOnce(&mut Known)) -> Vec<Output> {
        change(&mut self.known);
        self.step(|path, context| path.handle_tables(context, true))
    }
}

#[test]
fn a_first_packet_goes_on_only_for_the_client_that_got_its_address() {
    let (mut bench, packet) = (Bench::new(), udp(PHONE_6, SERVER_6, 100));
    for (mac, packet) in [(MAC, &packet), (Mac([4; 6]), &packet), (MAC, &udp(NEIGHBOUR, SERVER_6, 100))] {
        assert_eq!(bench.raise_frame(Cause::UnknownSource, &frame(mac, packet)), []);
    }
    assert_eq!(bench.learn(|_| ()), []);
    let outputs = bench.learn(|known| known.owners.extend([(address(PHONE_6), MAC)]));
    assert_eq!(outputs, [Output::Inject(from_client(packet)), Output::Dropped(Reason::SpoofedSource)]);
    assert_eq!(bench.wait(), [Output::Dropped(Reason::HoldExpired)]);
}

#[test]
fn a_packet_that_the_tables_have_overtaken_does_not_wait_for_their_next_change() {
    let (mut bench, packet) = (Bench::new(), udp(PHONE_6, SERVER_6, 100));
    bench.known.owners.insert(address(PHONE_6), MAC);
    bench.raise_frame(Cause::UnknownSource, &frame(MAC, &packet));
    assert_eq!(injected(bench.step(|path, context| path.handle_tables(context, false))), [from_client(packet)]);

    bench.known.routes.push(THERE);
    let ping = Parcel::to_node(kind::PING, HERE, THERE, b"no IP".to_vec());
    assert_eq!(bench.raise(Cause::Miss, &ping), [Output::Inject(ping.replayed())]);
}

#[test]
fn a_flood_of_new_addresses_leaves_room_for_others() {
    let mut bench = Bench::new();
    for host in 2..2000 {
        bench.raise_frame(Cause::UnknownSource, &frame(MAC, &udp(&format!("[fd00::{host}]:1"), SERVER_6, 1400)));
    }
    assert_eq!(bench.raise(Cause::UnknownFlow, &parcel(kind::TO_GATEWAY, udp(PHONE, SERVER, 1400))).len(), 1);
}

#[test]
fn a_miss_waits_for_its_client_and_then_for_the_route_to_its_node() {
    let (mut bench, packet) = (Bench::new(), from_client(udp(PHONE_6, NEIGHBOUR, 100)));
    assert_eq!(bench.raise(Cause::Miss, &packet), [Output::Miss(Missing::Client(address(NEIGHBOUR)))]);
    assert_eq!(bench.learn(|known| known.owners.extend([(address(NEIGHBOUR), MAC)])), []);
    assert_eq!(bench.learn(|known| known.servers.extend([(MAC, THERE)])), [Output::Miss(Missing::Route(THERE))]);
    assert_eq!(bench.learn(|known| known.routes.push(THERE)), [Output::Inject(packet.replayed())]);
    assert_eq!(bench.path.deadline(), Instant::NEVER);
}

#[test]
fn a_client_whose_node_is_lost_is_sought_too_and_its_packet_given_up_in_time() {
    let (mut bench, packet) = (Bench::new(), Parcel::to_node(kind::TO_CLIENT, HERE, THERE, udp(SERVER, PHONE, 100)));
    assert_eq!(
        bench.raise(Cause::Miss, &packet),
        [Missing::Route(THERE), Missing::Client(address(PHONE))].map(Output::Miss)
    );
    assert_eq!(bench.wait(), [Output::Dropped(Reason::HoldExpired)]);
}

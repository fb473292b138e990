//! Addresses, names and communities on one node's directory.

use baton_schema::{Ip, Mac, NodeId, Reason};

use super::{
    communities::{Communities, MdnsRelay, Multicast},
    directory::Directory,
    names::Names,
};
use crate::{
    Action, Community, Config, Instant, Keys, PortId, Why,
    api::time::seconds,
    context::{Context, Env, Writer},
    wire::ClientRecord,
};

const HERE: NodeId = NodeId(1);
const THERE: NodeId = NodeId(2);
const OPEN: PortId = PortId(1);
const STAFF: PortId = PortId(2);

struct Fixture {
    cx: Context,
    env: Writer<Env>,
    directory: Directory,
    communities: Communities,
    names: Names,
    mdns: MdnsRelay,
}

fn mac(client: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, client])
}

fn address(client: u8) -> Ip {
    Ip::v4([10, 224, 1, client])
}

fn community_id(name: &str) -> u32 {
    name.parse::<Community>().unwrap().id()
}

impl Fixture {
    fn new() -> Self {
        let config = Config::new("here", Keys { mesh_id: [0; 16], signing: [0; 32], also_accepted: Vec::new() });
        let (cx, writers) = Context::new(Instant::default(), HERE, config, [0; 32]);
        let mut node = Self {
            cx,
            env: writers.env,
            directory: Directory::new(writers.clients, writers.addresses),
            communities: Communities::default(),
            names: Names::default(),
            mdns: MdnsRelay::default(),
        };
        node.admit(STAFF, None, "staff");
        node
    }

    fn settle(&mut self) {
        while let Some(mac) = self.directory.pop_changed() {
            self.communities.on_record(&mut self.cx, &mut self.directory, mac);
            self.names.on_record(&mut self.cx, &mut self.directory, mac);
        }
    }

    fn wait(&mut self, count: u64) {
        self.env.get(&mut self.cx).now = self.cx.now + seconds(count);
    }

    fn admit(&mut self, port: PortId, client: Option<u8>, to: &str) {
        self.directory.admit(&mut self.cx, port, client.map(mac), to.parse().ok());
        self.settle();
    }

    /// Another node has changed the client's record.
    fn learn(&mut self, client: u8, change: impl FnOnce(&mut ClientRecord)) {
        let mut record = self.directory.get(mac(client)).cloned().unwrap_or_default();
        change(&mut record);
        let expires = self.cx.now + seconds(600);
        self.directory.learn(&mut self.cx, mac(client), Some((record, expires)));
        self.settle();
    }

    fn join(&mut self, client: u8, port: PortId, name: &str) {
        self.directory.deliver_on(&mut self.cx, mac(client), port);
        assert!(self.directory.grant_lease(&mut self.cx, mac(client), address(client), Some(name.to_owned().into())));
        self.directory.take_over(&mut self.cx, mac(client), Why::SHOWED_UP);
        self.settle();
    }

    /// The client that `asker` gets for a label.
    fn resolve(&self, asker: u8, label: &str) -> Option<u8> {
        Some(self.names.resolve(&self.directory, address(asker), label)?.addresses[0].0[15])
    }

    fn name(&self, asker: u8, client: u8) -> Option<String> {
        Some(self.names.resolve_address(&self.directory, address(asker), address(client))?.label)
    }

    /// As the mesh is told it, which must be what the dataplane is told.
    fn community(&self, client: u8) -> String {
        let community = self.directory.get(mac(client)).unwrap().community.as_ref();
        assert_eq!(self.cx.tables.clients.get(&mac(client)).unwrap().community, Community::id_of(community));
        community.map(Community::to_string).unwrap_or_default()
    }

    /// As the directory has it, which must be what the dataplane is told.
    fn holder(&self, address: Ip) -> Option<Mac> {
        assert_eq!(self.cx.tables.addresses.get(&address), self.directory.holder(address));
        self.directory.holder(address)
    }

    /// The nodes and the clients that get a client's multicast DNS, or why it is dropped.
    fn multicast(&mut self, client: u8, port: PortId) -> Result<(Vec<NodeId>, Vec<Mac>), Reason> {
        let multicast = Multicast::from_client(&self.cx, &self.directory, port, mac(client), b"query");
        self.mdns.relay(&mut self.cx, &self.directory, &self.communities, multicast.ok_or(Reason::NotForGateway)?);
        let (mut nodes, mut clients) = (Vec::new(), Vec::new());
        for action in self.cx.take_actions() {
            match action {
                Action::RelayMulticast { to, .. } => nodes.extend(to),
                Action::DeliverMulticast { to, .. } => clients.extend(to.into_iter().map(|(_, mac)| mac)),
                Action::Dropped(reason) => return Err(reason),
                other => panic!("unexpected {other:?}"),
            }
        }
        Ok((nodes, clients))
    }
}

#[test]
fn an_address_passes_down_its_claimants_as_each_gives_it_up() {
    let (mut node, wanted) = (Fixture::new(), address(7));
    node.learn(1, |record| (record.ipv4, record.is_node) = (Some(wanted), true));
    node.learn(3, |record| record.ipv4 = Some(wanted));
    node.learn(2, |record| record.ipv4 = Some(wanted));
    node.learn(4, |record| (record.ipv4, record.leased) = (Some(wanted), true));
    assert_eq!(node.directory.conflicts(mac(2)), [1, 2, 3].map(|loser| (mac(4), mac(loser))));
    // A lease, then addresses set by hand in the order of their MACs, then a node's host.
    for client in [4, 2, 3, 1] {
        assert_eq!((node.holder(wanted), node.directory.ipv4(mac(client))), (Some(mac(client)), Some(wanted)));
        node.learn(client, |record| record.ipv4 = None);
    }
    assert_eq!(node.holder(wanted), None);
}

#[test]
fn standbys_leave_with_their_leader_and_members_that_deliver_succeed_it() {
    let mut node = Fixture::new();
    node.join(1, OPEN, "phone");
    node.directory.add_standby(&mut node.cx, mac(1), THERE);
    node.directory.leave(&mut node.cx, mac(1));
    assert_eq!(node.directory.leader(mac(1)), None);

    node.learn(1, |record| record.servers[0] = THERE);
    node.directory.join_as_leader(&mut node.cx, mac(1), Why::HEARD_BETTER, |_| true);
    node.directory.leave(&mut node.cx, mac(1));
    assert_eq!(node.directory.leader(mac(1)), Some(THERE));
}

#[test]
fn a_name_stays_with_its_first_holder_while_that_is_here() {
    let mut node = Fixture::new();
    node.join(9, OPEN, "Ann's Phone.lan");
    node.join(1, OPEN, "ann-s-phone");
    node.join(2, OPEN, "ann-s-phone-000001");
    assert_eq!(["ann-s-phone", "ann-s-phone-000001"].map(|label| node.resolve(2, label)), [Some(9), Some(1)]);
    assert_eq!([9, 1].map(|client| node.name(2, client).unwrap()), ["ann-s-phone", "ann-s-phone-000001"]);

    node.directory.leave(&mut node.cx, mac(9));
    node.settle();
    assert_eq!(node.resolve(2, "ann-s-phone"), Some(1));
    node.join(9, OPEN, "Ann's Phone.lan");
    assert_eq!(node.resolve(2, "ann-s-phone"), Some(9));
    node.learn(1, |record| record.is_node = true);
    assert_eq!(node.resolve(2, "ann-s-phone"), Some(1));
}

#[test]
fn each_community_has_its_own_names_and_all_know_the_nodes() {
    let mut node = Fixture::new();
    for (client, port, name) in [(1, OPEN, "printer"), (2, STAFF, "printer"), (3, STAFF, "safe"), (4, OPEN, "roof")] {
        node.join(client, port, name);
    }
    node.learn(4, |record| record.is_node = true);
    let seen_by = |asker| ["printer", "safe", "safe-000003", "roof"].map(|label| node.resolve(asker, label));
    assert_eq!(seen_by(1), [Some(1), None, None, Some(4)]);
    assert_eq!(seen_by(3), [Some(2), Some(3), Some(3), Some(4)]);
    assert_eq!((node.name(1, 3), node.name(4, 3)), (None, Some("safe".into())));
}

#[test]
fn membership_is_what_the_client_proves_where_it_is_now() {
    let mut node = Fixture::new();
    node.join(1, STAFF, "laptop");
    assert_eq!(node.community(1), "staff");
    node.admit(STAFF, Some(1), "Family");
    assert_eq!(node.community(1), "family");
    let members: Vec<_> = node.communities.members(&node.directory, community_id("family")).collect();
    assert_eq!(members, [(mac(1), HERE)]);

    // Someone with its MAC, on another port of the same node.
    node.directory.deliver_on(&mut node.cx, mac(1), OPEN);
    node.settle();
    assert_eq!(node.community(1), "");

    node.wait(61);
    node.directory.expire_admissions(node.cx.now);
    node.join(1, STAFF, "laptop");
    assert_eq!(node.community(1), "staff");
    node.admit(STAFF, None, "");
    assert_eq!(node.community(1), "");
}

#[test]
fn multicast_dns_goes_to_the_other_members_and_their_nodes() {
    let mut node = Fixture::new();
    for (client, port) in [(1, STAFF), (2, STAFF), (3, OPEN)] {
        node.join(client, port, "device");
    }
    node.learn(4, |record| (record.servers[0], record.community) = (THERE, "staff".parse().ok()));
    node.learn(5, |record| (record.servers[0], record.community) = (NodeId(5), "family".parse().ok()));
    assert_eq!(node.multicast(1, STAFF), Ok((vec![THERE], vec![mac(2)])));
    // A client in no community, a member's MAC on another interface, and a member that is only overheard.
    for (client, port) in [(3, OPEN), (1, OPEN), (4, STAFF)] {
        assert_eq!(node.multicast(client, port), Err(Reason::NotForGateway));
    }
}

#[test]
fn a_node_that_relayed_multicast_dns_gets_the_answers_for_two_minutes_without_a_search() {
    let (mut node, staff) = (Fixture::new(), community_id("staff"));
    node.join(1, STAFF, "printer");
    node.mdns.note_peer(node.cx.now, staff, THERE);
    node.wait(119);
    assert_eq!(node.multicast(1, STAFF), Ok((vec![THERE], vec![])));
    node.wait(1);
    assert_eq!(node.multicast(1, STAFF), Ok((vec![], vec![])));

    let searches = [0, 4, 5].map(|second| node.mdns.should_search(node.cx.now + seconds(second), staff));
    assert_eq!(searches, [true, false, true]);
}

#[test]
fn a_member_that_floods_multicast_dns_does_not_silence_another() {
    let mut node = Fixture::new();
    node.join(1, STAFF, "noisy");
    node.join(2, STAFF, "quiet");
    // Each packet costs one for its turn among the nodes, and one for the copy to the other member.
    assert_eq!((0..600).filter(|_| node.multicast(1, STAFF).is_ok()).count(), 500);
    assert_eq!(node.multicast(2, STAFF), Ok((vec![], vec![mac(1)])));
}

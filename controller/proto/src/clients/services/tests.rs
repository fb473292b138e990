use baton_schema::NodeId;
use proptest::prelude::*;

use baton_schema::Ip;

use super::*;
use crate::{
    Config, Instant, Keys, PortId,
    api::time::seconds,
    context::{Env, Writer},
};

const HERE: NodeId = NodeId(1);
const OPEN: PortId = PortId(1);
const STAFF: PortId = PortId(2);

struct Bench {
    cx: Context,
    env: Writer<Env>,
    directory: Directory,
    services: Services,
}

fn mac(client: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, client])
}

fn address(client: u8) -> Ip {
    Ip::v4([10, 224, 1, client])
}

impl Bench {
    fn new() -> Self {
        let config = Config::new("here", Keys { mesh_id: [0; 16], signing: [0; 32], also_accepted: Vec::new() });
        let (cx, writers) = Context::new(Instant::default(), HERE, config, [0; 32]);
        let mut bench = Self {
            cx,
            env: writers.env,
            directory: Directory::new(writers.clients, writers.addresses),
            services: Services::default(),
        };
        bench.admit(STAFF, None, "staff");
        bench
    }

    fn settle(&mut self) {
        while let Some(mac) = self.directory.pop_changed().or_else(|| self.cx.admissions.disputed.pop_first()) {
            self.services.on_record(&mut self.cx, &mut self.directory, mac);
        }
    }

    fn admit(&mut self, port: PortId, client: Option<u8>, to: &str) {
        Services::admit(&mut self.cx, &mut self.directory, port, client.map(mac), to.parse().ok());
        self.settle();
    }

    fn edit(&mut self, client: u8, edit: impl FnOnce(&mut ClientRecord)) {
        self.directory.edit(&mut self.cx, mac(client), Some(seconds(600)), edit);
        self.settle();
    }

    fn join(&mut self, client: u8, port: PortId, name: &str) {
        self.directory.deliver_on(&mut self.cx, mac(client), port);
        self.edit(client, |record| {
            record.associate(HERE);
            (record.ipv4, record.host_name) = (Some(address(client)), Some(name.to_owned().into()));
        });
    }

    /// The client that `asker` gets for a label.
    fn resolve(&self, asker: u8, label: &str) -> Option<u8> {
        Some(self.services.resolve(&self.cx, &self.directory, address(asker), label)?.addresses[0].0[15])
    }

    fn name(&self, asker: u8, client: u8) -> Option<String> {
        Some(self.services.resolve_address(&self.cx, &self.directory, address(asker), address(client))?.label)
    }

    /// As the mesh is told it, which must be what the dataplane is told.
    fn community(&self, client: u8) -> String {
        let community = self.directory.get(mac(client)).unwrap().community.as_ref();
        assert_eq!(self.cx.tables.clients.get(&mac(client)).unwrap().community, Community::id_of(community));
        community.map(Community::to_string).unwrap_or_default()
    }
}

#[test]
fn a_name_stays_with_its_first_holder_while_that_is_here() {
    let mut bench = Bench::new();
    bench.join(9, OPEN, "Ann's Phone.lan");
    bench.join(1, OPEN, "ann-s-phone");
    bench.join(2, OPEN, "ann-s-phone-000001");
    assert_eq!(["ann-s-phone", "ann-s-phone-000001"].map(|label| bench.resolve(2, label)), [Some(9), Some(1)]);
    assert_eq!([9, 1].map(|client| bench.name(2, client).unwrap()), ["ann-s-phone", "ann-s-phone-000001"]);

    bench.edit(9, |record| record.set_members([]));
    assert_eq!(bench.resolve(2, "ann-s-phone"), Some(1));
    bench.join(9, OPEN, "Ann's Phone.lan");
    assert_eq!(bench.resolve(2, "ann-s-phone"), Some(9));
    bench.edit(1, |record| record.is_node = true);
    assert_eq!(bench.resolve(2, "ann-s-phone"), Some(1));
}

#[test]
fn each_community_has_its_own_names_and_all_know_the_nodes() {
    let mut bench = Bench::new();
    for (client, port, name) in [(1, OPEN, "printer"), (2, STAFF, "printer"), (3, STAFF, "safe"), (4, OPEN, "roof")] {
        bench.join(client, port, name);
    }
    bench.edit(4, |record| record.is_node = true);
    let seen_by = |asker| ["printer", "safe", "safe-000003", "roof"].map(|label| bench.resolve(asker, label));
    assert_eq!(seen_by(1), [Some(1), None, None, Some(4)]);
    assert_eq!(seen_by(3), [Some(2), Some(3), Some(3), Some(4)]);
    assert_eq!((bench.name(1, 3), bench.name(4, 3)), (None, Some("safe".into())));
}

#[test]
fn membership_is_what_the_client_proves_where_it_is_now() {
    let mut bench = Bench::new();
    bench.join(1, STAFF, "laptop");
    assert_eq!(bench.community(1), "staff");
    bench.admit(STAFF, Some(1), "Family");
    assert_eq!(bench.community(1), "family");
    assert_eq!(bench.services.members(&bench.directory, "family".parse::<Community>().unwrap().id()), [(mac(1), HERE)]);

    // Someone with its MAC, on another port of the same node.
    bench.directory.deliver_on(&mut bench.cx, mac(1), OPEN);
    bench.settle();
    assert_eq!(bench.community(1), "");

    bench.env.get(&mut bench.cx).now = bench.cx.now + seconds(61);
    Services::forget_stations(&mut bench.cx, &bench.directory);
    bench.join(1, STAFF, "laptop");
    assert_eq!(bench.community(1), "staff");
    bench.admit(STAFF, None, "");
    assert_eq!(bench.community(1), "");
}

proptest! {
    #[test]
    fn any_host_name_gives_a_label_that_dns_allows_or_none(name: String) {
        if let Some(label) = (ClientRecord { host_name: Some(name.into()), ..ClientRecord::default() }).label() {
            prop_assert!((1..=56).contains(&label.len()) && !label.starts_with('-') && !label.ends_with('-'));
            prop_assert!(label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')));
        }
    }
}

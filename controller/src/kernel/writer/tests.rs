//! Retries and audits, on maps that are small and can be made to fail.

use std::{collections::BTreeMap, time::Duration};

use baton_proto::Instant;
use baton_schema::{FlowKey, Ip};
use proptest::{collection::vec, prelude::*};

use super::{
    audit::{self, Audit},
    retry::{MAX_BACKOFF, Retrier},
    store::{Cursor, Key, Map, Store},
};
use crate::{
    kernel::{
        entry::{Full, Update},
        scan::BATCH_ENTRIES,
    },
    mutators::seeded,
};

/// Longer than any audit of these tests takes, once it has begun.
const AUDIT_BOUND: Duration = audit::INTERVAL.saturating_add(Duration::from_secs(1));

fn client(number: u16) -> Ip {
    let [high, low] = number.to_be_bytes();
    Ip::v4([10, 0, high, low])
}

fn address(number: u16) -> Key {
    Key::Address(client(number))
}

fn home(number: u16) -> Key {
    Key::Home(client(number))
}

fn redirect(number: u16, client_port: u16) -> Key {
    Key::Redirect(FlowKey { client: client(number), remote: client(9), client_port, ..FlowKey::default() })
}

#[derive(Default)]
struct FakeStore {
    wanted: BTreeMap<Key, u8>,
    stored: BTreeMap<Key, u8>,
    /// Of each map.
    capacity: usize,
    /// A map for which the kernel has no memory.
    failing: Option<Map>,
    syncs: usize,
}

impl Store for FakeStore {
    fn sync(&mut self, key: Key) -> Result<Update, Full> {
        self.syncs += 1;
        let (new, old) = (self.wanted.get(&key).copied(), self.stored.get(&key).copied());
        let is_full = || self.stored.keys().filter(|other| other.map() == key.map()).count() >= self.capacity;
        match new {
            _ if new == old => Ok(Update::None),
            Some(_) if self.failing == Some(key.map()) || old.is_none() && is_full() => Err(Full),
            Some(value) => {
                self.stored.insert(key, value);
                Ok(Update::Written)
            }
            None => {
                self.stored.remove(&key);
                Ok(Update::Removed)
            }
        }
    }

    fn withdraw_home(&mut self, client: Ip) {
        self.stored.remove(&Key::Home(client));
    }

    fn is_wanted(&self, key: Key) -> bool {
        self.wanted.contains_key(&key)
    }

    fn wanted_keys(&self, map: Map) -> Vec<Key> {
        self.wanted.keys().copied().filter(|key| key.map() == map).collect()
    }

    /// Like the kernel's, a cursor stays valid when entries go: it is the number in an address.
    fn stored_keys(&self, map: Map, start: Cursor) -> (Vec<Key>, Cursor) {
        let place =
            |key: &Key| if let Key::Address(Ip([.., a, b])) = *key { u32::from_be_bytes([0, 0, a, b]) } else { 0 };
        let mut keys = self.stored.keys().copied().filter(|key| key.map() == map && Some(place(key)) >= start);
        (keys.by_ref().take(BATCH_ENTRIES).collect(), keys.next().as_ref().map(place))
    }
}

#[derive(Default)]
struct Rig {
    now: Instant,
    store: FakeStore,
    retrier: Retrier,
    audit: Audit,
}

impl Rig {
    fn with_capacity(capacity: usize) -> Self {
        Self { store: FakeStore { capacity, ..FakeStore::default() }, ..Self::default() }
    }

    /// Changes the wanted tables, and returns the keys that were refused.
    fn change(&mut self, changes: impl IntoIterator<Item = (Key, Option<u8>)>) -> Vec<Key> {
        let mut keys = Vec::new();
        for (key, value) in changes {
            match value {
                Some(value) => self.store.wanted.insert(key, value),
                None => self.store.wanted.remove(&key),
            };
            keys.push(key);
        }
        self.retrier.write(self.now, &mut self.store, keys).refused
    }

    fn add(&mut self, keys: impl IntoIterator<Item = Key>) -> Vec<Key> {
        self.change(keys.into_iter().map(|key| (key, Some(1))))
    }

    /// Returns the most entries that one turn has touched.
    fn run_for(&mut self, time: Duration) -> usize {
        let (end, mut most) = (self.now + time, 0);
        while let next = self.retrier.deadline().min(self.audit.deadline())
            && next <= end
        {
            let before = self.store.syncs;
            self.now = next;
            self.retrier.on_timer(next, &mut self.store);
            self.audit.on_timer(next, &mut self.store, &mut self.retrier);
            most = most.max(self.store.syncs - before);
        }
        self.now = end;
        most
    }

    fn has(&self, key: Key) -> bool {
        self.store.stored.contains_key(&key)
    }

    #[track_caller]
    fn assert_settled(&self) {
        assert_eq!(self.store.stored, self.store.wanted);
        assert_eq!((self.retrier.dirty_count(), self.retrier.deadline()), (0, Instant::NEVER));
    }
}

#[test]
fn a_failed_write_is_tried_again_soon() {
    let mut rig = Rig::with_capacity(8);
    rig.store.failing = Some(Map::Addresses);
    assert_eq!(rig.add([address(1), home(1)]), [address(1)]);
    rig.store.failing = None;
    rig.run_for(Duration::from_millis(10));
    rig.assert_settled();
}

#[test]
fn a_map_that_keeps_failing_is_tried_less_often_but_never_given_up() {
    let mut rig = Rig::with_capacity(8);
    rig.store.failing = Some(Map::Addresses);
    rig.add([address(1)]);
    rig.run_for(Duration::from_secs(60));
    assert!((30..40).contains(&rig.store.syncs), "{} attempts", rig.store.syncs);
    rig.store.failing = None;
    rig.run_for(MAX_BACKOFF);
    rig.assert_settled();
}

#[test]
fn a_retry_writes_what_is_wanted_by_then() {
    let mut rig = Rig::with_capacity(8);
    rig.store.failing = Some(Map::Addresses);
    rig.add([address(1), address(2)]);
    rig.change([(address(1), Some(7)), (address(2), None)]);
    assert_eq!(rig.retrier.dirty_count(), 1);
    rig.store.failing = None;
    rig.run_for(MAX_BACKOFF);
    assert_eq!(rig.store.stored, [(address(1), 7)].into());
}

#[test]
fn a_removal_makes_room_at_once() {
    let mut rig = Rig::with_capacity(2);
    rig.add([address(1), address(2)]);
    // The protocols list additions before removals.
    assert_eq!(rig.change([(address(3), Some(1)), (address(1), None)]), []);
    rig.assert_settled();

    assert_eq!(rig.add((4..100).map(address)).len(), 96);
    let before = rig.store.syncs;
    rig.change([(address(2), None)]);
    assert!(rig.has(address(4)));
    assert_eq!(rig.store.syncs - before, 3, "the removal, one addition, and one that is refused");
}

#[test]
fn a_client_is_at_home_only_while_all_of_its_redirects_are_there() {
    let mut rig = Rig::with_capacity(3);
    rig.add([redirect(1, 1), redirect(3, 1), redirect(2, 1), home(1), home(3)]);
    assert_eq!(rig.add([redirect(2, 2), home(2)]), [redirect(2, 2)]);
    rig.run_for(MAX_BACKOFF);
    assert_eq!([1, 2, 3].map(|number| rig.has(home(number))), [true, false, true]);

    rig.add([redirect(3, 2)]);
    assert!(!rig.has(home(3)));

    rig.change([(redirect(3, 2), None), (redirect(1, 1), None)]);
    rig.assert_settled();
}

#[test]
fn an_audit_repairs_and_counts_what_is_missing_wrong_or_stray() {
    let mut rig = Rig::with_capacity(2_000);
    rig.audit.enable(rig.now);
    rig.add((0..1_000).map(address).chain([redirect(1, 1), home(1), Key::Settings]));
    rig.run_for(AUDIT_BOUND);
    assert_eq!(rig.audit.repairs(), 0);

    rig.store.stored.remove(&redirect(1, 1));
    rig.store.stored.extend([(Key::Settings, 9), (address(0), 9), (address(999), 9)]);
    rig.store.stored.extend((1_000..1_600).map(|number| (address(number), 1)));
    assert_eq!(rig.run_for(AUDIT_BOUND), BATCH_ENTRIES);
    rig.assert_settled();
    assert_eq!(rig.audit.repairs(), 604);
}

#[test]
fn adopted_entries_stay_until_audits_are_enabled() {
    let mut rig = Rig::with_capacity(1);
    rig.store.stored.insert(address(1), 1);
    rig.add([address(2)]);
    rig.run_for(AUDIT_BOUND * 3);
    assert!(rig.has(address(1)));
    rig.audit.enable(rig.now);
    rig.run_for(AUDIT_BOUND);
    rig.assert_settled();
    assert_eq!(rig.audit.repairs(), 1, "a dirty entry is no surprise");
}

#[test]
fn retries_come_in_batches_and_reach_every_key() {
    let mut rig = Rig::with_capacity(0);
    rig.add((0..1_000).map(address).chain([home(1)]));
    rig.run_for(Duration::from_secs(30));
    (rig.store.capacity, rig.store.failing) = (1, Some(Map::Addresses));
    assert_eq!(rig.run_for(MAX_BACKOFF * 2), BATCH_ENTRIES);
    assert!(rig.has(home(1)));
}

#[derive(Clone, Debug)]
enum Step {
    Change(BTreeMap<Key, Option<u8>>),
    Fail(Option<Map>),
    Resize(usize),
    Wait(u64),
}

fn key() -> impl Strategy<Value = Key> {
    (0..3, 0..3_u16, 0..3_u16)
        .prop_map(|(kind, number, port)| [address(number), redirect(number, port), home(number)][kind as usize])
}

fn entries() -> impl Strategy<Value = BTreeMap<Key, Option<u8>>> {
    prop::collection::btree_map(key(), prop::option::weighted(0.7, 0..2_u8), 0..6)
}

fn step() -> impl Strategy<Value = Step> {
    let map = prop::sample::select(&[Map::Addresses, Map::Redirects, Map::Homes][..]);
    prop_oneof![
        4 => entries().prop_map(Step::Change),
        1 => prop::option::of(map).prop_map(Step::Fail),
        1 => (0..6_usize).prop_map(Step::Resize),
        2 => (0..6_000_u64).prop_map(Step::Wait),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn whatever_fails_the_maps_equal_the_tables_in_bounded_time(steps in vec(step(), 0..40), damage in entries()) {
        let mut rig = Rig::with_capacity(3);
        rig.audit.enable(rig.now);
        for step in steps {
            match step {
                Step::Change(changes) => drop(rig.change(changes)),
                Step::Fail(map) => rig.store.failing = map,
                Step::Resize(capacity) => rig.store.capacity = capacity,
                Step::Wait(millis) => drop(rig.run_for(Duration::from_millis(millis))),
            }
            for (key, value) in &rig.store.wanted {
                if let Key::Redirect(flow) = key {
                    let is_written = rig.store.stored.get(key) == Some(value);
                    prop_assert!(is_written || !rig.has(Key::Home(flow.client)), "{key:?}");
                }
            }
        }
        (rig.store.failing, rig.store.capacity) = (None, usize::MAX);
        rig.run_for(MAX_BACKOFF);
        rig.assert_settled();
        prop_assert_eq!(rig.audit.repairs(), 0);

        for (key, value) in damage {
            match value {
                Some(value) => rig.store.stored.insert(key, value),
                None => rig.store.stored.remove(&key),
            };
        }
        rig.run_for(AUDIT_BOUND);
        rig.assert_settled();
    }
}

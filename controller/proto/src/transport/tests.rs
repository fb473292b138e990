use proptest::{collection::vec, prelude::*};

use super::*;
use crate::{Instant, api::time::millis};

const DOUBLING: Backoff = Backoff::doubling(millis(10), 2);

fn at(ms: u64) -> Instant {
    Instant::default() + millis(ms)
}

/// Follows the deadlines up to a time. Gives the millisecond of each try with its key, and `None` for giving up.
fn run<const LIMIT: usize>(set: &mut Reliable<char, (), LIMIT>, backoff: Backoff, ms: u64) -> Vec<(u64, Option<char>)> {
    let mut log = Vec::new();
    while set.deadline() <= at(ms) {
        let now = set.deadline();
        let key = match set.poll(now, backoff).expect("something is due at the deadline") {
            Due::Send { key, .. } => Some(key),
            Due::GiveUp(()) => None,
        };
        log.push((now.as_nanos() / 1_000_000, key));
    }
    log
}

#[test]
fn waits_grow_to_their_ceiling() {
    let micros = |backoff: Backoff| backoff.waits().take(5).map(|wait| wait.as_micros()).collect::<Vec<_>>();
    assert_eq!(micros(DOUBLING), [10_000, 20_000, 40_000, 40_000, 40_000]);
    assert_eq!(micros(Backoff::growing_by_half(millis(30), millis(100))), [30_000, 45_000, 67_500, 100_000, 100_000]);
    assert_eq!(micros(Backoff::constant(millis(7)).give_up_after(2)), [7_000, 7_000]);
    assert_eq!(DOUBLING.wait(u32::MAX), millis(40));
}

#[test]
fn a_message_is_repeated_until_it_is_acknowledged() {
    let mut set = Reliable::<char, (), 2>::default();
    assert!(set.insert(at(0), 'a', ()) && set.insert(at(5), 'b', ()));
    assert_eq!(run(&mut set, DOUBLING, 20), [(0, Some('a')), (5, Some('b')), (10, Some('a')), (15, Some('b'))]);
    assert_eq!(set.poll(at(29), DOUBLING), None);
    assert_eq!((set.remove('a'), set.remove('a')), (Some(()), None));
    assert_eq!(run(&mut set, DOUBLING, 120), [(35, Some('b')), (75, Some('b')), (115, Some('b'))]);
}

#[test]
fn the_last_try_gets_its_wait_before_the_sender_gives_up() {
    let mut set = Reliable::<char, (), 1>::default();
    set.insert(at(0), 'a', ());
    assert_eq!(run(&mut set, DOUBLING.give_up_after(2), 999), [(0, Some('a')), (10, Some('a')), (30, None)]);
    set.insert_sent('b', (), at(50));
    assert_eq!(run(&mut set, DOUBLING.give_up_after(1), 999), [(50, None)]);
    assert!(set.is_empty());
}

#[test]
fn a_full_set_refuses_a_new_key_and_restarts_a_known_one() {
    let mut set = Reliable::<char, (), 1>::default();
    set.insert(at(0), 'a', ());
    run(&mut set, DOUBLING, 30);
    assert!(!set.insert(at(31), 'b', ()));
    assert!(set.insert(at(31), 'a', ()));
    assert_eq!(run(&mut set, DOUBLING, 45), [(31, Some('a')), (41, Some('a'))]);
}

#[test]
fn hurrying_ends_a_long_wait() {
    let mut set = Reliable::<char, (), 1>::default();
    set.insert(at(0), 'a', ());
    run(&mut set, DOUBLING, 70);
    set.hurry();
    assert_eq!(set.poll(at(71), DOUBLING), Some(Due::Send { key: 'a', payload: &(), earlier_tries: 1 }));
    assert_eq!(set.deadline(), at(91));
}

#[test]
fn segments_stay_within_their_count() {
    assert_eq!(Segment::split(&[0; 8], 4, 2).map(|segments| segments.len()), Some(2));
    assert_eq!(Segment::split(&[0; 9], 4, 2), None);
    assert_eq!(Segment::split(&[0; 256], 1, u8::MAX), None);
    assert_eq!(Segment::new(2, 2, &[]), None);
}

proptest! {
    #[test]
    fn a_message_is_whole_with_its_last_segment_in_any_order(message in vec(any::<u8>(), 0..500), turn in 0..6_usize) {
        let mut segments = Segment::split(&message, 100, 5).unwrap();
        let turn = turn % segments.len();
        segments.rotate_left(turn);
        let last = segments.pop().unwrap();
        let mut reassembly = Reassembly::default();
        for segment in segments.iter().chain(&segments) {
            prop_assert_eq!(reassembly.add(*segment), None);
        }
        prop_assert_eq!(reassembly.add(last), Some(message.clone()));
    }
}

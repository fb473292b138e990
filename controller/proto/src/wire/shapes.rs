//! Holds every variant of every message to `shapes.txt`. Postcard names nothing, so a field or a variant that moves
//! would break a mesh that is being upgraded, without an error.

use std::fmt::Debug;

use serde::Deserialize;

/// Each starts with the tag of a variant. The ones after it are valid as any number, length, flag, option or tag.
static SAMPLES: [[u8; 256]; 32] = {
    let mut samples = [[1; 256]; 32];
    let mut tag = 0;
    while tag < samples.len() {
        samples[tag][0] = tag as u8;
        tag += 1;
    }
    samples
};

/// A struct has no tag, so `variants` is 1 for it.
#[track_caller]
pub(crate) fn assert_kept<T: Deserialize<'static> + Debug>(name: &str, variants: usize) {
    let take = |sample| postcard::take_from_bytes::<T>(sample).ok().map(|(value, rest)| (value, rest.len()));
    assert_kept_by(name, variants, take);
}

/// `take` decodes a value, and says how many bytes it left.
#[track_caller]
pub(super) fn assert_kept_by<T: Debug>(
    name: &str,
    variants: usize,
    take: impl Fn(&'static [u8]) -> Option<(T, usize)>,
) {
    let describe = |sample: &'static [u8; 256]| match take(sample) {
        Some((value, rest)) => format!("{name} {}, {} bytes: {value:?}", sample[0], sample.len() - rest),
        None => format!("{name} {}: no such variant", sample[0]),
    };
    let samples = if variants == 1 { &SAMPLES[1..2] } else { &SAMPLES[..=variants] };
    let found: Vec<String> = samples.iter().map(describe).collect();
    let kept: Vec<&str> =
        include_str!("shapes.txt").lines().filter(|line| line.split(' ').next() == Some(name)).collect();
    assert!(found == kept, "only add to a format, and at its end. It is now:\n{}", found.join("\n"));
}

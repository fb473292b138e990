//! Holds every variant of every message to `shapes.txt`. Postcard names nothing, so a field or a variant that moves
//! would break a mesh that is being upgraded, without an error.

use std::fmt::Debug;

use serde::Deserialize;

use super::codec::{DecodeError, decode};

const ADVICE: &str = "\
    A released type must keep its fields, their order and their number: with one more at the end, this release could \
    not read what earlier ones send. Put a new field in an extension, and a new variant last. If you have only renamed \
    something or added a variant, put these lines in shapes.txt";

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
    assert_kept_by(name, variants, decode::<T>);
}

#[track_caller]
pub(super) fn assert_kept_by<T: Debug>(
    name: &str,
    variants: usize,
    decode: impl Fn(&'static [u8]) -> Result<T, DecodeError>,
) {
    let describe = |sample: &'static [u8; 256]| {
        // The shortest part that decodes is the fixed head.
        match (1..sample.len()).find_map(|length| Some((length, decode(&sample[..length]).ok()?))) {
            Some((length, value)) => format!("{name} {}, {length} bytes: {value:?}", sample[0]),
            None => format!("{name} {}: no such variant", sample[0]),
        }
    };
    let samples = if variants == 1 { &SAMPLES[1..2] } else { &SAMPLES[..=variants] };
    // A tail is no part of the head's shape.
    let found: Vec<String> =
        samples.iter().map(|it| describe(it).replace(", extensions: Extensions([])", "")).collect();
    let kept: Vec<&str> =
        include_str!("shapes.txt").lines().filter(|line| line.split(' ').next() == Some(name)).collect();
    assert!(found == kept, "{ADVICE}:\n{}", found.join("\n"));
}

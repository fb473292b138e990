//! The words that the first release used in place of standard terms, which no new name may contain.
//!
//! They remain in `compat.rs`, and in released fields and variants, which Rust cannot alias.

use std::collections::BTreeSet;

use crate::source::{Crate, Declaration};

/// Each word, with what to write instead. Only words that have no innocent use in this code are listed.
const RETIRED: &[(&str, &str)] = &[
    ("afresh", "barrier"),
    ("bury", "expire"),
    ("catchment", "gateway assignment"),
    ("chase", "re-forward"),
    ("clue", "lookup key"),
    ("courier", "directory backend"),
    ("deputy", "backup gateway"),
    ("desk", "control handle"),
    ("dice", "rng"),
    ("door", "reachability probe"),
    ("dress", "encapsulate"),
    ("edition", "generation"),
    ("enrol", "register"),
    ("era", "generation"),
    ("errand", "probe kind"),
    ("fate", "fragment verdict"),
    ("funeral", "owner failure"),
    ("gift", "DHT transfer"),
    ("greeting", "link-up"),
    ("insight", "diagnostics"),
    ("knock", "reachability probe"),
    ("leg", "egress"),
    ("letter", "unicast message"),
    ("lobby", "pending queue"),
    ("mail", "routed message"),
    ("memo", "lookup cache"),
    ("namesake", "superseded instance"),
    ("nudge", "BSS transition"),
    ("outbid", "supersede"),
    ("parcel", "packet context, overlay packet or segment"),
    ("patience", "timeout or retry limit"),
    ("piece", "overlay fragment"),
    ("poke", "challenge SYN"),
    ("ration", "rate limiter"),
    ("relearning", "graceful restart"),
    ("rumour", "scoped flood"),
    ("said", "client message"),
    ("scene", "context"),
    ("scout", "route probe"),
    ("shortfall", "partial drop"),
    ("shunned", "max-metric"),
    ("sought", "on-demand directory"),
    ("summons", "announce request"),
    ("trodden", "found route"),
    ("twin", "duplicate id"),
    ("ward", "backed-up peer"),
];

/// Describes each name that has a retired word in it. `released` has the names of the releases' public items.
pub fn retired(source: &Crate, released: &BTreeSet<&str>) -> Vec<String> {
    let mut problems = Vec::new();
    for module in source.modules.values() {
        for Declaration { name, line, can_be_aliased } in &module.declarations {
            let words = words(name);
            let is_in_name =
                |retired: &str| words.iter().any(|word| word == retired || word.strip_suffix('s') == Some(retired));
            if let Some((word, term)) = RETIRED.iter().find(|(word, _)| is_in_name(word))
                && (*can_be_aliased || !released.contains(name.as_str()))
            {
                problems.push(format!("{}:{line}: {name}: for \"{word}\", write \"{term}\"", module.file.display()));
            }
        }
    }
    problems
}

/// The words of a name in any of Rust's styles, in lower case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = '_';
    for character in name.chars() {
        if character.is_uppercase() && previous.is_lowercase() {
            spaced.push('_');
        }
        spaced.push(character.to_ascii_lowercase());
        previous = character;
    }
    spaced.split('_').map(String::from).collect()
}

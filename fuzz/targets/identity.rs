//! The node's state file.

#![no_main]

use baton::{config::text, os::state::identity};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(identity) = text::decode(bytes).and_then(|text| identity::parse(&text)) {
        assert!(!identity.id.is_none());
    }
});

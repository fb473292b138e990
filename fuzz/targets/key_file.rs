//! A key file in any encoding. What is accepted is written back with the same keys.

#![no_main]

use baton::{config::text, os::state::KeyFile};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(file) = text::decode(bytes).and_then(|text| KeyFile::parse(&text)) {
        assert!(KeyFile::parse(&file.to_string()).is_ok_and(|again| again == file));
    }
});

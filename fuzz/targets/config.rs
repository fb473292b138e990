//! A config file in any encoding. What is accepted prints as a file that gives the same settings.

#![no_main]

use baton::config::Source;
use baton_fuzz::{file_with, mesh::keys};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let read = |bytes| Source { config: Some(file_with(bytes).into()), ..Source::default() }.read();
    if let Ok(config) = read(bytes) {
        drop((config.warnings(), config.allowed_networks(), config.for_protocols(keys())));
        let shown = config.to_string();
        assert_eq!(read(shown.as_bytes()).expect("reading the printed settings").to_string(), shown);
    }
});

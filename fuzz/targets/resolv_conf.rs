//! The host's list of name servers. None of them is asked anything.

#![no_main]

use baton::slowpath::dns::Resolvers;
use baton_fuzz::file_with;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    Resolvers::from_file(file_with(bytes).into(), 53).current();
});

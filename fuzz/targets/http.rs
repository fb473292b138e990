//! A request to the monitor.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = baton::operator::monitor::http::Request::parse(bytes);
});

//! An event from hostapd's control socket.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    baton::os::wifi::hostapd::parse(bytes);
});

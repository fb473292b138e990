//! The kernel's events and answers about radios.

#![no_main]

use baton::os::wifi::{netlink::Attributes, nl80211};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = nl80211::changes(bytes).count();
    nl80211::mode(Attributes(bytes));
    nl80211::station(Attributes(bytes));
});

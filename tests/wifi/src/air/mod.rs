//! Simulated radios (`mac80211_hwsim`), and who hears whom. All above them is the kernel's real Wi-Fi stack.

mod signals;

use std::cell::{Cell, RefCell};
use std::fs;
use std::process::Command;

use baton_lab::{Host, Mac};

pub use signals::Signals;

/// More than any scenario needs.
const RADIOS: u8 = 8;

/// Radios that lose nothing, and all hear each other on the same channel until [`Air::chain`] or [`Signals`] says
/// otherwise. There is one air at a time.
pub struct Air {
    /// The kernel's numbers for the radios.
    phys: Vec<u32>,
    given: Cell<u8>,
    next_group: RefCell<std::ops::Range<u32>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Radio {
    /// The driver's number.
    number: u8,
    pub mac: Mac,
}

impl Air {
    pub fn new() -> Self {
        must(Command::new("/run/modprobe").args(["mac80211_hwsim", &format!("radios={RADIOS}")]));
        let names = fs::read_dir("/sys/class/ieee80211").expect("radios").flatten().map(|entry| entry.file_name());
        let mut phys: Vec<u32> = names.filter_map(|name| name.to_str()?.strip_prefix("phy")?.parse().ok()).collect();
        phys.sort();
        Self { phys, given: Cell::new(0), next_group: RefCell::new(1..u64::BITS) }
    }

    /// Gives `host` a radio with one interface, which is down.
    pub fn radio(&self, host: &Host, interface: &str) -> Radio {
        self.radio_as(host, interface, Mac([0x02, 0, 0, 0, self.given.get(), 0]))
    }

    pub fn radio_as(&self, host: &Host, interface: &str, mac: Mac) -> Radio {
        let number = self.given.replace(self.given.get() + 1);
        let phy = format!("phy{}", self.phys[usize::from(number)]);
        must(Command::new("iw").args(["phy", &phy, "set", "netns", "name", &host.network_path()]));
        host.ip(&format!("link set wlan{number} name {interface} address {mac}"));
        Radio { number, mac }
    }

    /// Lets each radio of `row` hear only the ones beside it.
    pub fn chain(&self, row: &[Radio]) {
        // Two radios hear each other if their sets of groups overlap.
        let mut groups = vec![0_u64; row.len()];
        for left in 0..row.len() - 1 {
            let group = 1 << self.next_group.borrow_mut().next().expect("a spare group");
            groups[left] |= group;
            groups[left + 1] |= group;
        }
        for (radio, groups) in row.iter().zip(groups) {
            let path = format!("/sys/kernel/debug/ieee80211/phy{}/hwsim/group", self.phys[usize::from(radio.number)]);
            fs::write(path, groups.to_string()).expect("setting a radio's groups");
        }
    }
}

impl Drop for Air {
    fn drop(&mut self) {
        // If this fails, the next air says so.
        baton_vm::run(Command::new("rmmod").arg("mac80211_hwsim")).ok();
    }
}

#[track_caller]
pub fn must(command: &mut Command) {
    if let Err(error) = baton_vm::run(command) {
        panic!("{error:#}");
    }
}

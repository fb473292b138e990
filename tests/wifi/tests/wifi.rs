//! The short run. Scenarios share a virtual machine, since booting it takes longer than most of them; there are two
//! machines, because each keeps one core busy.

use std::process::Command;

fn check(names: &[&str]) {
    let run = Command::new(env!("CARGO_BIN_EXE_baton-wifi")).arg("check").args(names).output().expect("baton-wifi");
    let [verdicts, console] = [&run.stdout, &run.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(run.status.success(), "{console}\n{verdicts}\n`cargo xtask wifi check NAME` runs one of them");
    assert!(names.iter().all(|name| verdicts.contains(&format!("{name}: ok"))), "{verdicts}");
}

#[test]
fn phones_roam_on_debians_kernel() {
    check(&["wpa2", "wpa2-ft", "wpa3", "silent", "communities"]);
}

#[test]
fn strangers_steering_and_backbones_work_on_debians_kernel() {
    check(&["wrong-passphrase", "ask-to-move", "steered", "wireguard", "ipv6-only"]);
}

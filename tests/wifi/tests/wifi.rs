//! The short run. All scenarios share one virtual machine, since booting it takes longer than most of them.

use std::process::Command;

#[test]
fn every_scenario_passes_on_debians_kernel() {
    let run = Command::new(env!("CARGO_BIN_EXE_baton-wifi")).arg("check").output().expect("starting baton-wifi");
    let [verdicts, console] = [&run.stdout, &run.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(run.status.success(), "{console}\n{verdicts}\n`cargo xtask wifi check NAME` runs one of them");
    assert!(verdicts.contains("wpa2: ok"), "{verdicts}");
}

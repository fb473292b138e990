//! The commands that need no running node, through the real binary.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use baton_schema::Reason;

fn baton(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_baton"));
    command.current_dir(folder).args(arguments.split(' '));
    command
}

#[test]
fn each_outcome_has_its_exit_status_and_its_message() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("good.toml"), "[node]\nkey_file = 'key'\n[[access]]\ninterface = 'wlan0'").unwrap();
    for (arguments, status, words) in [
        ("check --config good.toml", 2, "start a new mesh with: baton keygen"),
        ("keygen key", 0, "wrote key"),
        ("keygen key", 1, "never overwritten"),
        ("check --config good.toml", 0, "interface = \"wlan0\""),
        ("check --config absent.toml", 2, "config file absent.toml"),
        ("check --config /dev/zero", 2, "larger than 256 KiB"),
        ("check --key-file good.toml --access wlan0", 2, "line 1: expected \"baton-key 1\""),
        ("check --key-file key", 2, "no interface is configured"),
        ("check --key-file key --access eth0 --uplink eth0", 2, "no other role"),
        ("key switch key", 2, "starts with `baton key add`"),
        ("key add key", 0, "then run `baton key switch`"),
        ("--run-dir . status", 1, "no node is running"),
        ("--run-dir . watch", 1, "no node is running"),
        ("watch handoffs", 2, "a similar value exists: 'handoff'"),
        ("ping roof --count 0", 2, "--count"),
        ("trace phone", 2, "<DESTINATION>"),
        ("keygen other --node roof", 2, "--node goes with"),
    ] {
        let output = baton(folder.path(), arguments).output().unwrap();
        let text = String::from_utf8_lossy(if status == 0 { &output.stdout } else { &output.stderr });
        assert!(output.status.code() == Some(status) && text.contains(words), "baton {arguments}: {output:?}");
        assert!(status == 0 || output.stdout.is_empty(), "baton {arguments}: {output:?}");
    }
}

#[test]
fn a_closed_pipe_is_no_failure_but_a_full_disk_is() {
    let folder = tempfile::tempdir().unwrap();
    assert!(baton(folder.path(), "keygen key").output().unwrap().status.success());
    let check = |out: Stdio| baton(folder.path(), "check --key-file key --access wlan0").stdout(out).output().unwrap();

    let closed = check(std::io::pipe().unwrap().1.into());
    assert!(closed.status.success() && closed.stderr.is_empty(), "{closed:?}");
    assert_eq!(check(fs::File::create("/dev/full").unwrap().into()).status.code(), Some(1));
}

#[test]
fn the_manual_explains_every_drop_reason() {
    let manual = include_str!("../../docs/reference/drop-reasons.md");
    for reason in Reason::ALL {
        let row = format!("| `{}` | {} |", reason.name(), reason.meaning());
        assert!(manual.contains(&row), "docs/reference/drop-reasons.md lacks the row: {row}");
    }
}

//! What a package and a tarball hold, and whether their unit and scripts are sound, with the development binary inside.
//! `cargo xtask dist check` runs the real ones.

use std::env;
use std::path::Path;
use std::process::Command;

/// Runs a shell script that must succeed, and returns all that it printed.
fn sh(directory: &Path, script: &str) -> String {
    let output = Command::new("bash").args(["-ec", &format!("exec 2>&1\n{script}")]).current_dir(directory).output();
    let output = output.expect("bash");
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{script}\n{text}");
    text
}

#[test]
fn the_package_and_the_tarball_hold_a_working_node() {
    let (bench, packer) = (tempfile::tempdir().unwrap(), env!("CARGO_BIN_EXE_baton-dist"));
    let sh = |script: &str| sh(bench.path(), script);
    let binary = env::var_os("BATON_BIN").map_or(Path::new(packer).with_file_name("baton"), Into::into);
    let name = format!("baton_{}_amd64", env!("CARGO_PKG_VERSION"));
    // The packager's own umask must not reach the files.
    sh(&format!("umask 077; strip -o baton '{}'; '{packer}' amd64 baton out", binary.display()));
    sh(&format!("dpkg-deb --raw-extract out/{name}.deb root; tar -xf out/{name}.tar.gz; mv {name} tarball"));

    let fields =
        sh(&format!("dpkg-deb --show --showformat '${{Package}}_${{Version}}_${{Architecture}}' out/{name}.deb"));
    assert_eq!(fields, name);
    for line in sh(&format!("dpkg-deb --contents out/{name}.deb; tar -tvf out/{name}.tar.gz")).lines() {
        assert!(["rwxr-xr-x root/root", "rw-r--r-- root/root"].iter().any(|it| line[1..].starts_with(it)), "{line}");
    }
    sh("cd root; md5sum --check --quiet DEBIAN/md5sums; test -f .$(cat DEBIAN/conffiles); cmp usr/bin/baton ../baton");

    // The config is valid, and the line of it that postinst looks for is printed.
    sh("tarball/baton keygen key");
    let settings = "root/usr/bin/baton check --config root/etc/baton/baton.toml --key-file key";
    assert_eq!(
        sh(&format!("settings=$({settings}); eval $(grep run_dir= root/DEBIAN/postinst); echo $run_dir")),
        "/run/baton\n"
    );

    // systemd only warns of a setting that it does not know.
    let unit = "sed \"s#/usr/bin/baton#$PWD/baton#\" root/usr/lib/systemd/system/baton.service > baton.service";
    assert_eq!(sh(&format!("{unit}; systemd-analyze verify --man=no --recursive-errors=no ./baton.service")), "");
    sh("systemd-analyze security --offline=yes --threshold=30 ./baton.service");

    let complete = "source root/usr/share/bash-completion/completions/baton
        COMP_WORDS=(baton '') COMP_CWORD=1; _baton baton '' baton; echo \"${COMPREPLY[@]}\"";
    let completed = sh(complete);
    for command in baton::command().get_subcommands().filter(|it| !it.is_hide_set()).map(|it| it.get_name()) {
        assert!(completed.split_whitespace().any(|word| word == command), "{command} is not among {completed}");
        sh(&format!("zcat root/usr/share/man/man1/baton-{command}.1.gz | cmp - tarball/man/baton-{command}.1"));
        sh(&format!("grep -q {command} tarball/completions/_baton; grep -q {command} tarball/completions/baton.fish"));
    }
    assert!(sh("cat tarball/man/baton-run.1").contains(r"\-\-backbone"));

    // With stand-ins for procd, which print what it would be told.
    let procd = "procd_open_instance() { :; }; procd_close_instance() { :; }
        procd_set_param() { echo \"$@\"; }; procd_send_signal() { echo signal \"$@\"; }
        . tarball/deploy/openwrt/baton.init; PROGRAM=./baton CONFIG=node.toml";
    sh("sed 's/^# key_file = \"[^\"]*\"/key_file = \"key\"/' tarball/deploy/baton.toml > node.toml");
    sh(&format!("{procd}; $(start_service | sed -n 's/^command //p') --check-only"));
    assert_eq!(sh(&format!("{procd}; reload_service")), "signal baton\n");
    let refused = sh(&format!("{procd}; rm key; ! start_service; ! reload_service"));
    assert!(refused.lines().all(|line| line.starts_with("baton: ")), "{refused}");
}

//! The README and the manual, held to their word: commands are run, config examples are checked, links are followed.
//!
//! Commands are the lines of `sh` blocks, and those of `console` blocks that start with `$ `. They run in the mesh that
//! the manual describes: the gateway `cellar`, then `hall`, then `roof`, where the client `phone` is on a call.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use baton_lab::*;
use nix::sys::signal::Signal::SIGTERM;

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Programs that are run, since they touch nothing outside a lab machine.
const RUN: &[&str] = &["baton", "bpftool", "tcpdump", "curl", "dot", "ping", "grep", "head"];

/// Programs that install software, or need radios, an init system or another machine. Only their syntax is checked
/// here; the Wi-Fi lab and `cargo xtask dist check` do what they do.
const ONLY_PARSED: &[&str] = &[
    "./ad-hoc.sh",
    "/etc/init.d/baton",
    "apt",
    "batctl",
    "cargo",
    "cd",
    "cp",
    "hostapd",
    "install",
    "ip",
    "iw",
    "journalctl",
    "mkdir",
    "opkg",
    "rustup",
    "scp",
    "ssh",
    "systemctl",
    "tar",
    "wpa_supplicant",
];

/// Commands that go on until they are interrupted.
const ENDLESS: &[&str] = &["tcpdump", "baton watch", "ping"];
/// The exit status of `timeout` when it has had to interrupt.
const INTERRUPTED: i32 = 124;

struct Page {
    path: PathBuf,
    /// Everything outside the code blocks.
    prose: String,
    /// Each block's language and text.
    blocks: Vec<(String, String)>,
}

impl Page {
    fn read(path: PathBuf) -> Self {
        let (mut prose, mut blocks) = (String::new(), Vec::new());
        for (number, part) in fs::read_to_string(&path).unwrap().split("```").enumerate() {
            match part.split_once('\n') {
                Some((language, text)) if number % 2 == 1 => blocks.push((language.to_owned(), text.to_owned())),
                _ => prose += part,
            }
        }
        Self { path, prose, blocks }
    }

    fn all() -> Vec<Self> {
        let entries = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let docs = entries(Path::new(CHECKOUT).join("docs"))
            .flat_map(|path| if path.is_dir() { entries(path).collect() } else { vec![path] });
        let paths: BTreeSet<_> = docs.chain([Path::new(CHECKOUT).join("README.md")]).collect();
        paths.into_iter().filter(|path| path.extension().is_some_and(|it| it == "md")).map(Self::read).collect()
    }

    /// Its path in the checkout.
    fn name(&self) -> String {
        self.path.strip_prefix(CHECKOUT).unwrap().display().to_string()
    }

    /// One pipeline each, without comments.
    fn commands(&self) -> Vec<String> {
        let mut commands = Vec::new();
        for (language, text) in &self.blocks {
            for line in text.replace("\\\n", " ").lines().map(str::trim) {
                let line = match language.as_str() {
                    "sh" => line,
                    "console" => line.strip_prefix("$ ").unwrap_or_default(),
                    _ => "",
                };
                let parts = line.split('#').next().unwrap().split("&&").map(|it| it.trim().trim_start_matches("sudo "));
                commands.extend(parts.filter(|part| !part.is_empty()).map(String::from));
            }
        }
        commands
    }

    /// As GitHub names them.
    fn anchors(&self) -> Vec<String> {
        let headings =
            self.prose.lines().filter_map(|line| line.strip_prefix('#')).map(|it| it.trim_matches(['#', ' ']));
        let is_kept = |letter: &char| letter.is_alphanumeric() || "-_".contains(*letter);
        headings.map(|heading| heading.to_lowercase().replace(' ', "-").chars().filter(is_kept).collect()).collect()
    }
}

/// The first word of each part of a pipeline that is not the setting of a variable.
fn programs(command: &str) -> impl Iterator<Item = &str> {
    command.split(" | ").filter_map(|part| part.split_whitespace().find(|word| !word.contains('=')))
}

#[track_caller]
fn assert_none(faults: Vec<String>) {
    assert!(faults.is_empty(), "the manual is wrong:\n\n{}", faults.join("\n\n"));
}

fn complaint(output: &Output) -> Option<String> {
    (!output.status.success()).then(|| format!("{}: {}", output.status, String::from_utf8_lossy(&output.stderr)))
}

/// A node whose uplink has the manual's name for it.
fn gateway(builder: NodeBuilder, internet: &Internet) -> Node {
    let builder = builder.uplink(&internet.uplink());
    let route = builder.host().run("ip -4 route show default").replace("wan0", "eth0");
    builder.host().ip(&format!("link set wan0 down\nlink set wan0 name eth0 up\nroute add {}", route.trim()));
    builder.set("uplink.interface", "eth0").install()
}

/// Runs a command line with `baton` in the path, in a directory of the machine's own.
fn shell(prefix: &str, command: &str) -> String {
    let elsewhere = command.split('>').skip(1).find(|file| file.trim().starts_with(['/', '~']));
    assert_eq!(elsewhere, None, "`{command}` would write to the real machine");
    let quoted = command.replace('\'', r"'\''");
    format!(
        "cd /run; ln -sf '{}' baton-bin/baton; PATH=/run/baton-bin:$PATH; exec {prefix} bash -o pipefail -c '{quoted}'",
        baton_binary()
    )
}

/// For commands that start, remove or rekey a node, on a machine where none runs.
fn run_on_spare(spare: &Node, command: &str) -> Option<String> {
    if command.starts_with("baton keygen") {
        spare.run(&format!("rm {KEY_FILE}"));
    }
    let process = spare.spawn(&["sh", "-ec", &shell("", command)]);
    let has_settled = || process.ended().is_some() || spare.baton(&["status"]).status.success();
    wait_within(6 * TIMEOUT, &format!("`{command}` ends or answers"), || has_settled().then_some(()));
    if process.ended().is_none() {
        process.signal(SIGTERM);
    }
    (!process.wait().success()).then(|| process.log())
}

fn run_in_mesh(node: &Node, command: &str) -> Option<String> {
    let is_endless = ENDLESS.iter().any(|start| command.starts_with(start));
    let output = node.try_run(&["sh", "-ec", &shell(if is_endless { "timeout 1" } else { "timeout 120" }, command)]);
    complaint(&output).filter(|_| !(is_endless && output.status.code() == Some(INTERRUPTED)))
}

#[test]
fn its_commands_work() {
    let lab = Lab::new();
    let (backbone, access, internet) = (lab.radio("mesh0").with_mtu(1600), lab.access_points("wlan0"), lab.internet());
    let node = |name| lab.node(name).backbone(&backbone).access(&access);
    let cellar = gateway(node("cellar").set("monitor.listen", "127.0.0.1:9477"), &internet);
    let (spare, hall, roof) = (gateway(node("spare"), &internet), node("hall").start(), node("roof").start());
    backbone.chain(&[&cellar, &hall, &roof]);
    cellar.start();
    wait_for_mesh(&[&cellar, &hall, &roof]);
    let phone = lab.client("phone").near(&access, &roof).lease(Dhcp::Dhclient);
    let _call = Call::start(&phone, internet.server());
    for node in [&cellar, &spare] {
        node.run("mkdir /run/baton-bin");
    }

    let (mut faults, mut done) = (Vec::new(), BTreeSet::new());
    for page in Page::all() {
        for command in page.commands() {
            let is_for_spare = ["baton run", "baton key", "baton unload"].iter().any(|it| command.starts_with(it));
            let fault = if programs(&command).any(|it| !RUN.contains(&it) && !ONLY_PARSED.contains(&it)) {
                Some("this test does not know that program".into())
            } else if programs(&command).any(|it| ONLY_PARSED.contains(&it)) {
                complaint(&Command::new("sh").args(["-nc", &command]).output().unwrap())
            } else if !done.insert(command.clone()) {
                None
            } else if is_for_spare {
                run_on_spare(&spare, &command)
            } else {
                run_in_mesh(&cellar, &command)
            };
            faults.extend(fault.map(|fault| format!("{}: `{command}`: {fault}", page.name())));
        }
    }
    assert_none(faults);
    assert!(done.len() >= 15, "too few commands were found: {done:?}");
}

#[test]
fn its_config_examples_are_valid() {
    let lab = Lab::new();
    let node = lab.node("roof").install();
    let (mut faults, mut count) = (Vec::new(), 0);
    for page in Page::all() {
        for (_, example) in page.blocks.iter().filter(|(language, _)| language == "toml") {
            node.write(CONFIG_FILE, example);
            // An excerpt may name no interface.
            let output = node.baton(&["check", "--config", CONFIG_FILE, "--backbone", "another0"]);
            faults.extend(complaint(&output).map(|fault| format!("{}: {example}{fault}", page.name())));
            count += 1;
        }
    }
    assert_none(faults);
    assert!(count >= 3, "only {count} examples were found");
}

#[test]
fn the_commands_and_flags_in_its_prose_exist() {
    let tasks = fs::read_to_string(Path::new(CHECKOUT).join("xtask/src/main.rs")).unwrap();
    let mut faults = Vec::new();
    for page in Page::all() {
        for code in page.prose.split('`').skip(1).step_by(2).map(String::from).chain(page.commands()) {
            let words: Vec<_> = code.split_whitespace().collect();
            let exists = match words[..] {
                ["cargo", "xtask", task, ..] => tasks.contains(&format!("\n  {task} ")),
                ["baton", command, ..] if command.starts_with(char::is_lowercase) => {
                    let help = Command::new(baton_binary()).args([command, "--help"]).output().unwrap();
                    let mut flags =
                        words.iter().map(|word| word.trim_matches(['[', ']'])).filter(|it| it.starts_with("--"));
                    help.status.success() && flags.all(|flag| String::from_utf8_lossy(&help.stdout).contains(flag))
                }
                _ => true,
            };
            faults.extend((!exists).then(|| format!("{}: there is no `{code}`", page.name())));
        }
    }
    assert_none(faults);
}

#[test]
fn its_links_lead_somewhere_and_the_readme_lists_every_page() {
    let (pages, mut faults) = (Page::all(), Vec::new());
    let readme = pages.iter().find(|page| page.name() == "README.md").unwrap();
    for page in &pages {
        let links = page.prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let path = if file.is_empty() { page.path.clone() } else { page.path.with_file_name("").join(file) };
            if !path.exists() || !anchor.is_empty() && !Page::read(path).anchors().iter().any(|it| it == anchor) {
                faults.push(format!("{}: nothing is at {link}", page.name()));
            }
        }
        if page.path != readme.path && !readme.prose.contains(&format!("({})", page.name())) {
            faults.push(format!("README.md does not list {}", page.name()));
        }
    }
    assert_none(faults);
}

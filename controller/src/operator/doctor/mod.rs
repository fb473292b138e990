//! `baton doctor`: looks at the machine and the settings, changes nothing, and says how to fix what it finds.

mod conflicts;
mod hostapd;
mod interfaces;
mod machine;
mod processes;

use std::{
    fmt::Display,
    io::{self, Write},
    path::Path,
};

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::{
    config::{Config, Source},
    operator::report::table,
    os::{
        host::{netlink::Netlink, watcher::Snapshot},
        state::KeyFile,
    },
};

/// The packages' config, which is examined unless the command line names a file or an interface.
const USUAL_CONFIG: &str = "/etc/baton/baton.toml";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// The node works, but perhaps not as meant.
    Warning,
    /// The node does not start, or a part of it does not work.
    Problem,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    check: &'static str,
    verdict: Verdict,
    finding: String,
    /// Only what is in order has none.
    fix: Option<String>,
}

/// What one check has found so far.
#[derive(Default)]
struct Findings(Vec<(Verdict, String, Option<String>)>);

impl Findings {
    fn warning(&mut self, finding: impl Display, fix: impl Display) {
        self.0.push((Verdict::Warning, finding.to_string(), Some(fix.to_string())));
    }

    fn problem(&mut self, finding: impl Display, fix: impl Display) {
        self.0.push((Verdict::Problem, finding.to_string(), Some(fix.to_string())));
    }

    /// Adds one of the node's own messages, which read "cause; fix".
    fn quote(&mut self, verdict: Verdict, message: impl Display) {
        let message = format!("{message:#}");
        let (finding, fix) = message.split_once("; ").unwrap_or((&message, "correct that, and run this again"));
        self.0.push((verdict, finding.into(), Some(fix.into())));
    }

    /// Ends a check, with what to say if it has found nothing wrong.
    fn or_ok(mut self, finding: impl Display) -> Self {
        if self.0.is_empty() {
            self.0.push((Verdict::Ok, finding.to_string(), None));
        }
        self
    }
}

pub async fn examine(source: Source) -> Result<Vec<Finding>> {
    let (config, settings) = settings(source);
    let host = Snapshot::take(&Netlink::open()?, config.uplink_interface()).await?;
    let processes = processes::in_this_network();
    let checks = [
        ("kernel", machine::kernel()),
        ("privileges", machine::privileges()),
        ("bpffs", machine::bpffs(&config)),
        ("settings", settings),
        ("interfaces", interfaces::usable(&config, &host)),
        ("mtu", interfaces::mtu(&config, &host)),
        ("hostapd", hostapd::access_points(&config, &host, &processes)),
        ("services", conflicts::services(&config, &host, &processes)),
    ];
    let findings = checks.into_iter().flat_map(|(check, found)| {
        found.0.into_iter().map(move |(verdict, finding, fix)| Finding { check, verdict, finding, fix })
    });
    Ok(findings.collect())
}

/// If the settings cannot be read, the other checks go by the defaults.
fn settings(mut source: Source) -> (Config, Findings) {
    let names_interfaces = !source.backbone.is_empty() || !source.access.is_empty() || source.uplink.is_some();
    if source.config.is_none() && !names_interfaces && Path::new(USUAL_CONFIG).exists() {
        source.config = Some(USUAL_CONFIG.into());
    }
    let mut findings = Findings::default();
    let config = match source.read() {
        Ok(config) => config,
        Err(error) => {
            findings.quote(Verdict::Problem, error);
            return (Config::default(), findings);
        }
    };
    if config.interfaces.is_empty() {
        findings.warning("no interface is named, so none was examined", "give this command the flags of `baton run`");
    }
    if let Err(error) = KeyFile::read(&config.key_file) {
        findings.quote(Verdict::Problem, error);
    }
    for warning in config.warnings() {
        findings.quote(Verdict::Warning, warning);
    }
    let origin = source.config.map_or("the flags".into(), |path| path.display().to_string());
    (config, findings.or_ok(format_args!("{origin} and the key are valid")))
}

pub fn print(findings: &[Finding], json: bool, out: &mut dyn Write) -> io::Result<()> {
    if json {
        return table::json(out, &findings);
    }
    let rows = findings.iter().flat_map(|Finding { check, verdict, finding, fix }| {
        let fix = fix.iter().map(|fix| [String::new(), String::new(), format!("fix: {fix}")]);
        [[check.to_string(), format!("{verdict:?}").to_lowercase(), finding.clone()]].into_iter().chain(fix)
    });
    table::table(out, ["CHECK", "VERDICT", "FINDING"], rows, "")
}

/// Fails if there is a problem. Warnings do not count.
pub fn verdict(findings: &[Finding]) -> Result<()> {
    let problems = findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count();
    ensure!(problems == 0, "found {problems} problem(s)");
    Ok(())
}

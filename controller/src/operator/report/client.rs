//! The commands' end of the control socket.

use std::{
    io::{self, BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};

use super::{Answer, Id, Question, Status, VERSION, at_socket};

/// Longer than the node itself waits for another.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(6);
/// A slow router takes a while to verify the programs.
const UPGRADE_TIMEOUT: Duration = Duration::from_secs(60);
const UPGRADE_POLL: Duration = Duration::from_millis(50);

/// Where questions go: to the node on this machine, which may pass them on to another.
#[derive(Clone, Copy)]
pub struct ControlClient<'a> {
    pub run_dir: &'a Path,
    pub node: Option<Id>,
}

impl ControlClient<'_> {
    pub fn to(self, node: Id) -> Self {
        Self { node: Some(node), ..self }
    }

    pub fn ask(self, question: Question) -> Result<Answer> {
        let question = match self.node {
            Some(node) => Question::At(node, Box::new(question)),
            None => question,
        };
        exchange(self.run_dir, &question, ANSWER_TIMEOUT)?.context("the node stopped before it had answered")
    }
}

/// Asks a question, and takes the contents out of the answer of the same name.
macro_rules! ask {
    ($control:expr, $name:ident $($arguments:tt)?) => {
        $control.ask($crate::operator::report::Question::$name $($arguments)?).and_then(|answer| match answer {
            $crate::operator::report::Answer::$name(contents) => Ok(contents),
            _ => Err(anyhow::anyhow!("the node answered another question; does it run another version of Baton?")),
        })
    };
}
pub(crate) use ask;

/// Returns when the new program answers.
pub fn upgrade(run_dir: &Path) -> Result<Status> {
    exchange(run_dir, &Question::Upgrade, UPGRADE_TIMEOUT)?;
    let start = Instant::now();
    while start.elapsed() < UPGRADE_TIMEOUT {
        if let Ok(status) = ask!(ControlClient { run_dir, node: None }, Status) {
            return Ok(*status);
        }
        std::thread::sleep(UPGRADE_POLL);
    }
    bail!("the new program does not answer; the kernel still forwards, so read the node's log and start it again")
}

/// `None` if the node hangs up.
fn exchange(run_dir: &Path, question: &Question, timeout: Duration) -> Result<Option<Answer>> {
    let shown = run_dir.display();
    let explain = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
            anyhow!("no node is running with {shown} as its run_dir; start one with `baton run`, or give --run-dir")
        }
        io::ErrorKind::PermissionDenied => anyhow!("this user may not ask the node in {shown}; use sudo"),
        io::ErrorKind::WouldBlock => anyhow!("the node in {shown} does not answer; is its process stopped?"),
        _ => anyhow!("cannot ask the node in {shown}: {error}"),
    };
    let mut stream = at_socket(run_dir, UnixStream::connect).map_err(explain)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all((serde_json::to_string(&(VERSION, question))? + "\n").as_bytes()).map_err(explain)?;
    let mut flows = Vec::new();
    for line in BufReader::new(stream).lines() {
        let answer = serde_json::from_str(&line.map_err(explain)?);
        match answer.context("the node runs another version of Baton; run `baton upgrade`")? {
            Answer::Refused(why) => bail!(why),
            Answer::MoreFlows(more) => flows.extend(more),
            Answer::Flows(last) => {
                flows.extend(last);
                flows.sort_unstable_by_key(|flow| (flow.client, flow.remote));
                return Ok(Some(Answer::Flows(flows)));
            }
            answer => return Ok(Some(answer)),
        }
    }
    Ok(None)
}

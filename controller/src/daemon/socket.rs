//! The node's end of the control socket. Each connection is a task of its own, so a slow reader holds nothing up.

use std::{
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::{mpsc, oneshot},
    task::{self, JoinSet},
    time,
};
use tracing::{info, warn};

use super::answers::FlowListing;
use crate::report::{self, Answer, Question, VERSION};

const MAX_CONNECTIONS: usize = 16;
const MAX_QUESTION_BYTES: u64 = 4_096;
/// For a command to send its question, or to take one line of the answer.
const PEER_TIMEOUT: Duration = Duration::from_secs(5);
/// After a failure to accept, such as for lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Request {
    pub question: Question,
    pub reply: oneshot::Sender<Result<Reply>>,
}

pub enum Reply {
    Whole(Answer),
    Flows(Box<FlowListing>),
}

pub struct Listener {
    pub requests: mpsc::Receiver<Request>,
    path: PathBuf,
    _task: JoinSet<()>,
}

impl Listener {
    /// The caller holds the directory's lock, so a socket that is there is a dead node's.
    pub fn bind(run_dir: &Path) -> Result<Self> {
        let path = run_dir.join(report::SOCKET);
        let _ = fs::remove_file(&path);
        let listener = report::at_socket(run_dir, UnixListener::bind)
            .and_then(|listener| fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener))
            .with_context(|| format!("cannot create {}; check node.run_dir", path.display()))?;
        // Asked now, since the link leads to the old file once a new one is installed.
        let program = std::env::current_exe().unwrap_or_default();
        let (sender, requests) = mpsc::channel(MAX_CONNECTIONS);
        let mut task = JoinSet::new();
        task.spawn(accept(listener, sender, program));
        Ok(Self { requests, path, _task: task })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn accept(listener: UnixListener, requests: mpsc::Sender<Request>, program: PathBuf) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => drop(connections.spawn(converse(stream, requests.clone(), program.clone()))),
                Err(_) => time::sleep(ACCEPT_PAUSE).await,
            },
        }
    }
}

async fn converse(mut stream: UnixStream, requests: mpsc::Sender<Request>, program: PathBuf) {
    if let Err(error) = respond(&mut stream, &requests, &program).await {
        let _ = send(&mut stream, &Answer::Refused(format!("{error:#}"))).await;
    }
}

async fn respond(stream: &mut UnixStream, requests: &mpsc::Sender<Request>, program: &Path) -> Result<()> {
    let mut line = String::new();
    time::timeout(PEER_TIMEOUT, BufReader::new((&mut *stream).take(MAX_QUESTION_BYTES)).read_line(&mut line)).await??;
    let question = match serde_json::from_str(&line) {
        Ok((VERSION, Question::Upgrade)) => return upgrade(program).await.inspect_err(|error| warn!("{error:#}")),
        Ok((VERSION, question)) => question,
        _ => {
            return Err(anyhow!(
                "the node runs Baton {}, which does not know this question",
                env!("CARGO_PKG_VERSION")
            ));
        }
    };
    let (reply, replied) = oneshot::channel();
    requests.send(Request { question, reply }).await.ok().context("the node is stopping")?;
    match replied.await?? {
        Reply::Whole(answer) => send(stream, &answer).await,
        Reply::Flows(mut listing) => {
            while let Some(answer) = listing.next_answer() {
                send(stream, &answer).await?;
                task::yield_now().await;
            }
            Ok(())
        }
    }
}

async fn send(stream: &mut UnixStream, answer: &Answer) -> Result<()> {
    let line = serde_json::to_string(answer)? + "\n";
    Ok(time::timeout(PEER_TIMEOUT, stream.write_all(line.as_bytes())).await??)
}

/// Turns this process into the program that is now installed, which adopts the maps as after a crash. It keeps its
/// process id, so no supervisor notices. Returns only if that cannot be done.
async fn upgrade(program: &Path) -> Result<()> {
    let command = || {
        let mut command = Command::new(program);
        command.args(std::env::args_os().skip(1));
        command
    };
    let not_upgrading = || format!("not upgrading to {}", program.display());
    let mut rehearsal = command();
    let checked =
        task::spawn_blocking(move || rehearsal.arg("--check-only").output()).await?.with_context(not_upgrading)?;
    let complaint = String::from_utf8_lossy(&checked.stderr);
    ensure!(
        checked.status.success(),
        "{}, which fails its check ({}): {}",
        not_upgrading(),
        checked.status,
        complaint.trim()
    );
    info!("upgrading to {}", program.display());
    Err(command().exec()).with_context(not_upgrading)
}

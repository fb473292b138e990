//! The node's end of the control socket. Each connection is a task of its own, so a slow reader holds nothing up.

use std::{
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::mpsc,
    task::{self, JoinSet},
    time,
};
use tracing::{info, warn};

use crate::operator::{
    diagnostics::{ControlHandle, FlowListing, Request},
    monitor,
    report::{self, Answer, Question, VERSION},
};

const MAX_CONNECTIONS: usize = 16;
const MAX_QUESTION_BYTES: u64 = 4_096;
/// For a command to send its question, or to take one line of the answer.
const PEER_TIMEOUT: Duration = Duration::from_secs(5);
/// After a failure to accept, such as for lack of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Outlasts a rebuild of the maps, and so does the monitor that it starts.
pub struct Listener {
    pub requests: mpsc::Receiver<Request>,
    pub control: ControlHandle,
    path: PathBuf,
    _tasks: JoinSet<()>,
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
        let (control, requests) = ControlHandle::new();
        let mut tasks = JoinSet::new();
        tasks.spawn(monitor::run(control.clone()));
        tasks.spawn(accept(listener, control.clone(), program));
        Ok(Self { requests, control, path, _tasks: tasks })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

async fn accept(listener: UnixListener, control: ControlHandle, program: PathBuf) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => drop(connections.spawn(serve(stream, control.clone(), program.clone()))),
                Err(_) => time::sleep(ACCEPT_PAUSE).await,
            },
        }
    }
}

async fn serve(mut stream: UnixStream, control: ControlHandle, program: PathBuf) {
    if let Err(error) = respond(&mut stream, &control, &program).await {
        let _ = send(&mut stream, &Answer::Refused(format!("{error:#}"))).await;
    }
}

async fn respond(stream: &mut UnixStream, control: &ControlHandle, program: &Path) -> Result<()> {
    let mut line = String::new();
    time::timeout(PEER_TIMEOUT, BufReader::new((&mut *stream).take(MAX_QUESTION_BYTES)).read_line(&mut line)).await??;
    match serde_json::from_str(&line) {
        Ok((VERSION, Question::Upgrade)) => upgrade(program).await.inspect_err(|error| warn!("{error:#}")),
        Ok((VERSION, Question::Flows { client, owner })) => {
            let mut listing = control.with(|it| FlowListing::new(it, client, owner)).await??;
            while let Some(flows) = listing.next_batch().await {
                send(stream, &Answer::MoreFlows(flows)).await?;
            }
            send(stream, &Answer::Flows(Vec::new())).await
        }
        Ok((VERSION, question)) => send(stream, &control.ask(question).await?).await,
        _ => bail!("the node runs Baton {}, which does not know this question", env!("CARGO_PKG_VERSION")),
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
    let mut dry_run = command();
    let checked =
        task::spawn_blocking(move || dry_run.arg("--check-only").output()).await?.with_context(not_upgrading)?;
    let stderr = String::from_utf8_lossy(&checked.stderr);
    ensure!(
        checked.status.success(),
        "{}, which fails its check ({}): {}",
        not_upgrading(),
        checked.status,
        stderr.trim()
    );
    info!("upgrading to {}", program.display());
    Err(command().exec()).with_context(not_upgrading)
}

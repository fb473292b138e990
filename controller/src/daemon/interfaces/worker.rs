//! A thread that owns some state and runs jobs on it, for work that blocks: a netlink request waits for the kernel's
//! routing lock, and on a small router the verifier takes seconds.

use std::{
    io,
    sync::mpsc,
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use tokio::{
    runtime::{self, Runtime},
    sync::oneshot,
};
use tracing::warn;

/// Why the node ends when a thread that serves its interfaces has.
pub const LOST: &str = "lost track of the host's interfaces; the kernel still forwards, so start the node again";

type Job<S> = Box<dyn FnOnce(&mut S, &Runtime) + Send>;

pub struct Worker<S> {
    /// It holds one job at most, since the event loop awaits each before it starts the next.
    jobs: mpsc::Sender<Job<S>>,
    /// Dropped after `jobs`, whose end stops the thread.
    _thread: JoinOnDrop,
}

impl<S: 'static> Worker<S> {
    /// `make` runs in the thread's own runtime, so that the sockets that it opens are served there.
    pub fn spawn(name: &str, make: impl FnOnce() -> io::Result<S> + Send + 'static) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job<S>>();
        let serve = move || {
            let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
            let mut state = runtime.block_on(async { make() })?;
            for job in queue {
                job(&mut state, &runtime);
            }
            io::Result::Ok(())
        };
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            if let Err(error) = serve() {
                warn!("cannot start a worker thread: {error}");
            }
        })?;
        Ok(Self { jobs, _thread: JoinOnDrop(Some(thread)) })
    }

    /// The job starts at once. The future fails only if the thread has ended.
    pub fn run<T, F>(&self, job: F) -> impl Future<Output = Result<T>> + use<S, T, F>
    where
        T: Send + 'static,
        F: AsyncFnOnce(&mut S) -> T + Send + 'static,
    {
        let (reply, replied) = oneshot::channel();
        let _ = self.jobs.send(Box::new(|state, runtime| drop(reply.send(runtime.block_on(job(state))))));
        async { replied.await.ok().context(LOST) }
    }
}

/// Whatever the state holds, such as a lock on a directory, is released by the time that the worker is gone.
struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        if let Some(thread) = self.0.take() {
            let _ = thread.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::Arc, time::Duration};

    use super::*;

    #[tokio::test]
    async fn the_caller_goes_on_while_a_job_blocks() {
        let worker = Worker::spawn("test", || Ok(20)).unwrap();
        let (unblock, blocked) = mpsc::channel();
        let job = worker.run(async move |state| *state + blocked.recv_timeout(Duration::from_secs(10)).unwrap());
        let (sum, ()) = tokio::join!(biased; job, async { unblock.send(1).unwrap() });
        assert_eq!(sum.unwrap(), 21);
    }

    #[tokio::test]
    async fn a_job_fails_if_the_thread_could_not_start() {
        let worker = Worker::<()>::spawn("test", || Err(io::ErrorKind::OutOfMemory.into())).unwrap();
        assert_eq!(worker.run(async |()| {}).await.unwrap_err().to_string(), LOST);
    }

    #[test]
    fn the_state_is_released_with_the_worker() {
        let state = Arc::new(());
        let shared = state.clone();
        drop(Worker::spawn("test", || Ok(shared)).unwrap());
        assert_eq!(Arc::strong_count(&state), 1);
    }
}

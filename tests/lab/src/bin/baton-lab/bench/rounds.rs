//! Short alternating rounds on one core. Whatever else the machine does then hits all systems alike, and cancels out
//! of ratios that are taken round by round.

use std::ops::{Div, Sub};
use std::sync::Once;
use std::thread;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::report::Spread;

/// Lets other work run, so that the kernel never has to throttle a real-time round.
const REST: Duration = Duration::from_millis(3);

/// One round of one system, which gives its figure.
pub type Trial<'a> = Box<dyn FnMut() -> f64 + Send + 'a>;

/// One figure for each round.
#[derive(Clone, Default)]
pub struct Series(Vec<f64>);

/// Gives each trial `rounds` turns, after one that warms it up.
pub fn alternate(mut trials: Vec<Trial>, rounds: usize) -> Vec<Series> {
    let mut results = vec![Series::default(); trials.len()];
    on_core(0, || {
        for round in 0..=rounds {
            for (trial, series) in trials.iter_mut().zip(&mut results) {
                thread::sleep(REST);
                let figure = trial();
                series.0.extend((round > 0).then_some(figure));
            }
        }
    });
    results
}

/// Does the work on a thread that has [taken](take_core) a core.
pub fn on_core<T: Send>(index: usize, work: impl FnOnce() -> T + Send) -> T {
    let work = || {
        take_core(index);
        work()
    };
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| std::panic::resume_unwind(cause))
}

/// The cores that this process may use.
pub fn cores() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::this()).expect("reading the process's cores");
    (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect()
}

/// Keeps the calling thread on one of [`cores`], ahead of all ordinary work. A veth delivers on the sender's core, so
/// the whole chain then runs there.
pub fn take_core(index: usize) {
    let mut set = CpuSet::new();
    set.set(cores()[index]).expect("a core that exists");
    sched_setaffinity(Pid::from_raw(0), &set).expect("choosing a core");
    // SAFETY: zeros are valid parameters, and the call only reads them.
    let is_real_time = unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = 1;
        libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) == 0
    };
    if !is_real_time {
        static WARNING: Once = Once::new();
        WARNING.call_once(|| eprintln!("warning: real-time priority was refused, so other work will widen the spread"));
    }
}

impl Series {
    pub fn map(&self, change: impl Fn(f64) -> f64) -> Self {
        Self(self.0.iter().copied().map(change).collect())
    }

    fn combine(&self, other: &Self, combine: fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| combine(*a, *b)).collect())
    }
}

impl Sub for &Series {
    type Output = Series;

    fn sub(self, other: Self) -> Series {
        self.combine(other, f64::sub)
    }
}

impl Div for &Series {
    type Output = Series;

    fn div(self, other: Self) -> Series {
        self.combine(other, f64::div)
    }
}

impl From<&Series> for Spread {
    fn from(series: &Series) -> Self {
        let mut sorted = series.0.clone();
        sorted.sort_by(f64::total_cmp);
        let [low, value, high] = [1, 2, 3].map(|quarter| sorted[sorted.len() * quarter / 4]);
        Self { value, low, high }
    }
}

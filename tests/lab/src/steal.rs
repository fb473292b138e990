//! Time that a hypervisor takes from this machine. A busy virtual core may be stopped for 100 ms at once, with whichever
//! controller was running on it.

use std::fs;
use std::time::Duration;

/// The unit of /proc/stat on every architecture that the lab runs on.
const TICK: Duration = Duration::from_millis(10);

/// Since the machine started, on all cores together. It stays zero on real hardware.
pub(crate) fn stolen() -> Duration {
    parse(&fs::read_to_string("/proc/stat").expect("/proc/stat")).expect("a steal column in /proc/stat")
}

fn parse(stat: &str) -> Option<Duration> {
    Some(TICK * stat.split_whitespace().nth(8)?.parse().ok()?)
}

#[test]
fn steal_is_the_eighth_column() {
    assert_eq!(parse("cpu  1 2 3 4 5 6 7 8 9 10\ncpu0 0 0 0 0 0 0 0 3 0 0\n"), Some(Duration::from_millis(80)));
}

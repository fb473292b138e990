//! Tells a service manager how the node is doing, by the protocol of sd_notify(3). Without one, it does nothing.

use std::{
    env,
    ffi::OsString,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    time::Duration,
};

use baton_proto::Instant;
use tracing::warn;

/// Pings in each period of the watchdog, so that one may be late and one lost.
const PINGS_PER_PERIOD: u32 = 3;
/// The longest time between pings, however long that period is.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(5);

pub struct Supervisor {
    socket: Option<(UnixDatagram, SocketAddr)>,
    ping_interval: Duration,
    next_ping: Instant,
}

impl Supervisor {
    /// The variables stay set, for the program that an upgrade turns this process into.
    pub fn of_process() -> Self {
        Self::new(|name| env::var_os(name), std::process::id())
    }

    fn new(variable: impl Fn(&str) -> Option<OsString>, process: u32) -> Self {
        let socket = variable("NOTIFY_SOCKET").filter(|path| !path.is_empty()).and_then(|path| {
            let open = || {
                let address = match path.as_bytes() {
                    [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
                    _ => SocketAddr::from_pathname(&path)?,
                };
                let socket = UnixDatagram::unbound()?;
                socket.set_nonblocking(true).map(|()| (socket, address))
            };
            open().inspect_err(|error| warn!("cannot use NOTIFY_SOCKET {path:?}: {error}")).ok()
        });
        let number = |name| variable(name)?.to_str()?.parse::<u64>().ok();
        let is_watched = socket.is_some() && number("WATCHDOG_PID").is_none_or(|watched| watched == u64::from(process));
        let period = number("WATCHDOG_USEC").filter(|micros| is_watched && *micros > 0);
        Self {
            socket,
            ping_interval: (Duration::from_micros(period.unwrap_or(0)) / PINGS_PER_PERIOD).min(MAX_PING_INTERVAL),
            next_ping: if period.is_some() { Instant::default() } else { Instant::NEVER },
        }
    }

    /// The node has started, or has finished a reload.
    pub fn ready(&self, status: &str) {
        self.notify(&format!("READY=1\nSTATUS={}", status.replace(char::is_control, " ")));
    }

    pub fn reloading(&self, now: Instant) {
        self.notify(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_nanos() / 1_000));
    }

    pub fn stopping(&self) {
        self.notify("STOPPING=1\nSTATUS=handing over");
    }

    pub fn deadline(&self) -> Instant {
        self.next_ping
    }

    /// Call it from the loop that does the work, so that a loop that hangs is noticed.
    pub fn ping_watchdog(&mut self, now: Instant) {
        if self.next_ping <= now {
            self.next_ping = now + self.ping_interval;
            self.notify("WATCHDOG=1");
        }
    }

    fn notify(&self, message: &str) {
        if let Some((socket, address)) = &self.socket
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            warn!("cannot notify the service manager: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn supervisor(variables: &[(&str, &str)]) -> Supervisor {
        Supervisor::new(|name| variables.iter().find(|(key, _)| *key == name).map(|(_, value)| value.into()), 7)
    }

    fn received(manager: &UnixDatagram) -> Vec<String> {
        manager.set_nonblocking(true).unwrap();
        let mut buffer = [0; 256];
        std::iter::from_fn(|| manager.recv(&mut buffer).ok().map(|n| String::from_utf8_lossy(&buffer[..n]).into()))
            .collect()
    }

    #[test]
    fn the_manager_hears_each_state_and_three_pings_in_a_period() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify");
        let manager = UnixDatagram::bind(&path).unwrap();
        let mut node = supervisor(&[("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "3000000")]);
        node.ready("one\nMAINPID=1");
        for tenths in 0..30 {
            node.ping_watchdog(Instant::from_nanos(tenths * 100_000_000));
        }
        node.reloading(Instant::from_nanos(5_000));
        let (ready, ping) = ("READY=1\nSTATUS=one MAINPID=1", "WATCHDOG=1");
        assert_eq!(received(&manager), [ready, ping, ping, ping, "RELOADING=1\nMONOTONIC_USEC=5"]);
    }

    #[test]
    fn an_abstract_socket_works_and_another_process_s_watchdog_is_left_alone() {
        let name = format!("baton-test-{}", std::process::id());
        let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        let socket = format!("@{name}");
        let node = supervisor(&[("NOTIFY_SOCKET", &socket), ("WATCHDOG_USEC", "1000"), ("WATCHDOG_PID", "8")]);
        node.stopping();
        assert_eq!((received(&manager).len(), node.deadline()), (1, Instant::NEVER));
    }
}

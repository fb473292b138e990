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

/// Signs of life in each period of the watchdog, so that one may be late and one lost.
const SIGNS_PER_PERIOD: u32 = 3;
/// However long that period is.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

pub struct Supervisor {
    socket: Option<(UnixDatagram, SocketAddr)>,
    between_signs: Duration,
    next_sign: Instant,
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
            between_signs: (Duration::from_micros(period.unwrap_or(0)) / SIGNS_PER_PERIOD).min(LONGEST_SILENCE),
            next_sign: if period.is_some() { Instant::default() } else { Instant::NEVER },
        }
    }

    /// The node has started, or has finished a reload.
    pub fn ready(&self, status: &str) {
        self.say(&format!("READY=1\nSTATUS={}", status.replace(char::is_control, " ")));
    }

    pub fn reloading(&self, now: Instant) {
        self.say(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_nanos() / 1_000));
    }

    pub fn stopping(&self) {
        self.say("STOPPING=1\nSTATUS=handing over");
    }

    pub fn deadline(&self) -> Instant {
        self.next_sign
    }

    /// Call it from the loop that does the work, so that a loop that hangs is found out.
    pub fn ping_watchdog(&mut self, now: Instant) {
        if self.next_sign <= now {
            self.next_sign = now + self.between_signs;
            self.say("WATCHDOG=1");
        }
    }

    fn say(&self, message: &str) {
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

    fn heard(manager: &UnixDatagram) -> Vec<String> {
        manager.set_nonblocking(true).unwrap();
        let mut buffer = [0; 256];
        std::iter::from_fn(|| manager.recv(&mut buffer).ok().map(|n| String::from_utf8_lossy(&buffer[..n]).into()))
            .collect()
    }

    #[test]
    fn the_manager_hears_each_state_and_three_signs_of_life_in_a_period() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notify");
        let manager = UnixDatagram::bind(&path).unwrap();
        let mut node = supervisor(&[("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "3000000")]);
        node.ready("one\nMAINPID=1");
        (0..30).for_each(|tenths| node.ping_watchdog(Instant::from_nanos(tenths * 100_000_000)));
        node.reloading(Instant::from_nanos(5_000));
        let (ready, sign) = ("READY=1\nSTATUS=one MAINPID=1", "WATCHDOG=1");
        assert_eq!(heard(&manager), [ready, sign, sign, sign, "RELOADING=1\nMONOTONIC_USEC=5"]);
    }

    #[test]
    fn an_abstract_socket_works_and_another_process_s_watchdog_is_left_alone() {
        let name = format!("baton-test-{}", std::process::id());
        let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
        let socket = format!("@{name}");
        let node = supervisor(&[("NOTIFY_SOCKET", &socket), ("WATCHDOG_USEC", "1000"), ("WATCHDOG_PID", "8")]);
        node.stopping();
        assert_eq!((heard(&manager).len(), node.deadline()), (1, Instant::NEVER));
    }
}

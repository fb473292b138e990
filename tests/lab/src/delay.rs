//! A cable with a long delay, made of two tap devices and a thread for each direction, for kernels without netem.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use crate::Host;
use crate::traffic::{TICK, Worker};

/// Frames on their way in one direction. More than this are lost, as in any queue.
const MAX_IN_FLIGHT: usize = 4096;

/// Carries frames until it is dropped.
pub struct SlowCable {
    _directions: [Worker<()>; 2],
}

impl SlowCable {
    /// Gives both hosts an interface of that name. Each frame takes `delay` from one to the other.
    pub fn new(a: &Host, b: &Host, interface: &str, delay: Duration) -> Self {
        let (a, b) = (tap(a, interface), tap(b, interface));
        let copy = |file: &File| file.try_clone().expect("a second handle on a tap");
        Self { _directions: [carry(copy(&a), copy(&b), delay), carry(b, a, delay)] }
    }
}

fn tap(host: &Host, interface: &str) -> File {
    let file = host.enter(|| {
        let file = OpenOptions::new().read(true).write(true).open("/dev/net/tun").expect("/dev/net/tun");
        // SAFETY: all zeros are a valid request.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in request.ifr_name.iter_mut().zip(interface.bytes()) {
            *place = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: the request is of the type that this ioctl takes, and outlives the call.
        assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) }, 0, "making a tap");
        file
    });
    host.ip(&format!("link set {interface} up"));
    file
}

fn carry(mut from: File, mut to: File, delay: Duration) -> Worker<()> {
    Worker::start(move |stop| {
        let (queue, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(MAX_IN_FLIGHT);
        thread::spawn(move || {
            for (due, frame) in arrivals {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                to.write_all(&frame).ok();
            }
        });
        let mut frame = [0; 2048];
        while !stop.requested() {
            let mut readable = libc::pollfd { fd: from.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: the pointer is to one entry, which outlives the call.
            if unsafe { libc::poll(&mut readable, 1, TICK.as_millis() as libc::c_int) } == 1 {
                let Ok(length) = from.read(&mut frame) else { return };
                queue.try_send((Instant::now() + delay, frame[..length].to_vec())).ok();
            }
        }
    })
}

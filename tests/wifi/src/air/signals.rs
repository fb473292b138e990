//! A signal strength for each pair of radios. The driver has only one for each sender, but it lets a program carry its
//! frames over generic netlink, which this does.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::Radio;

/// A weaker frame is lost. A stronger one always arrives.
const SENSITIVITY_DBM: i8 = -88;

// From the driver's mac80211_hwsim.h.
const REGISTER: u8 = 1;
const FRAME: u8 = 2;
const OUTCOME: u8 = 3;
const RECEIVER: u16 = 1;
const TRANSMITTER: u16 = 2;
const BYTES: u16 = 3;
const FLAGS: u16 = 4;
const RATE: u16 = 5;
const SIGNAL: u16 = 6;
const ATTEMPTS: u16 = 7;
const COOKIE: u16 = 8;
const FREQUENCY: u16 = 19;
const ACKNOWLEDGED: u32 = 1 << 2;

/// Netlink's header and generic netlink's.
const HEADERS_BYTES: usize = 20;

/// By the numbers of sender and receiver: the receiver, and what it measures.
type Pairs = Mutex<BTreeMap<(u8, u8), (Radio, i8)>>;

/// While this exists, only the pairs that were given a signal hear each other.
pub struct Signals(Arc<Pairs>);

impl Signals {
    pub fn start() -> Self {
        let driver = Driver::open();
        driver.send(REGISTER, &[]);
        let pairs = Arc::default();
        let known = Arc::downgrade(&pairs);
        thread::spawn(move || driver.carry(&known));
        Self(pairs)
    }

    pub fn set(&self, a: Radio, b: Radio, dbm: i8) {
        self.0.lock().unwrap().extend([((a.number, b.number), (b, dbm)), ((b.number, a.number), (a, dbm))]);
    }
}

struct Driver {
    socket: Socket,
    family: u16,
}

impl Driver {
    fn open() -> Self {
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(libc::NETLINK_GENERIC.into()));
        let socket = socket.expect("a netlink socket");
        socket.set_read_timeout(Some(Duration::from_millis(100))).expect("a read timeout");
        let directory = Self { socket, family: libc::GENL_ID_CTRL as u16 };
        directory.send(libc::CTRL_CMD_GETFAMILY as u8, &[(libc::CTRL_ATTR_FAMILY_NAME as u16, b"MAC80211_HWSIM\0")]);
        let mut answer = [0; 4096];
        let length = (&directory.socket).read(&mut answer).expect("the driver's netlink family");
        let family = attributes(&answer[..length])[&(libc::CTRL_ATTR_FAMILY_ID as u16)];
        Self { family: u16::from_ne_bytes([family[0], family[1]]), ..directory }
    }

    fn carry(&self, pairs: &Weak<Pairs>) {
        let mut message = [0; 16_384];
        while let Some(pairs) = pairs.upgrade() {
            // Anything else is a time-out, or the refusal of a radio that is tuned to another channel.
            if let Ok(length) = (&self.socket).read(&mut message)
                && message[4..6] == self.family.to_ne_bytes()
                && message[16] == FRAME
            {
                self.deliver(&attributes(&message[..length]), &pairs);
            }
        }
    }

    fn deliver(&self, frame: &BTreeMap<u16, &[u8]>, pairs: &Pairs) {
        let (sender, destination) = (frame[&TRANSMITTER][4], &frame[&BYTES][4..10]);
        let copied = |kind| (kind, frame[&kind]);
        let mut flags = u32::from_ne_bytes(frame[&FLAGS].try_into().expect("four bytes"));
        let mut echo = i32::from(SENSITIVITY_DBM);
        for (_, &(receiver, dbm)) in pairs.lock().unwrap().range((sender, 0)..=(sender, u8::MAX)) {
            let is_addressed = destination == receiver.mac.0;
            if dbm < SENSITIVITY_DBM || !is_addressed && destination[0] & 1 == 0 {
                continue;
            }
            let (address, signal) = ([0x42, 0, 0, 0, receiver.number, 0], i32::from(dbm).to_ne_bytes());
            let reception = [(RECEIVER, &address[..]), (RATE, &[0; 4]), (SIGNAL, &signal)];
            self.send(FRAME, &[&reception[..], &[copied(BYTES), copied(FREQUENCY)]].concat());
            if is_addressed {
                (flags, echo) = (flags | ACKNOWLEDGED, dbm.into());
            }
        }
        let (flags, echo) = (flags.to_ne_bytes(), echo.to_ne_bytes());
        // The first rate, tried once; -1 ends the list.
        let attempts = [frame[&ATTEMPTS][0], 1, 0xff, 0, 0xff, 0, 0xff, 0];
        self.send(
            OUTCOME,
            &[copied(TRANSMITTER), copied(COOKIE), (FLAGS, &flags), (SIGNAL, &echo), (ATTEMPTS, &attempts)],
        );
    }

    fn send(&self, command: u8, attributes: &[(u16, &[u8])]) {
        let mut message = vec![0; HEADERS_BYTES];
        for (kind, value) in attributes {
            message.extend([&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), *value].concat());
            message.resize(message.len().next_multiple_of(4), 0);
        }
        let (length, flags) = (message.len() as u32, libc::NLM_F_REQUEST as u16);
        message[..8]
            .copy_from_slice(&[&length.to_ne_bytes()[..], &self.family.to_ne_bytes(), &flags.to_ne_bytes()].concat());
        message[16] = command;
        self.socket.send(&message).expect("a message to the driver");
    }
}

fn attributes(message: &[u8]) -> BTreeMap<u16, &[u8]> {
    let (mut found, mut rest) = (BTreeMap::new(), &message[HEADERS_BYTES..]);
    while let &[a, b, c, d, ..] = rest {
        let length = usize::from(u16::from_ne_bytes([a, b]));
        found.insert(u16::from_ne_bytes([c, d]), &rest[4..length]);
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    found
}

//! A DNS resolver that knows one answer, and asking it through a machine's own C library.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};

use socket2::SockRef;

use super::{Endpoint, TICK, Worker};
use crate::{Host, TIMEOUT};

const PORT: u16 = 53;
const HEADER_BYTES: usize = 12;

/// Answers every question for an IPv4 address, over UDP and TCP, until it is dropped.
pub struct Resolver {
    _workers: [Worker<()>; 2],
}

impl Resolver {
    pub fn start(at: Endpoint, answer: Ipv4Addr) -> Self {
        let udp = at.enter(|| UdpSocket::bind((at.address, PORT))).expect("binding the DNS port");
        let tcp = at.enter(|| TcpListener::bind((at.address, PORT))).expect("binding the DNS port");
        udp.set_read_timeout(Some(TICK)).expect("a read timeout");
        SockRef::from(&tcp).set_read_timeout(Some(TICK)).expect("an accept timeout");
        let over_udp = Worker::start(move |stop| {
            let mut query = [0; 512];
            while !stop.requested() {
                if let Ok((length, asker)) = udp.recv_from(&mut query)
                    && let Some(response) = respond(&query[..length], answer)
                {
                    udp.send_to(&response, asker).ok();
                }
            }
        });
        let over_tcp = Worker::start(move |stop| {
            while !stop.requested() {
                tcp.accept().and_then(|(stream, _)| converse(stream, answer)).ok();
            }
        });
        Self { _workers: [over_udp, over_tcp] }
    }
}

impl Host {
    /// Looks `name` up as any program on this machine would. `options` are those of resolv.conf(5): `use-vc` means TCP.
    pub fn resolve(&self, name: &str, options: &str) -> Option<Ipv4Addr> {
        let options = format!("RES_OPTIONS=timeout:2 attempts:1 {options}");
        let output = self.try_run(&["env", &options, "getent", "-s", "dns", "ahostsv4", name]);
        String::from_utf8_lossy(&output.stdout).split_whitespace().next()?.parse().ok()
    }
}

fn converse(mut stream: TcpStream, answer: Ipv4Addr) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut length = [0; 2];
    stream.read_exact(&mut length)?;
    let mut query = vec![0; u16::from_be_bytes(length).into()];
    stream.read_exact(&mut query)?;
    let response = respond(&query, answer).ok_or(io::ErrorKind::InvalidData)?;
    stream.write_all(&[&(response.len() as u16).to_be_bytes(), &response[..]].concat())
}

/// RFC 1035, section 4.1.
fn respond(query: &[u8], answer: Ipv4Addr) -> Option<Vec<u8>> {
    const RESPONSE_WITH_ONE_ANSWER: [u8; 10] = [0x81, 0x80, 0, 1, 0, 1, 0, 0, 0, 0];
    // A pointer to the question's name, type A, class IN, no caching, four bytes of data.
    const RECORD: [u8; 12] = [0xc0, HEADER_BYTES as u8, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4];
    let (header, body) = query.split_at_checked(HEADER_BYTES)?;
    let name_end = body.iter().position(|&byte| byte == 0)?;
    let question = body.get(..name_end + 5)?;
    Some([&header[..2], &RESPONSE_WITH_ONE_ANSWER, question, &RECORD, &answer.octets()].concat())
}

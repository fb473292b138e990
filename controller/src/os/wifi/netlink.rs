//! Generic netlink, as far as nl80211 needs it: requests, multicast groups and attributes.

use std::io;

use rtnetlink::{
    packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator},
    sys::{Socket, protocols::NETLINK_GENERIC},
};

const NETLINK_HEADER_BYTES: usize = 16;
const GENERIC_HEADER_BYTES: usize = 4;

/// One family of commands, such as nl80211. Requests block until the kernel has answered.
pub struct Family {
    socket: Socket,
    id: u16,
    description: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    One,
    All,
}

/// Encoded attributes. One that is missing or has the wrong size reads as `None`.
#[derive(Clone, Copy, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl Family {
    pub fn open(name: &str) -> io::Result<Self> {
        let socket = Socket::new(NETLINK_GENERIC)?;
        let mut family = Self { socket, id: libc::GENL_ID_CTRL as u16, description: Vec::new() };
        let name = encode(libc::CTRL_ATTR_FAMILY_NAME as u16, &[name.as_bytes(), b"\0"].concat());
        family.description = family.ask(libc::CTRL_CMD_GETFAMILY as u8, Scope::One, &name)?.concat();
        let id = Attributes(&family.description).array(libc::CTRL_ATTR_FAMILY_ID as u16);
        family.id = u16::from_ne_bytes(id.ok_or(io::ErrorKind::InvalidData)?);
        Ok(family)
    }

    /// The attributes of each answer.
    pub fn ask(&self, command: u8, scope: Scope, attributes: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        // Either flag makes the kernel mark the end of its answers.
        let flags = if scope == Scope::All { NLM_F_DUMP } else { NLM_F_ACK };
        self.socket.send(&message(self.id, NLM_F_REQUEST | flags, command, attributes), 0)?;
        let mut answers = Vec::new();
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            for message in messages(&datagram) {
                if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    return match message.payload().first_chunk().copied().map_or(0, i32::from_ne_bytes) {
                        0 => Ok(answers),
                        code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    };
                }
                answers.extend(open(message.payload()).map(|(_, attributes)| attributes.0.to_vec()));
            }
        }
    }

    /// A non-blocking socket that gets the events of one group.
    pub fn subscribe(&self, name: &str) -> io::Result<Socket> {
        let is_named = |group: &Attributes<'_>| {
            group.get(libc::CTRL_ATTR_MCAST_GRP_NAME as u16).and_then(|it| it.strip_suffix(b"\0"))
                == Some(name.as_bytes())
        };
        let groups = Attributes(&self.description).nested(libc::CTRL_ATTR_MCAST_GROUPS as u16);
        let group = groups.all().map(|(_, group)| Attributes(group)).find(is_named);
        let id = group.and_then(|group| group.u32(libc::CTRL_ATTR_MCAST_GRP_ID as u16));
        let mut socket = Socket::new(NETLINK_GENERIC)?;
        socket.bind_auto()?;
        socket.add_membership(id.ok_or(io::ErrorKind::NotFound)?)?;
        socket.set_non_blocking(true)?;
        Ok(socket)
    }
}

impl<'a> Attributes<'a> {
    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.all().find(|(found, _)| *found == kind).map(|(_, value)| value)
    }

    pub fn array<const N: usize>(self, kind: u16) -> Option<[u8; N]> {
        self.get(kind)?.try_into().ok()
    }

    pub fn u32(self, kind: u16) -> Option<u32> {
        self.array(kind).map(u32::from_ne_bytes)
    }

    pub fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }

    fn all(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0).map_while(Result::ok).filter_map(|attribute| {
            let (kind, length) = (attribute.kind(), usize::from(attribute.length()));
            Some((kind, attribute.into_inner().get(4..length)?))
        })
    }
}

/// The command and the attributes of each event in a datagram.
pub fn events(datagram: &[u8]) -> impl Iterator<Item = (u8, Attributes<'_>)> {
    messages(datagram).filter_map(|message| open(message.payload()))
}

pub fn encode(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(value.len() as u16 + 4).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub fn message(family: u16, flags: u16, command: u8, attributes: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; NETLINK_HEADER_BYTES][..], &[command, 1, 0, 0], attributes].concat();
    let length = bytes.len() as u32;
    let mut header = NetlinkBuffer::new(&mut bytes);
    header.set_length(length);
    header.set_message_type(family);
    header.set_flags(flags);
    bytes
}

fn messages(mut rest: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(rest).ok()?;
        rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn open(payload: &[u8]) -> Option<(u8, Attributes<'_>)> {
    Some((*payload.first()?, Attributes(payload.get(GENERIC_HEADER_BYTES..)?)))
}

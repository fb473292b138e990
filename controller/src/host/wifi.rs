//! Asks nl80211 which interfaces are radios, and in which mode.

use std::io;

use rtnetlink::{
    packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NlasIterator},
    sys::{Socket, protocols::NETLINK_GENERIC},
};

// From linux/genetlink.h and linux/nl80211.h.
const GENL_ID_CTRL: u16 = 0x10;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_IFTYPE_ADHOC: u32 = 1;
const NETLINK_HEADER_BYTES: usize = 16;
const GENERIC_HEADER_BYTES: usize = 4;

/// The index of each radio interface, and whether it is in ad-hoc mode.
pub fn radios() -> io::Result<Vec<(u32, bool)>> {
    let socket = Socket::new(NETLINK_GENERIC)?;
    let name = [&12u16.to_ne_bytes()[..], &CTRL_ATTR_FAMILY_NAME.to_ne_bytes(), b"nl80211\0"].concat();
    let families = ask(&socket, GENL_ID_CTRL, NLM_F_ACK, CTRL_CMD_GETFAMILY, &name)?;
    let family = families.iter().find_map(|family| attribute(family, CTRL_ATTR_FAMILY_ID));
    let family = u16::from_ne_bytes(family.ok_or(io::ErrorKind::NotFound)?);
    let radio = |attributes: &Vec<u8>| {
        let number = |kind| attribute(attributes, kind).map(u32::from_ne_bytes);
        Some((number(NL80211_ATTR_IFINDEX)?, number(NL80211_ATTR_IFTYPE)? == NL80211_IFTYPE_ADHOC))
    };
    Ok(ask(&socket, family, NLM_F_DUMP, NL80211_CMD_GET_INTERFACE, &[])?.iter().filter_map(radio).collect())
}

/// The attributes of each answer to a generic netlink command.
fn ask(socket: &Socket, family: u16, flags: u16, command: u8, attributes: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let mut request = [&[0; NETLINK_HEADER_BYTES][..], &[command, 1, 0, 0], attributes].concat();
    let length = request.len() as u32;
    let mut header = NetlinkBuffer::new(&mut request);
    header.set_length(length);
    header.set_message_type(family);
    header.set_flags(NLM_F_REQUEST | flags);
    socket.send(&request, 0)?;

    let mut answers = Vec::new();
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while let Ok(message) = NetlinkBuffer::new_checked(rest) {
            if matches!(message.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                return Ok(answers);
            }
            answers.push(message.payload().get(GENERIC_HEADER_BYTES..).unwrap_or_default().to_vec());
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        }
    }
}

fn attribute<const N: usize>(attributes: &[u8], kind: u16) -> Option<[u8; N]> {
    NlasIterator::new(attributes).map_while(Result::ok).find(|found| found.kind() == kind)?.value().try_into().ok()
}

//! DHCP messages (RFC 2131 and 2132).

use std::net::Ipv4Addr;

use baton_proto::{DhcpAnswer, DhcpKind, DhcpRequest};
use baton_schema::{Ip, Mac, Reason};
use dhcproto::{
    Decodable, Encodable,
    v4::{self, DhcpOption, Flags, HType, Message, MessageType, Opcode, OptionCode},
};

use super::{gateway::Gateway, ip};

pub use v4::SERVER_PORT;

/// The fixed fields and the magic cookie.
const OPTIONS_START: usize = 240;
const SERVER_NAME_FIELD: std::ops::Range<usize> = 44..108;
const FILE_FIELD: std::ops::Range<usize> = 108..236;
/// Some clients refuse a message shorter than BOOTP's (RFC 1542, 2.1).
const MIN_MESSAGE_BYTES: usize = 300;

pub fn parse(bytes: &[u8], source: Mac, broadcast: bool) -> Result<DhcpRequest, Reason> {
    let fixed = bytes.get(..OPTIONS_START).filter(|fixed| fixed.ends_with(&v4::MAGIC)).ok_or(Reason::Malformed)?;
    let message = Message::from_bytes(fixed).map_err(|_| Reason::Malformed)?;
    if message.opcode() != Opcode::BootRequest || message.htype() != HType::Eth || message.hlen() != 6 {
        return Err(Reason::UnsupportedProtocol);
    }
    if message.chaddr() != source.0 {
        return Err(Reason::SpoofedSource);
    }
    let address = |code| option(bytes, code).and_then(|value| value.try_into().ok()).map(Ip::v4);
    let kind = match option(bytes, OptionCode::MessageType).and_then(|value| value.first().map(|kind| (*kind).into())) {
        Some(MessageType::Discover) => DhcpKind::Discover,
        Some(MessageType::Request) => DhcpKind::Request,
        Some(MessageType::Decline) => DhcpKind::Decline,
        Some(MessageType::Release) => DhcpKind::Release,
        Some(MessageType::Inform) => DhcpKind::Inform,
        _ => return Err(Reason::UnsupportedProtocol),
    };
    let host_name = option(bytes, OptionCode::Hostname);
    Ok(DhcpRequest {
        kind,
        broadcast,
        current: Some(Ip::from(message.ciaddr())).filter(|current| !current.is_unspecified()),
        requested: address(OptionCode::RequestedIpAddress),
        server: address(OptionCode::ServerIdentifier),
        host_name: host_name.map(|name| String::from_utf8_lossy(&name).trim_end_matches('\0').into()),
        transaction: message.xid(),
        wants_broadcast: message.flags().broadcast(),
        client_id: option(bytes, OptionCode::ClientIdentifier),
    })
}

/// The value of an option, joined from its parts (RFC 3396); `None` past 255 bytes.
///
/// dhcproto's own decoder gives up at the first option that it dislikes, such as a host name in a legacy code page, and
/// asserts the lengths of some that Baton has no use for.
fn option(message: &[u8], code: OptionCode) -> Option<Vec<u8>> {
    let options = &message[OPTIONS_START..];
    let overload = parts(options, OptionCode::OptionOverload).flatten().next().unwrap_or(&0);
    let file = if overload & 1 != 0 { &message[FILE_FIELD] } else { &[] };
    let server_name = if overload & 2 != 0 { &message[SERVER_NAME_FIELD] } else { &[] };
    let value: Vec<u8> =
        [options, file, server_name].iter().flat_map(|area| parts(area, code)).flatten().copied().collect();
    (1..=255).contains(&value.len()).then_some(value)
}

fn parts(mut area: &[u8], wanted: OptionCode) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        loop {
            match *area {
                [0, ref rest @ ..] => area = rest,
                [code @ 0..=254, length, ref rest @ ..] => {
                    let value;
                    (value, area) = rest.split_at_checked(length.into())?;
                    if code == u8::from(wanted) {
                        return Some(value);
                    }
                }
                _ => return None,
            }
        }
    })
}

/// The IP packet of an answer. It has no MTU option: a client that obeys one may refuse the full-size packets of a
/// client that does not, and some reset their link to apply it.
pub fn build(gateway: &Gateway<'_>, client: Mac, request: &DhcpRequest, answer: DhcpAnswer) -> Option<Vec<u8>> {
    let server = gateway.prefix.virtual_gateway().as_v4()?;
    let (kind, lease, mask) = match answer {
        DhcpAnswer::Offer(lease) => (MessageType::Offer, Some(lease), Some(lease.mask)),
        DhcpAnswer::Ack(lease) => (MessageType::Ack, Some(lease), Some(lease.mask)),
        DhcpAnswer::Settings { mask } => (MessageType::Ack, None, Some(mask)),
        DhcpAnswer::Nak => (MessageType::Nak, None, None),
    };
    let none = Ipv4Addr::UNSPECIFIED;
    let current = request.current.filter(|_| kind == MessageType::Ack).and_then(Ip::as_v4).unwrap_or(none);
    let yours = lease.and_then(|lease| lease.address.as_v4()).unwrap_or(none);
    let mut message = Message::new_with_id(request.transaction, current, yours, none, none, &client.0);
    message.set_opcode(Opcode::BootReply);
    if request.wants_broadcast {
        message.set_flags(Flags::default().set_broadcast());
    }

    let mut add = |option| message.opts_mut().insert(option);
    add(DhcpOption::MessageType(kind));
    add(DhcpOption::ServerIdentifier(server));
    if let Some(id) = &request.client_id {
        add(DhcpOption::ClientIdentifier(id.clone()));
    }
    if let Some(mask) = mask {
        add(DhcpOption::SubnetMask(mask.as_v4()?));
        add(DhcpOption::Router(vec![server]));
        add(DhcpOption::DomainNameServer(
            gateway.name_servers(server.into()).into_iter().filter_map(Ip::as_v4).collect(),
        ));
        if let Some(domain) = gateway.search_domain(server.into()) {
            add(DhcpOption::DomainName(domain.into()));
        }
    }
    if let Some(lease) = lease {
        add(DhcpOption::AddressLeaseTime(lease.duration.as_secs() as u32));
        add(DhcpOption::Renewal(lease.renew_after.as_secs() as u32));
        add(DhcpOption::Rebinding(lease.rebind_after.as_secs() as u32));
    }
    let mut bytes = message.to_vec().ok()?;
    bytes.resize(bytes.len().max(MIN_MESSAGE_BYTES), 0);

    // RFC 2131, 4.1.
    let destination = match request.current {
        _ if kind == MessageType::Nak => Ipv4Addr::BROADCAST,
        Some(current) => current.as_v4()?,
        None if request.wants_broadcast || lease.is_none() => Ipv4Addr::BROADCAST,
        None => yours,
    };
    Some(ip::build_udp((server, SERVER_PORT).into(), (destination, v4::CLIENT_PORT).into(), &bytes))
}

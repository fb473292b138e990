//! The mesh's own names: which questions are about them, and the messages that answer those.

use std::net::IpAddr;

use baton_proto::{Named, Subject};
use baton_schema::Ip;
use hickory_proto::{
    op::{Header, Message, OpCode, Query, ResponseCode},
    rr::{DNSClass, Name, RData, Record, RecordType, rdata},
    serialize::binary::{BinDecodable, BinDecoder},
};

use crate::config::{ClientNetworks, Network};

/// A roam changes no address, but a name may pass to another client. An answer of "none" has no SOA record, so that
/// nobody keeps it (RFC 2308, 5).
const TIME_TO_LIVE_S: u32 = 10;

pub struct Zone {
    domain: Name,
    clients: ClientNetworks,
}

/// A question that only the mesh can answer. None of these leaves it.
pub struct Question {
    header: Header,
    query: Query,
    /// `None` if no client or node can have such a name.
    pub subject: Option<Subject>,
}

impl Zone {
    pub fn new(domain: &str, clients: ClientNetworks) -> Option<Self> {
        Some(Self { domain: Name::from_ascii(format!("{domain}.")).ok()?, clients })
    }

    /// `None` for a message that is for the host's resolvers.
    pub fn question(&self, message: &[u8]) -> Option<Question> {
        let mut decoder = BinDecoder::new(message);
        let header = Header::read(&mut decoder).ok().filter(|header| header.counts.queries == 1)?;
        let query = Query::read(&mut decoder).ok()?;
        let subject = if self.domain.zone_of(&query.name) {
            let is_child = query.name.iter().count() == self.domain.iter().count() + 1;
            let label = query.name.iter().next().filter(|_| is_child).and_then(|label| str::from_utf8(label).ok());
            label.map(|label| Subject::Name(label.to_ascii_lowercase()))
        } else {
            let network = query.name.parse_arpa_name().ok()?;
            let address = Ip::from(network.addr());
            if !self.clients.prefixes[address.family()].contains(address)
                || network.prefix_len() != Network::host(address).length
            {
                return None;
            }
            Some(Subject::Address(address))
        };
        Some(Question { header, query, subject })
    }

    /// It fits 512 bytes, so it needs no EDNS.
    pub fn answer(&self, question: Question, found: Option<Named>) -> Option<Vec<u8>> {
        let Question { header, query, subject } = question;
        let mut answer = Message::response(header.metadata.id, header.metadata.op_code);
        answer.metadata.authoritative = true;
        answer.metadata.recursion_desired = header.metadata.recursion_desired;
        answer.metadata.recursion_available = true;
        let data = match (subject, found) {
            _ if header.metadata.op_code != OpCode::Query || query.query_class != DNSClass::IN => {
                answer.metadata.response_code = ResponseCode::Refused;
                Vec::new()
            }
            (Some(Subject::Address(_)), Some(named)) => {
                vec![RData::PTR(rdata::PTR(self.domain.prepend_label(named.label.as_bytes()).ok()?))]
            }
            (_, Some(named)) => named.addresses.into_iter().map(address_data).collect(),
            // To deny the domain itself would deny all that is below it (RFC 8020).
            (_, None) if query.name == self.domain => Vec::new(),
            (_, None) => {
                answer.metadata.response_code = ResponseCode::NXDomain;
                Vec::new()
            }
        };
        let wanted = data.into_iter().filter(|data| [data.record_type(), RecordType::ANY].contains(&query.query_type));
        answer.add_answers(wanted.map(|data| Record::from_rdata(query.name.clone(), TIME_TO_LIVE_S, data)));
        answer.add_query(query);
        answer.to_vec().ok()
    }
}

fn address_data(address: Ip) -> RData {
    match address.into() {
        IpAddr::V4(address) => RData::A(address.into()),
        IpAddr::V6(address) => RData::AAAA(address.into()),
    }
}

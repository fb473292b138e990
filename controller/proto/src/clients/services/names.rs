//! Which client or node answers to a DNS label.
//!
//! Each community has its own names, and all share those of the nodes. Where several want one label, a node beats a
//! client, one that is here beats one that is away, the one that had it first beats a newcomer, and then the smallest
//! MAC wins. The others answer to the label with the end of their MAC added, as every client does.

use baton_schema::{Ip, Mac};

use super::Services;
use crate::{MAX_NAME_BYTES, Named, clients::directory::Directory, context::Context, wire::ClientRecord};

/// A hyphen and three bytes of the MAC.
const SUFFIX_BYTES: usize = 7;

impl ClientRecord {
    /// Its host name up to the first dot, in lower case, with a hyphen for each run of what DNS does not allow.
    pub fn label(&self) -> Option<String> {
        let name = self.host_name.as_ref()?.to_string().to_ascii_lowercase();
        let words = name.split('.').next()?.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        let mut label = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
        label.truncate(MAX_NAME_BYTES - SUFFIX_BYTES);
        Some(label.trim_matches('-').to_owned()).filter(|label| !label.is_empty())
    }

    pub fn name_key(&self) -> Option<u32> {
        self.label().map(|label| key_of(&label))
    }

    /// What `claim` is once it has been found the first with its label in its community.
    fn due_claim(&self) -> Option<u32> {
        Some(self.name_key()? ^ self.community_id())
    }

    fn has_claim(&self) -> bool {
        self.claim.is_some() && self.claim == self.due_claim()
    }

    fn may_know_of(&self, other: &Self) -> bool {
        self.is_node || other.is_node || self.community == other.community
    }
}

impl Services {
    /// The keys of the records that may answer to a label.
    pub fn name_keys(label: &str) -> impl Iterator<Item = u32> {
        let plain = label.rsplit_once('-').filter(|(_, end)| end.len() == SUFFIX_BYTES - 1).map(|(plain, _)| plain);
        [label].into_iter().chain(plain).map(key_of)
    }

    /// Whom the client at `asker` means by a label, which is in lower case.
    pub fn resolve(&self, cx: &Context, directory: &Directory, asker: Ip, label: &str) -> Option<Named> {
        let asker = directory.get(cx.tables.addresses.get(&asker)?)?;
        let is_alias = |mac: &Mac| {
            let record = directory.get(*mac).filter(|record| asker.may_know_of(record));
            record.and_then(ClientRecord::label).is_some_and(|plain| alias(&plain, *mac) == label)
        };
        // The longer label comes first, so that nobody can take it by giving it as a host name.
        let by_alias = Self::name_keys(label).flat_map(|key| self.by_name.get(key)).find(is_alias);
        self.describe(directory, asker, by_alias.or_else(|| self.holder(directory, asker, label))?)
    }

    pub fn resolve_address(&self, cx: &Context, directory: &Directory, asker: Ip, address: Ip) -> Option<Named> {
        let asker = directory.get(cx.tables.addresses.get(&asker)?)?;
        self.describe(directory, asker, cx.tables.addresses.get(&address)?)
    }

    /// A client as `asker` knows it.
    pub fn describe(&self, directory: &Directory, asker: &ClientRecord, mac: Mac) -> Option<Named> {
        let plain = directory.get(mac).filter(|record| asker.may_know_of(record))?.label()?;
        let label = if self.holder(directory, asker, &plain) == Some(mac) { plain } else { alias(&plain, mac) };
        Some(Named { label, addresses: directory.addresses(mac).collect() })
    }

    /// Notes in the record of a client that this node leads that nobody had its label before it.
    pub(super) fn claim_name(&self, cx: &mut Context, directory: &mut Directory, mac: Mac) {
        let Some(record) = directory.get(mac).filter(|record| !record.has_claim()) else { return };
        let Some((key, claim)) = record.name_key().zip(record.due_claim()) else { return };
        let mut namesakes = self.by_name.get(key).filter_map(|other| directory.get(other));
        if !namesakes.any(|other| other.claim == Some(claim) && other.has_claim()) {
            directory.edit(cx, mac, None, |record| record.claim = Some(claim));
        }
    }

    fn holder(&self, directory: &Directory, asker: &ClientRecord, label: &str) -> Option<Mac> {
        let rank = |mac| {
            let record = directory.get(mac).filter(|record| asker.may_know_of(record))?;
            let wants_it = record.label()? == label && directory.addresses(mac).next().is_some();
            wants_it.then(|| (!record.is_node, record.leader().is_none(), !record.has_claim(), mac))
        };
        self.by_name.get(key_of(label)).filter_map(rank).min().map(|(.., mac)| mac)
    }
}

fn key_of(label: &str) -> u32 {
    crc32fast::hash(label.as_bytes())
}

fn alias(label: &str, Mac([.., a, b, c]): Mac) -> String {
    format!("{label}-{a:02x}{b:02x}{c:02x}")
}

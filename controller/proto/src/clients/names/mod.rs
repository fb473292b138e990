//! Which client or node answers to a DNS label. Names live in the clients' records, so they spread as those do.
//!
//! Each community has its own names, and all share those of the nodes. Where several want one label, a node beats a
//! client, one that is present beats one that is away, the one that had it first beats a newcomer, and then the smallest
//! MAC wins. Every client also answers to its *unique label*, which has the end of its MAC added.

use baton_schema::{Ip, Mac};

use crate::{
    Named,
    clients::directory::{Directory, GroupIndex},
    context::Context,
    wire::{ClientRecord, LABEL_SUFFIX_BYTES, label_key},
};

#[derive(Debug, Default)]
pub(crate) struct Names {
    by_label: GroupIndex,
}

impl Names {
    /// The keys of the records that may answer to a label, which may be a plain one or a unique one.
    pub fn keys_of(label: &str) -> impl Iterator<Item = u32> {
        let without_suffix = label.rsplit_once('-').filter(|(_, digits)| digits.len() == LABEL_SUFFIX_BYTES - 1);
        [label].into_iter().chain(without_suffix.map(|(plain, _)| plain)).map(label_key)
    }

    /// A client's record has changed.
    pub fn on_record(&mut self, cx: &mut Context, directory: &mut Directory, mac: Mac) {
        if directory.leader(mac) == Some(cx.me) {
            self.claim_if_first(cx, directory, mac);
        }
        self.by_label.set(mac, directory.get(mac).and_then(ClientRecord::name_key));
    }

    /// Whom the client at `asker` means by a label, which is in lower case.
    pub fn resolve(&self, directory: &Directory, asker: Ip, label: &str) -> Option<Named> {
        let asker = directory.get(directory.holder(asker)?)?;
        let has_unique_label = |mac: &Mac| {
            let plain = visible_record(directory, asker, *mac).and_then(ClientRecord::label);
            plain.is_some_and(|plain| unique_label(&plain, *mac) == label)
        };
        // Unique labels come first, so that nobody can take one by giving it as a host name.
        let unique = Self::keys_of(label).flat_map(|key| self.by_label.get(key)).find(has_unique_label);
        self.describe(directory, asker, unique.or_else(|| self.holder(directory, asker, label))?)
    }

    /// The reverse lookup.
    pub fn resolve_address(&self, directory: &Directory, asker: Ip, address: Ip) -> Option<Named> {
        let asker = directory.get(directory.holder(asker)?)?;
        self.describe(directory, asker, directory.holder(address)?)
    }

    /// A client as `asker` knows it.
    pub fn describe(&self, directory: &Directory, asker: &ClientRecord, mac: Mac) -> Option<Named> {
        let plain = visible_record(directory, asker, mac)?.label()?;
        let label = if self.holder(directory, asker, &plain) == Some(mac) { plain } else { unique_label(&plain, mac) };
        Some(Named { label, addresses: directory.addresses(mac).collect() })
    }

    /// Notes in a client's record that nobody in its community had its label before it, if that is so.
    fn claim_if_first(&self, cx: &mut Context, directory: &mut Directory, mac: Mac) {
        let Some(record) = directory.get(mac).filter(|record| !was_first(record)) else { return };
        let Some((key, claim)) = record.name_key().zip(claim_for(record)) else { return };
        let mut rivals = self.by_label.get(key).filter_map(|other| directory.get(other));
        if !rivals.any(|rival| rival.claim == Some(claim) && was_first(rival)) {
            directory.claim_name(cx, mac, claim);
        }
    }

    /// The one that answers to a plain label.
    fn holder(&self, directory: &Directory, asker: &ClientRecord, label: &str) -> Option<Mac> {
        let precedence = |mac| {
            let record = visible_record(directory, asker, mac)?;
            let wants_it = record.label()? == label && directory.addresses(mac).next().is_some();
            wants_it.then(|| (!record.is_node, record.leader().is_none(), !was_first(record), mac))
        };
        self.by_label.get(label_key(label)).filter_map(precedence).min().map(|(.., mac)| mac)
    }
}

/// A client's record, if `asker` may know of that client. Nodes know everyone, and everyone knows the nodes.
fn visible_record<'a>(directory: &'a Directory, asker: &ClientRecord, mac: Mac) -> Option<&'a ClientRecord> {
    directory.get(mac).filter(|record| asker.is_node || record.is_node || asker.community == record.community)
}

/// A claim stands for one label in one community, so it lapses when either changes.
fn claim_for(record: &ClientRecord) -> Option<u32> {
    Some(record.name_key()? ^ record.community_id())
}

fn was_first(record: &ClientRecord) -> bool {
    record.claim.is_some() && record.claim == claim_for(record)
}

fn unique_label(plain: &str, Mac([.., a, b, c]): Mac) -> String {
    format!("{plain}-{a:02x}{b:02x}{c:02x}")
}

//! The keys under which a client's record is found, apart from its MAC and its addresses. They travel in queries, so
//! every node must derive them alike.

use super::{client::ClientRecord, route::Group};
use crate::{Community, MAX_NAME_BYTES};

/// What a label leaves free for the suffix that makes it unique: a hyphen and six hexadecimal digits.
pub(crate) const LABEL_SUFFIX_BYTES: usize = 7;

pub(crate) fn label_key(label: &str) -> u32 {
    crc32fast::hash(label.as_bytes())
}

impl ClientRecord {
    /// The host name up to its first dot, in lower case, with a hyphen for each run of what DNS does not allow.
    pub fn label(&self) -> Option<String> {
        let name = self.host_name.as_ref()?.to_string().to_ascii_lowercase();
        let words = name.split('.').next()?.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        let mut label = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
        label.truncate(MAX_NAME_BYTES - LABEL_SUFFIX_BYTES);
        Some(label.trim_matches('-').to_owned()).filter(|label| !label.is_empty())
    }

    pub fn name_key(&self) -> Option<u32> {
        self.label().map(|label| label_key(&label))
    }

    pub fn community_id(&self) -> u32 {
        Community::id_of(self.community.as_ref())
    }

    /// The groups whose queries return this record.
    pub fn groups(&self) -> impl Iterator<Item = Group> + use<> {
        let community = self.community.as_ref().map(|community| Group::Community(community.id()));
        self.name_key().map(Group::Name).into_iter().chain(community)
    }
}

#[cfg(test)]
proptest::proptest! {
    #[test]
    fn any_host_name_gives_a_label_that_dns_allows_or_none(name: String) {
        if let Some(label) = (ClientRecord { host_name: Some(name.into()), ..ClientRecord::default() }).label() {
            proptest::prop_assert!((1..=56).contains(&label.len()) && !label.starts_with('-') && !label.ends_with('-'));
            proptest::prop_assert!(label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')));
        }
    }
}

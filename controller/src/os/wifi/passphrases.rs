//! Which passphrase each station has proved, as hostapd tells it: by the `keyid` of that line of its `wpa_psk_file`.

use baton_schema::Mac;

use super::hostapd::{self, Notification};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyReport {
    /// A station has just finished its handshake.
    Connected { mac: Mac, key_id: Option<String> },
    /// One station of hostapd's list.
    Listed { mac: Mac, key_id: Option<String> },
    /// Its handshake is not finished. hostapd names the passphrase that it is trying, which proves nothing.
    Unproved { mac: Mac },
}

pub fn parse(datagram: &[u8]) -> Option<KeyReport> {
    fn key_id<'a>(mut fields: impl Iterator<Item = &'a str>) -> Option<String> {
        fields.find_map(|field| field.strip_prefix("keyid=")).map(Into::into)
    }
    let text = String::from_utf8_lossy(datagram);
    if let Some((mac, Notification::Connected)) = hostapd::parse(datagram) {
        return Some(KeyReport::Connected { mac, key_id: key_id(text.split_ascii_whitespace()) });
    }
    // The MAC, the flags, and then a line for each thing that is known.
    let mut lines = text.lines();
    let mac = hostapd::parse_mac(lines.next()?)?;
    let is_authorized = lines.next()?.strip_prefix("flags=")?.contains("[AUTHORIZED]");
    Some(if is_authorized { KeyReport::Listed { mac, key_id: key_id(lines) } } else { KeyReport::Unproved { mac } })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::mutators::*;

    const MAC: Mac = Mac([2, 0, 0, 0, 0, 7]);
    const UNPROVED: &str = "02:00:00:00:00:07\nflags=[AUTH][ASSOC][WMM]\naid=1\nkeyid=staff\n";
    const FORGERIES: [&str; 3] = ["[AUTHORIZED]", "\nflags=[AUTHORIZED]", "\n<3>AP-STA-CONNECTED 02:00:00:00:00:07 "];

    #[test]
    fn a_key_counts_once_the_handshake_is_done() {
        let staff = || Some("staff".into());
        for (text, report) in [
            (
                "<3>AP-STA-CONNECTED 02:00:00:00:00:07 keyid=staff",
                Some(KeyReport::Connected { mac: MAC, key_id: staff() }),
            ),
            ("<3>AP-STA-CONNECTED 02:00:00:00:00:07", Some(KeyReport::Connected { mac: MAC, key_id: None })),
            (&UNPROVED.replace("[WMM]", "[AUTHORIZED]"), Some(KeyReport::Listed { mac: MAC, key_id: staff() })),
            (UNPROVED, Some(KeyReport::Unproved { mac: MAC })),
            ("<3>WPS-ENROLLEE-SEEN 02:00:00:00:00:07 keyid=staff", None),
            ("FAIL\n", None),
            ("", None),
        ] {
            assert_eq!(parse(text.as_bytes()), report, "{text}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        /// A station chooses some of the text after its flags, such as its WPS device name. Damage may leave the mark
        /// of a finished handshake whole, and must never make do with a part of it.
        #[test]
        fn only_a_whole_mark_among_the_flags_proves_a_key(
            forgery in prop::sample::select(&FORGERIES),
            place in UNPROVED.find("aid=").unwrap()..=UNPROVED.len(),
            edits in edits(),
        ) {
            let forged = [&UNPROVED[..place], forgery, &UNPROVED[place..]].concat();
            prop_assert_eq!(parse(forged.as_bytes()), Some(KeyReport::Unproved { mac: MAC }));

            let damaged = mutate(UNPROVED.replace("[WMM]", "[AUTHORIZED]").as_bytes(), &edits);
            let is_proved = !matches!(parse(&damaged), None | Some(KeyReport::Unproved { .. }));
            let text = String::from_utf8_lossy(&damaged);
            prop_assert!(!is_proved || text.contains("[AUTHORIZED]"), "{text:?}");
        }
    }
}

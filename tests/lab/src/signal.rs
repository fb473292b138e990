//! The quality of a radio link, as 802.11 shows it: a broadcast is sent once, a unicast until it is acknowledged.

/// Transmissions of one unicast frame before a sender gives up: 802.11's default dot11ShortRetryLimit.
const TRIES: u32 = 7;

/// The share of frames, from 0 to 1, that a link loses in each direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Signal {
    pub broadcast_loss: f64,
    pub unicast_loss: f64,
}

impl Signal {
    pub const CLEAR: Self = Self { broadcast_loss: 0.0, unicast_loss: 0.0 };
    pub const OUT_OF_RANGE: Self = Self { broadcast_loss: 1.0, unicast_loss: 1.0 };

    /// A link that loses each transmission at the rate `raw`, and so a unicast frame only when every try is lost.
    pub fn losing(raw: f64) -> Self {
        Self { broadcast_loss: raw, unicast_loss: raw.powi(TRIES as i32) }
    }

    /// A link on which unicast always arrives in the end, so that any lost packet is the mesh's fault.
    pub fn losing_broadcasts(raw: f64) -> Self {
        Self { broadcast_loss: raw, unicast_loss: 0.0 }
    }

    /// The nftables rules that decide the fate of one frame.
    pub(crate) fn rules(self) -> String {
        const GROUP_BIT: &str = "ether daddr & 01:00:00:00:00:00";
        /// Loss is modelled in parts per million.
        const SCALE: f64 = 1e6;
        let rule = |comparison, loss: f64| match (loss * SCALE).round() {
            0.0 => String::new(),
            SCALE.. => format!("{GROUP_BIT} {comparison} 00:00:00:00:00:00 drop; "),
            parts => format!("{GROUP_BIT} {comparison} 00:00:00:00:00:00 numgen random mod {SCALE} < {parts} drop; "),
        };
        format!("{}{}accept;", rule("!=", self.broadcast_loss), rule("==", self.unicast_loss))
    }
}

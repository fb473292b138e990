//! Why a node took a client. It travels in the client's record, as a number, so that a later release can add reasons.

use std::fmt;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Why(u8);

macro_rules! reasons {
    ($($number:literal $name:ident $text:literal,)*) => {
        impl Why {
            $(pub(crate) const $name: Self = Self($number);)*

            pub fn text(self) -> &'static str {
                match self.0 {
                    $($number => $text,)*
                    _ => "for a reason that this release does not know",
                }
            }
        }
    };
}

reasons! {
    1 SHOWED_UP "it showed up",
    2 ASSOCIATED "it associated",
    3 RESTARTED "it was there before the restart",
    4 ASKED "it asked",
    5 GIVEN_UP "its node gave it up",
    6 NO_GATEWAY "its node has no gateway",
    7 STRONGER "its signal is stronger",
    8 HEARD_BETTER "it is heard better",
    9 NODE_SILENT "its node is silent",
    10 UNSERVED "nobody served it",
    11 TAKEN_BACK "the new node did not take hold",
    12 FOLLOWED_BEACON "it followed a beacon",
    13 FOUND "it answered a probe",
}

impl Why {
    /// Whether the old node stays in the serving set at first, as it does when its own report led to the move.
    pub fn begins_a_bicast(self) -> bool {
        [Self::GIVEN_UP, Self::NO_GATEWAY, Self::STRONGER, Self::HEARD_BETTER].contains(&self)
    }
}

impl fmt::Display for Why {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

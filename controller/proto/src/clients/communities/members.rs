//! Who belongs to which community.
//!
//! Only the node that a client is attached to can know: by the interface, or by the passphrase that the client proved
//! to its access point. That node believes nothing else, and writes what it knows into the client's record.
//! So a roam asks nobody, and a borrowed MAC brings no membership with it.

use baton_schema::{Mac, NodeId};

use crate::{
    Community,
    clients::directory::{Directory, GroupIndex},
    context::Context,
};

#[derive(Debug, Default)]
pub(crate) struct Communities {
    by_id: GroupIndex,
}

impl Communities {
    /// A client's record has changed, or what this node has admitted it to.
    pub fn on_record(&mut self, cx: &mut Context, directory: &mut Directory, mac: Mac) {
        if let Some(port) = directory.port(mac)
            && directory.leader(mac) == Some(cx.me)
            && !directory.is_admitted_as_recorded(port, mac)
        {
            directory.set_community(cx, mac, directory.admission(port, mac).cloned());
        }
        self.by_id.set(mac, directory.get(mac).and_then(|record| record.community.as_ref()).map(Community::id));
    }

    /// The members of a community that this node knows of and that are being served, each with its leader.
    pub fn members(&self, directory: &Directory, community: u32) -> impl Iterator<Item = (Mac, NodeId)> {
        self.by_id.get(community).filter_map(|mac| Some((mac, directory.leader(mac)?)))
    }
}

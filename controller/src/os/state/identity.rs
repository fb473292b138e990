//! The node's identity file: written once, and again only if it is damaged or another node has the same id.

use std::{fs, io, path::Path};

use anyhow::{Context, Result, ensure};
use baton_proto::Identity;
use baton_schema::NodeId;
use tracing::warn;

use super::{FORMAT_VERSION, Record, replace_private, to_hex};
use crate::os::{host::system::random, text};

const FORMAT: &str = "baton-identity";
const FILE: &str = "identity";

pub fn load_or_create(state_dir: &Path) -> Result<Identity> {
    let path = state_dir.join(FILE);
    let error = match text::read(&path).and_then(|text| parse(&text)) {
        Ok(identity) => return Ok(identity),
        Err(error) => error,
    };
    match error.downcast_ref().map(io::Error::kind) {
        Some(io::ErrorKind::NotFound) => {}
        Some(_) => return Err(error.context(format!("cannot read {}; check node.state_dir", path.display()))),
        None => warn!("{} is damaged ({error:#}); this node takes a new identity", path.display()),
    }
    let identity = Identity { id: NodeId(u32::from_ne_bytes(random()?).max(1)), secret: random()? };
    store(state_dir, &identity)?;
    Ok(identity)
}

pub fn store(state_dir: &Path, identity: &Identity) -> Result<()> {
    let text = format!("{FORMAT} {FORMAT_VERSION}\nid {}\nsecret {}\n", identity.id, to_hex(&identity.secret));
    fs::create_dir_all(state_dir).and_then(|()| replace_private(&state_dir.join(FILE), &text)).with_context(|| {
        format!("cannot keep the node's identity in {}; set node.state_dir to a writable folder", state_dir.display())
    })
}

pub fn parse(text: &str) -> Result<Identity> {
    let record = Record::parse(text, FORMAT, &["id", "secret"])?;
    let id = NodeId(u32::from_be_bytes(record.required("id")?));
    ensure!(!id.is_none(), "its id is zero");
    Ok(Identity { id, secret: record.required("secret")? })
}

//! Plugging a node in and writing its config file.

use std::collections::BTreeMap;

use toml::{Table, Value};

use super::{CONFIG_FILE, KEY_FILE, Node};
use crate::medium::Kind;
use crate::{Attach, Host, Lab, Medium, Uplink};

/// A node that is not running yet; see [`Lab::node`]. Its config names only what differs from the defaults.
pub struct NodeBuilder {
    lab: Lab,
    host: Host,
    config: Table,
    binary: Option<String>,
}

impl NodeBuilder {
    pub(crate) fn new(lab: &Lab, name: &str) -> Self {
        let builder = Self { lab: lab.clone(), host: lab.host(name), config: Table::new(), binary: None };
        let builder = builder.set("node.key_file", KEY_FILE);
        lab.settings().into_iter().fold(builder, |builder, (key, value)| builder.set(&key, value))
    }

    /// Joins `medium` as a backbone: wired if it is a cable, else wireless.
    pub fn backbone(self, medium: &Medium) -> Self {
        medium.join(&self.host);
        let kind = if medium.kind() == Kind::Cable { "wired" } else { "wireless" };
        self.interface("backbone", medium.interface(), &[("kind", kind)])
    }

    /// Serves clients on `medium`: steered if it is a radio, else by association.
    pub fn access(self, medium: &Medium) -> Self {
        medium.join(&self.host);
        let handoff = if medium.kind() == Kind::Radio { "steered" } else { "association" };
        self.interface("access", medium.interface(), &[("handoff", handoff)])
    }

    /// Makes the node a gateway.
    pub fn uplink(self, uplink: &Uplink) -> Self {
        uplink.connect(&self.host);
        let attach = self.attach();
        self.set("uplink.interface", uplink.cable().interface()).set("uplink.attach", attach)
    }

    /// Adds a `[[backbone]]` or `[[access]]` entry for an interface that the scenario makes itself, or leaves missing.
    pub fn interface(mut self, role: &str, name: &str, keys: &[(&str, &str)]) -> Self {
        let defaults = [("interface", name), ("attach", self.attach())];
        let entry: Table = defaults.iter().chain(keys).map(|&(key, value)| (key.to_owned(), value.into())).collect();
        let entries = self.config.entry(role).or_insert_with(|| Value::Array(Vec::new()));
        entries.as_array_mut().expect("a list of interfaces").push(entry.into());
        self
    }

    /// Sets a config key, such as `"uplink.peers"`.
    pub fn set(mut self, key: &str, value: impl Into<Value>) -> Self {
        let (section, key) = key.split_once('.').expect("a key of the form section.key");
        let section = self.config.entry(section).or_insert_with(|| Table::new().into());
        section.as_table_mut().expect("a section that occurs once").insert(key.to_owned(), value.into());
        self
    }

    /// Gives the node its own `baton`; see [`Node::install_binary`].
    pub fn binary(self, path: &str) -> Self {
        Self { binary: Some(path.to_owned()), ..self }
    }

    /// The machine, for whatever it needs before Baton starts.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Writes the key and the config, and starts nothing.
    pub fn install(self) -> Node {
        self.host.write(KEY_FILE, self.lab.key());
        self.host.run_args(&["chmod", "600", KEY_FILE]);
        // A node lists its interfaces in the file's order, which must not depend on the features of `toml`.
        let sections: BTreeMap<_, _> = self.config.iter().collect();
        self.host.write(CONFIG_FILE, &toml::to_string(&sections).expect("tables of TOML values"));
        let node = Node::new(self.host);
        if let Some(path) = self.binary {
            node.install_binary(&path);
        }
        node
    }

    /// Starts Baton, and waits until it answers.
    #[track_caller]
    pub fn start(self) -> Node {
        let node = self.install();
        node.start();
        node
    }

    fn attach(&self) -> &'static str {
        match self.lab.attach() {
            Attach::Tc => "tc",
            Attach::Xdp => "xdp",
        }
    }
}

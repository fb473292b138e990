//! The host's resolvers, as its resolv.conf lists them now.

use std::{
    ffi::CString,
    fs,
    net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6},
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::Arc,
};

/// As many as the C library uses.
const MAX_RESOLVERS: usize = 3;

pub struct Resolvers {
    file: PathBuf,
    port: u16,
    /// The virtual gateways. A host that is a client of its mesh may list them, and they lead back here.
    excluded: Vec<IpAddr>,
    /// Tells one state of the file from another.
    version: Option<(u64, u64, i64, i64)>,
    list: Arc<[SocketAddr]>,
}

impl Resolvers {
    pub fn of_host() -> Self {
        Self::from_file("/etc/resolv.conf".into(), super::PORT)
    }

    pub fn without(self, excluded: impl IntoIterator<Item = IpAddr>) -> Self {
        Self { excluded: excluded.into_iter().collect(), ..self }
    }

    pub fn from_file(file: PathBuf, port: u16) -> Self {
        Self { file, port, excluded: Vec::new(), version: None, list: parse("", port).into() }
    }

    pub fn current(&mut self) -> Arc<[SocketAddr]> {
        let version = fs::metadata(&self.file).ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()));
        if version != self.version {
            let bytes = fs::read(&self.file).unwrap_or_default();
            let listed = parse(&String::from_utf8_lossy(&bytes), self.port).into_iter();
            (self.version, self.list) =
                (version, listed.filter(|resolver| !self.excluded.contains(&resolver.ip())).collect());
        }
        self.list.clone()
    }
}

/// With no `nameserver` line, the resolver is on this machine (resolv.conf(5)).
pub(super) fn parse(text: &str, port: u16) -> Vec<SocketAddr> {
    let resolver = |line: &str| {
        let mut words = line.split(['#', ';']).next()?.trim_start_matches('\u{feff}').split_whitespace();
        let address = words.next().filter(|word| *word == "nameserver").and(words.next())?;
        let (address, zone) = address.split_once('%').unwrap_or((address, "0"));
        Some(match address.parse().ok()? {
            IpAddr::V4(address) => (address, port).into(),
            IpAddr::V6(address) => SocketAddrV6::new(address, port, 0, zone.parse().ok().or(index_of(zone))?).into(),
        })
    };
    let listed: Vec<_> = text.lines().filter_map(resolver).take(MAX_RESOLVERS).collect();
    if listed.is_empty() { vec![(Ipv4Addr::LOCALHOST, port).into()] } else { listed }
}

fn index_of(interface: &str) -> Option<u32> {
    let name = CString::new(interface).ok()?;
    // SAFETY: the name ends in NUL.
    Some(unsafe { libc::if_nametoindex(name.as_ptr()) }).filter(|index| *index != 0)
}

//! The other programs in this network namespace, as far as `/proc` shows them to this user.

use std::{
    fs,
    path::{Path, PathBuf},
};

pub struct Process {
    pub name: String,
    pub arguments: Vec<String>,
    directory: PathBuf,
}

pub fn in_this_network() -> Vec<Process> {
    let network_of = |directory: &Path| fs::read_link(directory.join("ns/net")).ok();
    let ours = network_of(Path::new("/proc/self"));
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let numbered = entries.filter(|entry| entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit));
    let directories = numbered.map(|entry| entry.path()).filter(|directory| network_of(directory) == ours);
    let describe = |directory: PathBuf| {
        let read = |file| Some(String::from_utf8_lossy(&fs::read(directory.join(file)).ok()?).into_owned());
        let arguments = read("cmdline")?.split_terminator('\0').skip(1).map(Into::into).collect();
        Some(Process { name: read("comm")?.trim_end().into(), arguments, directory })
    };
    directories.filter_map(describe).collect()
}

impl Process {
    /// The file that the process means by `path`, unless it has changed its directory since.
    pub fn resolve(&self, path: &str) -> PathBuf {
        fs::read_link(self.directory.join("cwd")).unwrap_or_default().join(path)
    }

    fn has_socket(&self, inode: &str) -> bool {
        let socket = PathBuf::from(format!("socket:[{inode}]"));
        let mut descriptors = fs::read_dir(self.directory.join("fd")).into_iter().flatten().flatten();
        descriptors.any(|entry| fs::read_link(entry.path()).is_ok_and(|target| target == socket))
    }
}

/// The name of a program other than Baton that has a UDP socket on `port`.
pub fn on_udp_port(processes: &[Process], port: u16) -> Option<&str> {
    // The fields of a row of the kernel's table.
    const LOCAL_ADDRESS: usize = 1;
    const INODE: usize = 9;
    let tables = ["/proc/net/udp", "/proc/net/udp6"].map(|path| fs::read_to_string(path).unwrap_or_default());
    tables.iter().flat_map(|table| table.lines()).find_map(|row| {
        let fields: Vec<_> = row.split_whitespace().collect();
        fields.get(LOCAL_ADDRESS)?.strip_suffix(&format!(":{port:04X}"))?;
        let inode = fields.get(INODE)?;
        let owner = processes.iter().find(|process| process.has_socket(inode));
        Some(owner.map_or("another program", |process| &process.name)).filter(|name| *name != "baton")
    })
}

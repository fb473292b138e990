//! The tap device through which the controller gives packets back to the programs. It goes when the process does.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
};

use anyhow::{Context, Result, bail};
use baton_schema::limits;

use super::{interfaces, netlink::Netlink, system::checked};
use crate::os::retry;

pub const NAME: &str = "baton-tap";

pub struct Tap(File);

impl Tap {
    pub async fn create(netlink: &Netlink) -> Result<Self> {
        let file = OpenOptions::new().write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun").context(
            "cannot open /dev/net/tun; run `modprobe tun`, or in a container pass that device through to it",
        )?;
        match retry::while_busy(io::ErrorKind::ResourceBusy, || name_device(&file)) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                bail!("interface {NAME} exists, so another node runs in this network namespace; stop that one first")
            }
            result => result.with_context(|| format!("cannot create interface {NAME}"))?,
        }
        // This fails on a kernel without IPv6, where there is nothing to turn off.
        let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{NAME}/disable_ipv6"), "1");
        let interface = interfaces::list(netlink).await?.into_iter().find(|interface| interface.name == NAME);
        let index = interface.with_context(|| format!("interface {NAME} was removed at once"))?.index;
        let mtu = Some(limits::EXCEPTION_BYTES as u32);
        netlink.bring_up(index, mtu).await.with_context(|| format!("cannot bring {NAME} up"))?;
        Ok(Self(file))
    }

    pub fn write(&self, frame: &[u8]) -> io::Result<()> {
        (&self.0).write(frame).map(drop)
    }
}

fn name_device(file: &File) -> io::Result<()> {
    // SAFETY: all zeroes is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, byte) in request.ifr_name.iter_mut().zip(NAME.bytes()) {
        *place = byte as libc::c_char;
    }
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_TUN_EXCL) as libc::c_short;
    // SAFETY: `TUNSETIFF` takes an `ifreq`.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request) }).map(drop)
}

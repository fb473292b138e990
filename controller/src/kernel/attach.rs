//! Attaches programs to interfaces so that they outlive the process, and swaps them without a gap.
//!
//! An interface's folder in the pin directory records all that `baton unload` must undo:
//!
//! | Name | Is | Stands for |
//! | --- | --- | --- |
//! | `xdp` | a pinned link | the XDP program |
//! | `tc`, `ethernet` | a pinned link, or a folder where there is no tcx | the TC programs |
//! | `qdisc` | a folder | the clsact qdisc, if Baton made it |
//! | `mac-HEX` | a folder | an entry in the interface's unicast filter |

use std::{fs, path::Path};

use anyhow::{Context, Result};
use aya::{
    programs::{
        Link, LinkOrder, SchedClassifier, TcAttachType, XdpMode,
        links::{FdLink, PinnedLink},
        tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle},
    },
    util::KernelVersion,
};
use baton_schema::{Mac, overlay::UDP_PORT};

use super::{load::Programs, pins::Pins, syscall};
use crate::{
    config::{Attach, Roles},
    os::{
        host::{interfaces::Interface, netlink::Netlink, tap},
        state::{from_hex, to_hex},
    },
};

/// A TC program's name in the folder, and its priority as a clsact filter.
type Slot = (&'static str, u16);
const ETHERNET: Slot = ("ethernet", UDP_PORT - 1);
const MAIN: Slot = ("tc", UDP_PORT);
const FILTER_HANDLE: TcHandle = TcHandle::new(0, 1);

/// What one interface should have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hooks {
    /// The start of its programs' names.
    pub role: &'static str,
    /// `Auto` takes XDP if the driver has it.
    pub attach: Attach,
    /// A MAC to accept besides the interface's own.
    pub extra_mac: Option<Mac>,
}

impl Hooks {
    pub fn role_of(roles: &Roles) -> &'static str {
        match (roles.backbone, roles.access) {
            (Some(_), Some(_)) => "shared",
            (Some(_), None) => "backbone",
            (None, Some(_)) => "access",
            (None, None) => "uplink",
        }
    }

    /// Has the kernel verify the programs, which takes far longer than attaching them.
    pub fn prepare(&self, programs: &mut Programs) -> Result<()> {
        match self.attach {
            Attach::Xdp => drop(programs.xdp(&format!("{}_xdp", self.role))?),
            Attach::Auto => drop(programs.xdp(&format!("{}_xdp", self.role))),
            Attach::Tc => {}
        }
        programs.classifier(&format!("{}_tc", self.role)).map(drop)
    }

    /// Returns whether XDP runs on the interface.
    pub async fn apply(&self, programs: &mut Programs, pins: &Pins, netlink: &Netlink, on: &Interface) -> Result<bool> {
        let folder = pins.interface(on.index);
        fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        let has_xdp = match self.attach {
            Attach::Tc => false,
            Attach::Auto => attach_xdp(programs, self.role, &folder, on).is_ok(),
            Attach::Xdp => attach_xdp(programs, self.role, &folder, on).map(|()| true).context(
                "cannot attach native XDP, which needs a driver that has it and no other XDP program; set attach = \"tc\"",
            )?,
        };
        if !has_xdp {
            remove_link(&folder.join("xdp"))?;
        }
        if on.is_layer_3() {
            attach_tc(programs.classifier("add_ethernet_tc")?, ETHERNET, &folder, &on.name)?;
        }
        attach_tc(programs.classifier(&format!("{}_tc", self.role))?, MAIN, &folder, &on.name)?;
        set_extra_mac(netlink, &folder, on.index, self.extra_mac).await?;
        Ok(has_xdp)
    }
}

/// This attachment ends with the tap.
pub fn attach_to_tap(programs: &mut Programs) -> Result<()> {
    let program = programs.classifier("inject_tc")?;
    let options = if has_tcx() {
        TcAttachOptions::TcxOrder(LinkOrder::first())
    } else {
        tc::qdisc_add_clsact(tap::NAME).context("cannot add a clsact qdisc; run `modprobe sch_ingress`")?;
        TcAttachOptions::Netlink(NlOptions::default())
    };
    program.attach_with_options(tap::NAME, TcAttachType::Ingress, options).context("cannot attach to the tap")?;
    Ok(())
}

/// Undoes all that was done to the interface with this index. `name` is `None` if it is gone.
pub async fn detach(pins: &Pins, netlink: &Netlink, index: u32, name: Option<&str>) -> Result<()> {
    let folder = pins.interface(index);
    remove_link(&folder.join("xdp"))?;
    for (slot, priority) in [MAIN, ETHERNET] {
        remove_link(&folder.join(slot))?;
        if let Some(name) = name.filter(|_| folder.join(slot).is_dir()) {
            // The operator may have removed the filter already.
            let _ = filter(name, priority).map(Link::detach);
        }
    }
    if folder.join("qdisc").exists() && !netlink.has_filters(index).await {
        let _ = netlink.remove_clsact(index).await;
    }
    set_extra_mac(netlink, &folder, index, None).await?;
    fs::remove_dir_all(&folder).with_context(|| format!("cannot remove {}", folder.display()))
}

fn attach_xdp(programs: &mut Programs, role: &str, folder: &Path, on: &Interface) -> Result<()> {
    let (program, pin) = (programs.xdp(&format!("{role}_xdp"))?, folder.join("xdp"));
    if let Some(link) = pinned_link(&pin)
        && let Ok(id) = program.attach_to_link(link)
    {
        return Ok(program.take_link(id).map(drop)?);
    }
    remove_link(&pin)?;
    let id = program.attach_to_if_index(on.index, XdpMode::Driver)?;
    Ok(FdLink::try_from(program.take_link(id)?)?.pin(pin).map(drop)?)
}

fn attach_tc(program: &mut SchedClassifier, slot: Slot, folder: &Path, name: &str) -> Result<()> {
    let pin = folder.join(slot.0);
    // An earlier run's kind of attachment is kept, since a link cannot replace a filter without a gap.
    if pin.is_dir() || !(has_tcx() || pin.exists()) {
        return attach_filter(program, slot, folder, name)
            .context("cannot attach a TC filter; run `modprobe -a sch_ingress cls_bpf`, and remove any ingress qdisc");
    }
    if let Some(link) = pinned_link(&pin)
        && let Ok(id) = program.attach_to_link(link)
    {
        return Ok(program.take_link(id).map(drop)?);
    }
    remove_link(&pin)?;
    let order = TcAttachOptions::TcxOrder(if slot == ETHERNET { LinkOrder::first() } else { LinkOrder::last() });
    let id = program.attach_with_options(name, TcAttachType::Ingress, order).context("cannot attach to TC")?;
    Ok(FdLink::try_from(program.take_link(id)?)?.pin(pin).map(drop)?)
}

fn attach_filter(program: &mut SchedClassifier, (slot, priority): Slot, folder: &Path, name: &str) -> Result<()> {
    // It fails if there is one already, or else so does the filter.
    if tc::qdisc_add_clsact(name).is_ok() {
        fs::create_dir_all(folder.join("qdisc"))?;
    }
    fs::create_dir_all(folder.join(slot))?;
    let id = program.attach_to_link(filter(name, priority)?).or_else(|_| {
        let options = NlOptions { priority, handle: FILTER_HANDLE, classid: None };
        program.attach_with_options(name, TcAttachType::Ingress, TcAttachOptions::Netlink(options))
    })?;
    // Dropping it would detach it.
    std::mem::forget(program.take_link(id)?);
    Ok(())
}

async fn set_extra_mac(netlink: &Netlink, folder: &Path, index: u32, wanted: Option<Mac>) -> Result<()> {
    for entry in fs::read_dir(folder)?.flatten() {
        let mac = entry.file_name().to_str().and_then(|name| from_hex(name.strip_prefix("mac-")?)).map(Mac);
        if let Some(mac) = mac.filter(|mac| Some(*mac) != wanted) {
            let _ = netlink.forget_mac(index, mac).await;
            fs::remove_dir(entry.path())?;
        }
    }
    if let Some(mac) = wanted {
        fs::create_dir_all(folder.join(format!("mac-{}", to_hex(&mac.0))))?;
        if let Err(error) = netlink.accept_mac(index, mac).await {
            tracing::warn!(
                "an access interface refuses the MAC {mac} ({error}); if clients get no reply, set it promisc"
            );
        }
    }
    Ok(())
}

/// `BATON_CLSACT` chooses clsact filters on any kernel, for those who order their programs with `tc filter`.
fn has_tcx() -> bool {
    let is_recent = KernelVersion::current().is_ok_and(|version| version >= KernelVersion::new(6, 6, 0));
    is_recent && std::env::var_os("BATON_CLSACT").is_none()
}

fn filter(name: &str, priority: u16) -> std::io::Result<SchedClassifierLink> {
    SchedClassifierLink::attached(name, TcAttachType::Ingress, priority, FILTER_HANDLE, None)
}

fn pinned_link<T: TryFrom<FdLink>>(pin: &Path) -> Option<T> {
    FdLink::from(PinnedLink::from_pin(pin).ok()?).try_into().ok()
}

fn remove_link(pin: &Path) -> Result<()> {
    if pin.is_file() {
        let _ = syscall::detach_link(pin);
        fs::remove_file(pin).with_context(|| format!("cannot remove {}", pin.display()))?;
    }
    Ok(())
}

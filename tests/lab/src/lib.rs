//! A laboratory of namespaces for the real `baton` binary: machines, radios, an Internet, stock DHCP clients and
//! measured traffic.
//!
//! ```no_run
//! use baton_lab::{Call, Dhcp, Handoff, Lab, Mesh};
//!
//! let mesh = Mesh::new(&Lab::new(), Handoff::Association, "cellar* - stairs - roof");
//! let phone = mesh.client("phone", "cellar", Dhcp::Udhcpc);
//! let call = Call::start(&phone, mesh.server());
//! mesh.walk(&phone, "cellar", "roof");
//! call.talk(50);
//! assert!(call.hang_up().down.lost <= 2);
//! ```
//!
//! [`Mesh`] is the short way. [`Lab`] makes the parts, for any other wiring.
//!
//! Whatever cannot be set up panics with the reason, as a failed assertion does; only the `try_` functions and the
//! outcomes of traffic are results. Nothing in a lab has a name on the real machine, so the kernel removes all of it
//! when the process ends, however it ends.

mod capture;
mod client;
mod delay;
mod host;
mod internet;
mod lab;
mod medium;
mod mesh;
mod node;
mod release;
mod signal;
mod steal;
mod testbed;
mod traffic;
mod wait;
mod walk;

pub use capture::{Capture, Frame, OVERLAY_PORT};
pub use client::{Client, ClientBuilder, Dhcp};
pub use delay::SlowCable;
pub use host::{Host, Mac, Process};
pub use internet::{Internet, Uplink};
pub use lab::{Attach, Lab, Stack, baton_binary};
pub use medium::Medium;
pub use mesh::{Handoff, Mesh};
pub use node::{CONFIG_FILE, ClientRow, FlowRow, KEY_FILE, Node, NodeBuilder, NodeRow, PIN_DIR, Status, wait_for_mesh};
pub use release::Release;
pub use signal::Signal;
pub use steal::{Allowance, Steal, trial};
pub use testbed::Testbed;
pub use traffic::{Call, CallReport, Connection, Download, DownloadReport, Endpoint, Resolver, Stream, Udp};
pub use wait::{TIMEOUT, holds_for, wait_for, wait_until, wait_within};
pub use walk::{Handoffs, Walk};

//! A laboratory of namespaces for the real `baton` binary: machines, radios, an Internet, stock DHCP clients and
//! measured traffic.
//!
//! ```no_run
//! use baton_lab::{Call, Dhcp, Lab, wait_for_mesh};
//!
//! let lab = Lab::new();
//! let (mesh, wifi, internet) = (lab.radio("mesh0"), lab.access_points("wlan0"), lab.internet());
//! let cellar = lab.node("cellar").backbone(&mesh).access(&wifi).uplink(&internet.uplink()).start();
//! let roof = lab.node("roof").backbone(&mesh).access(&wifi).start();
//! mesh.link(&cellar, &roof);
//! wait_for_mesh(&[&cellar, &roof]);
//!
//! let phone = lab.client("phone").near(&wifi, &cellar).lease(Dhcp::Udhcpc);
//! let call = Call::start(&phone, internet.server());
//! wifi.move_to(&phone, &roof);
//! call.talk(50);
//! assert!(call.hang_up().down.lost <= 2);
//! ```
//!
//! Whatever cannot be set up panics with the reason, as a failed assertion does; only the `try_` functions and the
//! outcomes of traffic are results. Nothing in a lab has a name on the real machine, so the kernel removes all of it
//! when the process ends, however it ends.

mod capture;
mod client;
mod host;
mod internet;
mod lab;
mod medium;
mod node;
mod signal;
mod traffic;
mod wait;
mod walk;

pub use capture::{Capture, Frame, OVERLAY_PORT};
pub use client::{Client, ClientBuilder, Dhcp};
pub use host::{Host, Mac, Process};
pub use internet::{Internet, Uplink};
pub use lab::{Attach, Lab, baton_binary};
pub use medium::Medium;
pub use node::{CONFIG_FILE, ClientRow, FlowRow, KEY_FILE, Node, NodeBuilder, NodeRow, PIN_DIR, Status, wait_for_mesh};
pub use signal::Signal;
pub use traffic::{Call, CallReport, Connection, Download, DownloadReport, Endpoint, Resolver, Stream, Udp};
pub use wait::{PATIENCE, holds_for, wait_for, wait_until, wait_within};
pub use walk::{Handoffs, Walk};

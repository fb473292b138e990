//! The one description of forwarding outside the kernel. It has no I/O and no clock.
//!
//! - [`decide`] says what the eBPF programs do with an [`Arrival`], given a [`MapView`]. `baton trace` runs it over the
//!   kernel's maps and the simulator over [`Maps`], and a property test holds it to the real programs.
//! - [`hold`] is the controller's queue of the packets that the programs cannot place yet.
//! - [`entries`] turns the protocols' wanted tables into map values.

#![forbid(unsafe_code)]

mod decision;
pub mod entries;
mod forward;
mod frame;
mod header;
pub mod hold;
mod maps;
mod packet;

pub use self::{
    decision::{Answer, Decision, Step, Verdict},
    entries::{Host, TunnelPath},
    forward::{decide, explain},
    frame::{Arrival, Content, Frame, Hook, Inner, Program},
    header::HeaderExt,
    maps::{
        Buffered, Capacity, Direction, Effect, FlowTable, FragmentKey, FragmentVerdict, Full, MapView, Maps,
        ReplayBuffer,
    },
    packet::{Discovery, Endpoint, Fragment, Packet, Quote, Quoted, Transport, tcp},
};

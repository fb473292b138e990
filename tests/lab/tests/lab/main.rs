//! End-to-end tests of the real binary in the namespace lab. They form one executable, so that they share one pool of
//! threads: most of their time is spent waiting.

/// Makes a [`baton_lab::trial`] of each listed call of a scenario:
/// `variants!(walk { tc(Attach::Tc), xdp(Attach::Xdp) })`.
macro_rules! variants {
    ($scenario:ident { $($name:ident($($argument:expr),*)),* $(,)? }) => {
        mod $scenario {
            use super::*;
            $(#[test]
            fn $name() {
                baton_lab::trial(|| $scenario($($argument),*));
            })*
        }
    };
}

/// Makes two tests of a scenario that takes the hook to attach to.
macro_rules! on_both_hooks {
    ($scenario:ident) => {
        variants!($scenario { tc(Attach::Tc), xdp(Attach::Xdp) });
    };
}

/// Makes four tests of a scenario that takes the handoff mode and the hook.
macro_rules! in_every_mode {
    ($scenario:ident) => {
        variants!($scenario {
            steered_tc(Handoff::Steered, Attach::Tc),
            steered_xdp(Handoff::Steered, Attach::Xdp),
            association_tc(Handoff::Association, Attach::Tc),
            association_xdp(Handoff::Association, Attach::Xdp),
        });
    };
}

mod clients;
mod communities;
mod demo;
mod diagnostics;
mod dns;
mod doctor;
mod duplicates;
mod faults;
mod floods;
mod gateways;
mod geographic;
mod harness;
mod ipv6;
mod light_weight;
mod manual;
mod migration;
mod monitor;
mod names;
mod operation;
mod own_address;
mod packets;
mod releases;
mod reloads;
mod repairs;
mod restarts;
mod roaming;
mod strangers;
mod tunnels;
mod uplinks;

//! The scenarios. `BATON_SEEDS=500` runs each on more seeds, and `BATON_SEED=7 BATON_TRACE=1` replays one.

mod addresses;
mod association;
mod campaign;
mod ipv6;
mod ownership;
mod restarts;
mod routing;
mod steered;
mod tool;
mod trust;
mod uplinks;

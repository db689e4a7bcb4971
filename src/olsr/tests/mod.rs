//! Whole networks of OLSR instances, in virtual time.

mod backbone;
mod convergence;
mod cost;
mod links;
mod network;
mod plain;
mod trust;
mod weights;

pub(super) use network::TestNotary;

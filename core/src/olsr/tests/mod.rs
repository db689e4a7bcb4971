//! Whole networks of OLSR instances, in virtual time.

mod backbone;
mod clusters;
mod contention;
mod convergence;
mod cost;
mod links;
mod mclsr;
mod network;
mod plain;
mod scale;
mod trust;
mod weights;

pub(super) use network::TestNotary;

//! Routes, as pure functions of a topology: multipath Dijkstra, the widest path, and recovery.

mod affinity;
mod cache;
mod filter;
mod graph;
mod multipath;
mod proposal;
mod router;
mod search;
#[cfg(test)]
mod tests;
mod widest;

pub use affinity::RouteAffinity;
pub use graph::{COMPARABLE, Route};
pub use proposal::Proposal;
pub use router::{Detour, Router};

//! The TUN device's offloads, with which one system call moves a batch of one flow's packets.

mod coalesce;
mod headers;
mod split;
mod sum;
#[cfg(test)]
mod tests;

pub use coalesce::Coalescer;
pub use split::split;

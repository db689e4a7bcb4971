//! Sessions: a QUIC handshake for each pair of nodes, and the keys that are exported from it.

mod conversation;
mod gate;
mod keys;
mod seal;
#[cfg(test)]
mod streams;
#[cfg(test)]
mod tests;

pub use conversation::{Conversation, Event, Quic};
pub use gate::Gate;
pub use keys::{Cipher, Secret};
pub use seal::{Opener, Rejection, Sealer};

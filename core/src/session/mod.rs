//! Sessions: a QUIC handshake for each pair of nodes, and the keys that are exported from it.

mod broadcast;
mod conversation;
mod gate;
mod keys;
mod seal;
#[cfg(test)]
mod tests;

pub use broadcast::{Broadcaster, Listener, Unheard, Voucher};
pub use conversation::{Conversation, Event, Quic};
pub use gate::Gate;
pub use keys::{Cipher, Secret, short_mac};
pub use seal::{Opener, Rejection, Sealer};

//! Sessions: a QUIC handshake for each pair of nodes, and the keys that are exported from it.
//!
//! [`Handshakes`] turns QUIC connections into sessions, and [`Sessions`] keeps them. Neither knows
//! of links or routes: they say where a datagram is to go, and the node sends it.

mod answer_limiter;
mod broadcast;
mod connection;
mod gate;
mod handshake;
mod handshake_limiter;
mod handshakes;
mod keys;
mod quic;
mod seal;
mod table;
#[cfg(test)]
mod tests;

pub use answer_limiter::AnswerLimiter;
pub use broadcast::BroadcastError;
pub use gate::Gate;
pub use handshake::{Admission, Completed, HandshakeEvent, Target};
pub use handshakes::{Handshakes, Welcome};
pub use keys::Cipher;
pub use quic::{Quic, RETRY_AFTER};
pub use seal::{Opener, Rejection, Sealer};
pub use table::{Established, Reach, Session, SessionEvent, Sessions};

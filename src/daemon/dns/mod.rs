//! A DNS forwarder that knows the members' names and sends other queries the way traffic goes.

mod forwarder;
mod listener;
mod message;
mod transport;

pub use forwarder::{DOMAIN, Forwarder, Upstream};
pub use listener::{listen, listen_for_lans};

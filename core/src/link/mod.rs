//! The link layer: which neighbours this node has, at which addresses, and whether they answer.
//!
//! [`Discovery`] finds neighbours on mesh interfaces and [`Dialer`] reaches them over the Internet.
//! [`LinkTable`] holds the links that come of it, and [`LinkIo`] speaks on them. What kind a link is
//! is decided here, and the code above reads it from the link's [`profile`](Link::profile).

mod access;
mod beacons;
mod contention;
mod dialer;
mod discovery;
mod handshake_queue;
mod io;
mod portal;
mod state;
mod station;
mod table;
mod targets;
mod trial;

pub use access::OwnAccess;
pub use dialer::{Dialer, DialledPeer};
pub use discovery::{Discovery, Found, Surroundings};
pub use handshake_queue::Call;
pub use io::LinkIo;
pub use portal::Portals;
pub use state::Link;
pub use table::{LinkEvent, LinkTable, SPARE_LANE};
pub use targets::embed as embed_in_nat64;

//! How fast peers may open handshakes.
//!
//! Each costs a signature and a key exchange before the peer has proved who it is. Anyone who holds
//! the network's secret can open one, and so can anyone who has recorded the start of one.

use std::net::IpAddr;
use std::time::Duration;

use super::peers::Way;
use crate::types::{Budget, NodeId, Rations, Time};

/// For all peers together: a hub that restarts has 500 members back within a second or so, and a
/// flood takes a few percent of a core.
const OVERALL: Budget = Budget::new(256, Duration::from_millis(4));
/// The same for one origin. It leaves most of the table to the others, and a site behind one NAT
/// still comes up at once.
const EACH: Budget = Budget::new(64, Duration::from_millis(100));

/// Where a handshake comes from. A port costs nothing to change, so it does not count.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Address(IpAddr),
    Node(Option<NodeId>),
}

pub struct Intake(Rations<Origin>);

impl Default for Intake {
    fn default() -> Self {
        Self(Rations::new(OVERALL, EACH))
    }
}

impl Intake {
    /// Whether a handshake may be opened from the far end of `way`.
    pub fn admits(&mut self, now: Time, way: &Way) -> bool {
        let origin = match way {
            Way::Direct(place) => Origin::Address(place.address.ip()),
            Way::Routed(hops) => Origin::Node(hops.last().map(|hop| hop.neighbour)),
        };
        self.0.allow(now, origin)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::node::peers::Place;
    use crate::types::IfaceId;

    fn from(host: u32, port: u16) -> Way {
        Way::Direct(Place { iface: IfaceId(1), address: (Ipv4Addr::from(host), port).into() })
    }

    fn at(tenths_of_ms: u32) -> Time {
        Time::ZERO + Duration::from_micros(100) * tenths_of_ms
    }

    #[test]
    fn one_address_that_floods_keeps_no_other_out() {
        let (mut intake, mut admitted) = (Intake::default(), 0);
        for step in 0..=100_000 {
            admitted += u32::from(intake.admits(at(step), &from(0, step as u16)));
            assert!(step % 100 != 0 || intake.admits(at(step), &from(1 + step, 1)));
        }
        assert_eq!(admitted, EACH.burst() + 100);
    }

    #[test]
    fn many_addresses_are_held_to_one_pace() {
        let mut intake = Intake::default();
        let admitted = (0..=100_000).filter(|&step| intake.admits(at(step), &from(step, 1)));
        assert_eq!(admitted.count() as u32, OVERALL.burst() + 2_500);
    }
}

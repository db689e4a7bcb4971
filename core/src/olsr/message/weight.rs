//! How suitable a node is as a relay or a cluster head (BIC-OLSR, section 5.3.5.1).

/// The shares of the four factors, as the thesis gives them.
const BATTERY_SHARE: f64 = 0.4;
const INTERNET_SHARE: f64 = 0.3;
const ONE_HOP_SHARE: f64 = 0.2;
const REACH_SHARE: f64 = 0.1;
/// Steps in a whole weight: enough for one more neighbour to count among 2,000 nodes.
const STEPS: f64 = 10_000.0;

/// A node's weight, in ten-thousandths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weight(pub u16);

/// The sizes of a node's neighbourhood.
#[derive(Clone, Copy, Debug, Default)]
pub struct Contacts {
    /// Its neighbours over a backbone link.
    pub internet: usize,
    /// All its neighbours.
    pub one_hop: usize,
    /// The nodes that are one or two hops away.
    pub reach: usize,
}

impl Weight {
    /// `battery` is from 0 to 1, and `others` is how many other nodes are known.
    pub fn new(battery: f64, contacts: Contacts, others: usize) -> Self {
        // HELLOs can tell of nodes whose TCs have yet to come.
        let others = others.max(contacts.reach).max(1) as f64;
        let connected = INTERNET_SHARE * contacts.internet as f64
            + ONE_HOP_SHARE * contacts.one_hop as f64
            + REACH_SHARE * contacts.reach as f64;
        Self(((BATTERY_SHARE * battery + connected / others) * STEPS).round() as u16)
    }

    /// From 0 to 1.
    pub fn fraction(self) -> f64 {
        f64::from(self.0) / STEPS
    }
}

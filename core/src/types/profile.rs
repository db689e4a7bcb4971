//! What kind of link something is, in the terms that the code above the link layer works with.

/// The properties of one link. The link layer decides them, and all other code only reads them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkProfile {
    /// The largest IP packet that it carries.
    pub mtu: usize,
    /// The bytes that its carrier puts around a datagram, from the IP header on.
    pub overhead: usize,
    /// Its carrier repeats what is lost and cuts up what is too long, as a stream does.
    pub reliable: bool,
    /// What it costs to use.
    pub cost: Cost,
    /// Whether other links compete with it for airtime.
    pub medium: Medium,
    /// So much of that airtime is in use that a frame saved is worth some delay.
    pub crowded: bool,
}

/// What a link or a route costs to use. A route costs as much as its dearest link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cost {
    /// Nothing.
    #[default]
    Free,
    /// Its bytes are paid for, but it helps while the free ones are full.
    Overflow,
    /// Its bytes are paid for, so it stays on standby while a free one works.
    Metered,
}

/// What a link's datagrams travel on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Medium {
    /// Its own wire or channel, or the Internet.
    #[default]
    Dedicated,
    /// A radio channel with more than two nodes on it, where each datagram takes airtime from all.
    Shared,
}

impl Cost {
    /// The cost that a flag in a setting or a message stands for.
    pub fn metered_if(metered: bool) -> Self {
        if metered { Self::Metered } else { Self::Free }
    }
}

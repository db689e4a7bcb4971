//! The two kinds of traffic that an interface, a path or a hop can be kept for.

/// A kind of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Traffic {
    /// Transfers, and all else that has no deadline.
    #[default]
    BestEffort,
    /// Calls, and other flows that send less than they could.
    RealTime,
}

impl Traffic {
    /// Both kinds.
    pub const ALL: [Self; 2] = [Self::BestEffort, Self::RealTime];

    /// Whether it may use something that is `reserved` for one kind, or for none.
    pub fn may_use(self, reserved: Option<Self>) -> bool {
        reserved.is_none_or(|kind| kind == self)
    }
}

//! The ways of carrying the call that the demo compares, and what each reports.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use tresse_core::types::CodecKind;

use crate::lab::CallReport;

/// The span of one line of progress.
pub const STEP: Duration = Duration::from_secs(1);

/// A way to carry the call.
#[derive(Clone, Debug)]
pub enum Contender {
    /// Straight over the link of this name.
    Bare(String),
    Tunnel(CodecKind),
}

/// Totals since the call began.
#[derive(Clone, Debug, Default)]
pub struct Totals {
    /// While the call lasts, only the packets whose deadline has passed.
    pub call: CallReport,
    /// The IP bytes put on each link, both ways.
    pub link_bytes: Vec<u64>,
    /// The packets that the receiver has rebuilt by decoding.
    pub rebuilt: u64,
}

/// Runs the scenario for one contender, giving the totals after each [`STEP`] and at the end.
pub type Player = Box<dyn FnOnce(&mut dyn FnMut(Totals)) -> Result<Totals> + Send>;

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Bare(link) => format!("{link} alone"),
            Self::Tunnel(CodecKind::Mojette) => "Mojette".into(),
            Self::Tunnel(CodecKind::ReedSolomon) => "Reed-Solomon".into(),
        })
    }
}

//! The names of the erasure codes.

use std::fmt;

use serde::{Deserialize, Serialize};

/// An erasure code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CodecKind {
    /// The systematic Mojette transform.
    #[default]
    Mojette,
    /// Reed-Solomon over GF(256).
    ReedSolomon,
}

impl fmt::Display for CodecKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Mojette => "mojette",
            Self::ReedSolomon => "reed-solomon",
        })
    }
}

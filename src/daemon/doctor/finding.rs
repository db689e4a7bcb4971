//! What a check finds.

use serde::{Deserialize, Serialize};

/// The outcome of one check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub what: String,
    /// What to do about it.
    pub advice: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Good,
    /// It works less well than it could, or could not be checked.
    Doubtful,
    Bad,
}

impl Finding {
    pub(super) fn good(what: impl Into<String>) -> Self {
        Self { verdict: Verdict::Good, what: what.into(), advice: None }
    }

    pub(super) fn doubtful(what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { verdict: Verdict::Doubtful, ..Self::bad(what, advice) }
    }

    pub(super) fn bad(what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { verdict: Verdict::Bad, what: what.into(), advice: Some(advice.into()) }
    }

    pub(super) fn of(outcome: anyhow::Result<()>, good: &str) -> Self {
        outcome.map_or_else(|error| Self::failure(&error), |()| Self::good(good))
    }

    /// An error says what to do after its first semicolon.
    pub(super) fn failure(error: &anyhow::Error) -> Self {
        let text = format!("{error:#}");
        match text.split_once("; ") {
            Some((what, advice)) => Self::bad(what, advice),
            None => Self { verdict: Verdict::Bad, what: text, advice: None },
        }
    }
}

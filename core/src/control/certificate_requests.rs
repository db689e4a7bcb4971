//! The certificates to ask neighbours for, because they passed on messages of unknown signers.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::types::{NodeId, Time};

/// Certificates awaited at once.
const MAX_REQUESTS: usize = 4_096;
/// A certificate that has not come by then is asked for again, of whoever next needs it.
const ASK_AGAIN: Duration = Duration::from_secs(3);

pub struct CertificateRequests {
    by_signer: BTreeMap<NodeId, Request>,
    /// No request is sent before then, so that those that gather share a datagram.
    rests_until: Time,
    timeout: Time,
    /// The requests that there was no room for.
    pub refused: u64,
}

struct Request {
    neighbour: NodeId,
    sent_at: Option<Time>,
}

impl Default for CertificateRequests {
    fn default() -> Self {
        Self {
            by_signer: BTreeMap::new(),
            rests_until: Time::ZERO,
            timeout: Time::NEVER,
            refused: 0,
        }
    }
}

impl CertificateRequests {
    /// Notes that `neighbour` has the certificate of `signer`.
    pub fn add(&mut self, signer: NodeId, neighbour: NodeId) {
        self.timeout = Time::ZERO;
        if self.by_signer.len() < MAX_REQUESTS {
            self.by_signer.entry(signer).or_insert(Request { neighbour, sent_at: None });
        } else {
            self.refused += 1;
        }
    }

    pub fn remove(&mut self, signer: NodeId) {
        self.by_signer.remove(&signer);
    }

    pub fn poll_timeout(&self) -> Time {
        self.timeout
    }

    /// The requests to send now, as pairs of a neighbour and a signer. The next wait for `rest`.
    /// `congested_until` says when to try again if the way to a neighbour is congested.
    pub fn take_due(
        &mut self,
        now: Time,
        rest: Duration,
        congested_until: impl Fn(NodeId) -> Option<Time>,
    ) -> Vec<(NodeId, NodeId)> {
        self.by_signer.retain(|_, request| request.sent_at.is_none_or(|at| now - at < ASK_AGAIN));
        self.timeout = Time::NEVER;
        let mut due = Vec::new();
        for (&signer, request) in self.by_signer.iter_mut().filter(|(_, it)| it.sent_at.is_none()) {
            let at = self.rests_until.max(congested_until(request.neighbour).unwrap_or(Time::ZERO));
            if now < at {
                self.timeout = self.timeout.min(at);
            } else {
                request.sent_at = Some(now);
                due.push((request.neighbour, signer));
            }
        }
        if !due.is_empty() {
            self.rests_until = now + rest;
        }
        due
    }
}

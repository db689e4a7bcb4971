//! Keeps strangers out: what is said without a session carries a MAC under the network's secret.

use ring::hmac;

use super::keys::short_mac;
use super::seal::Rejection;
use crate::wire::datagram::{MAC, Signal};

/// Writes and checks [`Signal`]s. It shows membership only; identity is the handshake's job.
#[derive(Clone)]
pub struct Gate {
    key: hmac::Key,
}

impl Gate {
    /// The gate of the network that has this secret.
    pub fn new(secret: &[u8; 32]) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, secret) }
    }

    /// The datagram that carries `signal`.
    pub fn emit(&self, signal: &Signal) -> Vec<u8> {
        let mut datagram = Vec::new();
        signal.emit(&mut datagram);
        datagram.extend(self.stamp::<MAC>(&datagram));
        datagram
    }

    /// The signal in `datagram`, if a member wrote it.
    pub fn admit<'a>(&self, datagram: &'a [u8]) -> Result<Signal<'a>, Rejection> {
        Ok(Signal::parse(self.check(datagram)?)?)
    }

    /// What comes before the MAC, if that is right. Every version of the protocol keeps this rule.
    pub fn check<'a>(&self, datagram: &'a [u8]) -> Result<&'a [u8], Rejection> {
        let (text, mac) = datagram.split_last_chunk::<MAC>().ok_or(Rejection::Malformed)?;
        // Compared as one word, so the time taken does not tell how many bytes were right.
        let is_right = u64::from_ne_bytes(self.stamp(text)) == u64::from_ne_bytes(*mac);
        is_right.then_some(text).ok_or(Rejection::Forged)
    }

    /// Bytes that follow from `text`, and that no stranger can work out.
    pub fn stamp<const N: usize>(&self, text: &[u8]) -> [u8; N] {
        short_mac(&self.key, text)
    }
}

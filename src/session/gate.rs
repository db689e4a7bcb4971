//! Keeps strangers out: what is said without a session carries a MAC under the network's secret.

use ring::hmac;

use super::Rejection;
use crate::wire::datagram::{MAC, Signal};

/// Writes and checks [`Signal`]s. It shows membership only; identity is the handshake's job.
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
        let mac = hmac::sign(&self.key, &datagram);
        datagram.extend(&mac.as_ref()[..MAC]);
        datagram
    }

    /// The signal in `datagram`, if a member wrote it.
    pub fn admit<'a>(&self, datagram: &'a [u8]) -> Result<Signal<'a>, Rejection> {
        let (text, mac) = datagram.split_last_chunk::<MAC>().ok_or(Rejection::Malformed)?;
        let expected = hmac::sign(&self.key, text);
        // Compared as one word, so the time taken does not tell how many bytes were right.
        if expected.as_ref().first_chunk().map(|bytes| u64::from_ne_bytes(*bytes))
            != Some(u64::from_ne_bytes(*mac))
        {
            return Err(Rejection::Forged);
        }
        Ok(Signal::parse(text)?)
    }
}

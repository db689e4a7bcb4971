//! Times in one byte (RFC 5497), with the unit of 1/1024 s that NHDP and OLSRv2 use.

use std::time::Duration;

/// The code of the shortest time that is at least `time`, or of the longest, 45 days.
pub fn encode(time: Duration) -> u8 {
    (0..=u8::MAX).find(|&code| decode(code) >= time).unwrap_or(u8::MAX)
}

/// The time that a TLV's value gives to a router `hops` away from the originator (section 6).
pub fn read(mut value: &[u8], hops: u8) -> Option<Duration> {
    if value.len().is_multiple_of(2) {
        return None;
    }
    while let [_, reach, rest @ ..] = value
        && hops > *reach
    {
        value = rest;
    }
    Some(decode(value[0]))
}

fn decode(code: u8) -> Duration {
    let eighths = (8 + u64::from(code & 7)) << (code >> 3);
    Duration::from_secs(eighths) / (8 * 1024)
}

//! The addresses that uplinks get.

use serde::Deserialize;

/// Each uplink takes a /30 of one of these.
pub const PUBLIC_BLOCKS: [[u8; 3]; 3] = [[203, 0, 113], [198, 51, 100], [192, 0, 2]];

/// The most uplinks that there are public addresses for.
pub const MAX_UPLINKS: usize = PUBLIC_BLOCKS.len() * 64;

/// The IP versions of an uplink.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    /// IPv4 alone.
    #[default]
    Ipv4,
    /// IPv6 alone.
    Ipv6,
    /// Both.
    Dual,
}

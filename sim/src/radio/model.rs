//! What the radios of a network are like, and the timing of IEEE 802.11 that follows from it.

use std::time::Duration;

use serde::Deserialize;
use tresse_core::config::units;
use tresse_core::types::Rate;

use super::purpose::Purpose;

/// The IPv4 and UDP headers.
pub const IP_AND_UDP: usize = 28;
/// The MAC header, the LLC header and the checksum.
const FRAMING: usize = 36;
const ACK: usize = 14;
/// The contention window doubles up to this many slots.
pub const WIDEST_WINDOW: u32 = 1_024;

/// The physical layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub enum Standard {
    /// Direct sequence with the long preamble.
    #[serde(rename = "802.11b")]
    Dsss,
    /// OFDM, with no 802.11b station around.
    #[serde(rename = "802.11g", alias = "802.11a")]
    Ofdm,
}

/// The radios of a network, and the `[radio]` table of an experiment. Distances are in metres.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RadioModel {
    pub standard: Standard,
    /// Of unicast frames. `None` is the standard's highest.
    #[serde(deserialize_with = "units::rate")]
    pub rate: Option<Rate>,
    /// `None` is the standard's lowest, which acknowledgements use too.
    #[serde(deserialize_with = "units::rate")]
    pub broadcast_rate: Option<Rate>,
    /// A frame can be received this far away.
    #[serde(deserialize_with = "units::distance")]
    pub range: f64,
    /// It spoils other frames this far away. `None` is twice the range.
    #[serde(deserialize_with = "units::distance")]
    pub interference: Option<f64>,
    /// It makes radios wait this far away. `None` is as far as it interferes.
    #[serde(deserialize_with = "units::distance")]
    pub sensing: Option<f64>,
    /// A frame survives an interferer that is this many times further off than its sender.
    pub capture: Option<f64>,
    /// The fraction of frames that each receiver loses to noise.
    #[serde(deserialize_with = "units::fraction")]
    pub loss: f64,
    /// How often a unicast frame is sent before it is given up.
    pub attempts: u32,
    /// The IP bytes that can wait for a radio.
    #[serde(deserialize_with = "units::bytes")]
    pub queue: u64,
    /// In an experiment, each node has an interface on each channel,
    pub channels: usize,
    /// or else one, made of a fixed and a switchable radio.
    pub switchable: bool,
    /// How long a switchable radio takes to change its channel.
    #[serde(deserialize_with = "units::duration")]
    pub switch_delay: Duration,
    /// How long it stays on a channel while frames wait for another.
    #[serde(deserialize_with = "units::duration")]
    pub dwell: Duration,
    /// The driver tells its node of the stations and of the busy time, as nl80211 does.
    pub driver: bool,
    /// Datagrams for these purposes take no airtime. That bounds what sending fewer could gain.
    pub free: Vec<Purpose>,
}

/// A model with its defaults filled in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub slot: Duration,
    pub difs: Duration,
    /// From the end of a frame to the end of its acknowledgement.
    pub ack: Duration,
    /// The contention window of a first attempt, in slots.
    pub window: u32,
    preamble: Duration,
    pub rate: Rate,
    broadcast_rate: Rate,
}

impl Default for RadioModel {
    fn default() -> Self {
        Self {
            standard: Standard::Ofdm,
            rate: None,
            broadcast_rate: None,
            range: 250.0,
            interference: None,
            sensing: None,
            capture: None,
            loss: 0.0,
            attempts: 7,
            queue: 50_000,
            channels: 1,
            switchable: false,
            switch_delay: Duration::from_millis(5),
            dwell: Duration::from_millis(40),
            driver: true,
            free: Vec::new(),
        }
    }
}

impl RadioModel {
    pub fn interference(&self) -> f64 {
        self.interference.unwrap_or(2.0 * self.range)
    }

    pub fn sensing(&self) -> f64 {
        self.sensing.unwrap_or(self.interference())
    }

    pub(super) fn timing(&self) -> Timing {
        let ([slot, sifs, preamble], window, [lowest, highest]) = match self.standard {
            Standard::Dsss => ([20, 10, 192], 32, [1.0, 11.0]),
            Standard::Ofdm => ([9, 16, 20], 16, [6.0, 54.0]),
        };
        let [slot, sifs, preamble] = [slot, sifs, preamble].map(Duration::from_micros);
        let rate = self.rate.unwrap_or(Rate::from_mbit(highest));
        let lowest = Rate::from_mbit(lowest).min(rate);
        Timing {
            slot,
            difs: sifs + 2 * slot,
            ack: sifs + preamble + lowest.time_for(ACK),
            window,
            preamble,
            rate,
            broadcast_rate: self.broadcast_rate.unwrap_or(lowest),
        }
    }
}

impl Timing {
    /// How long the frame of a UDP datagram is on the air.
    pub fn airtime(&self, datagram: usize, broadcast: bool) -> Duration {
        let rate = if broadcast { self.broadcast_rate } else { self.rate };
        self.preamble + rate.time_for(FRAMING + IP_AND_UDP + datagram)
    }
}

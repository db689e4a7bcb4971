//! The BANDWIDTH TLV, in which a HELLO or a TC describes its originator's channels.

use super::{at_most_one, message_tlv, require};
use crate::olsr::events::Refusal;
use crate::topology::Channel;
use crate::types::{IfaceId, Traffic};
use crate::wire::rfc5444::{Message, Tlv};

/// As many as there can be links to one neighbour. Each part of a split message repeats them.
pub const MAX_CHANNELS: usize = 32;

const BEST_EFFORT: u8 = 1;
const REAL_TIME: u8 = 2;
const MEASURED: u8 = 4;
/// One call shows in a channel of 54 Mbit/s, and four bits of exponent reach 134 Gbit/s.
const MANTISSA_BITS: u32 = 12;
const MAX_KBIT: u32 = ((1 << MANTISSA_BITS) - 1) << 15;

pub fn write(channels: &[Channel]) -> Option<Tlv> {
    let entry = |channel: &Channel| {
        let reserved = match channel.reserved {
            None => 0,
            Some(Traffic::BestEffort) => BEST_EFFORT,
            Some(Traffic::RealTime) => REAL_TIME,
        };
        let flags = reserved | channel.available_kbit.map_or(0, |_| MEASURED);
        let [high, low] = compress(channel.available_kbit.unwrap_or(0)).to_be_bytes();
        [channel.iface.0, flags, high, low]
    };
    let value: Vec<_> = channels.iter().flat_map(entry).collect();
    (!value.is_empty()).then(|| Tlv::new(message_tlv::BANDWIDTH, value))
}

pub fn read(message: &Message) -> Result<Vec<Channel>, Refusal> {
    let value = at_most_one(message.values(message_tlv::BANDWIDTH))?.unwrap_or_default();
    let (entries, []) = value.as_chunks() else { return Err(Refusal::Malformed) };
    require(entries.len() <= MAX_CHANNELS, Refusal::OverLimit)?;
    let entry = |&[iface, flags, high, low]: &[u8; 4]| {
        let reserved = match flags & (BEST_EFFORT | REAL_TIME) {
            0 => None,
            BEST_EFFORT => Some(Traffic::BestEffort),
            REAL_TIME => Some(Traffic::RealTime),
            _ => return Err(Refusal::Malformed),
        };
        let available_kbit =
            (flags & MEASURED != 0).then(|| expand(u16::from_be_bytes([high, low])));
        Ok(Channel { iface: IfaceId(iface), reserved, available_kbit })
    };
    entries.iter().map(entry).collect()
}

/// The bandwidth that others read when this one is written.
pub fn representable(kbit: u32) -> u32 {
    expand(compress(kbit))
}

fn compress(kbit: u32) -> u16 {
    let kbit = kbit.min(MAX_KBIT);
    let exponent = (u32::BITS - kbit.leading_zeros()).saturating_sub(MANTISSA_BITS);
    (exponent << MANTISSA_BITS | kbit >> exponent) as u16
}

fn expand(word: u16) -> u32 {
    (u32::from(word) % (1 << MANTISSA_BITS)) << (word >> MANTISSA_BITS)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::olsr::message::{kind, one_hop};
    use crate::types::NodeId;

    fn carrying(tlv: Option<Tlv>) -> Message {
        Message { tlvs: tlv.into_iter().collect(), ..one_hop(kind::HELLO, NodeId(1)) }
    }

    proptest! {
        #[test]
        fn a_channel_reads_back_with_its_bandwidth_rounded_down_by_under_a_two_thousandth(
            iface: u8,
            reserved in prop::option::of(prop::sample::select(&Traffic::ALL[..])),
            kbit in prop::option::of((0..=MAX_KBIT, 0..27u32).prop_map(|(kbit, by)| kbit >> by)),
        ) {
            let sent = Channel { iface: IfaceId(iface), reserved, available_kbit: kbit };
            let heard = Channel { available_kbit: kbit.map(representable), ..sent };
            prop_assert_eq!(read(&carrying(write(&[sent]))), Ok(vec![heard]));
            prop_assert!(kbit.is_none_or(|kbit| kbit - representable(kbit) <= kbit / 2000));
        }
    }

    #[test]
    fn a_torn_contradictory_or_overlong_value_is_refused() {
        for (value, refusal) in [
            (vec![1, MEASURED, 0], Refusal::Malformed),
            (vec![1, BEST_EFFORT | REAL_TIME, 0, 0], Refusal::Malformed),
            (vec![0; 4 * (MAX_CHANNELS + 1)], Refusal::OverLimit),
        ] {
            let tlv = Tlv::new(message_tlv::BANDWIDTH, value);
            assert_eq!(read(&carrying(Some(tlv))), Err(refusal));
        }
    }
}

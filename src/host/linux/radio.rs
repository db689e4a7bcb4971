//! What nl80211 tells of a radio: each station's signal, rate, retries and failures, and the busy time.

use std::net::IpAddr;
use std::time::Duration;

use netlink_packet_core::NlasIterator;
use tresse_core::types::{RadioReading, Rate, StationReading, Survey};

use super::netlink::Netlink;

/// The numbers of `linux/nl80211.h`.
mod nl80211 {
    pub const CMD_GET_STATION: u8 = 17;
    pub const CMD_GET_SURVEY: u8 = 50;
    pub const ATTR_IFINDEX: u16 = 3;
    pub const ATTR_MAC: u16 = 6;
    pub const ATTR_STA_INFO: u16 = 21;
    pub const ATTR_SURVEY_INFO: u16 = 84;
    pub const STA_INFO_INACTIVE_TIME: u16 = 1;
    pub const STA_INFO_SIGNAL: u16 = 7;
    pub const STA_INFO_TX_BITRATE: u16 = 8;
    pub const STA_INFO_TX_PACKETS: u16 = 10;
    pub const STA_INFO_TX_RETRIES: u16 = 11;
    pub const STA_INFO_TX_FAILED: u16 = 12;
    pub const RATE_INFO_BITRATE32: u16 = 5;
    pub const SURVEY_INFO_IN_USE: u16 = 3;
    pub const SURVEY_INFO_TIME: u16 = 4;
    pub const SURVEY_INFO_TIME_BUSY: u16 = 5;
}

/// The lengths of `struct genlmsghdr` and `struct ndmsg`, which come before the attributes.
const GENERIC_HEADER: usize = 4;
const NEIGHBOUR_HEADER: usize = 12;

/// Reads the radios of the network namespace in which it was opened.
pub struct Radios {
    generic: Netlink,
    routing: Netlink,
    family: u16,
}

impl Radios {
    /// Fails if the kernel has no nl80211.
    pub fn open() -> Option<Self> {
        let (mut generic, routing) = (Netlink::open_generic().ok()?, Netlink::open().ok()?);
        let (command, name) = (libc::CTRL_CMD_GETFAMILY as u8, libc::CTRL_ATTR_FAMILY_NAME as u16);
        let answer = generic
            .ask(libc::GENL_ID_CTRL as u16, false, &request(command, name, b"nl80211\0"))
            .ok()?;
        let family =
            array(answer.first()?.get(GENERIC_HEADER..)?, libc::CTRL_ATTR_FAMILY_ID as u16)?;
        Some(Self { generic, routing, family: u16::from_ne_bytes(family) })
    }

    /// A reading of the interface called `name`, if that is a radio.
    pub fn read(&mut self, name: &str) -> Option<RadioReading> {
        let index = nix::net::if_::if_nametoindex(name).ok()?;
        let mut dump = |command| {
            self.generic.ask(
                self.family,
                true,
                &request(command, nl80211::ATTR_IFINDEX, &index.to_ne_bytes()),
            )
        };
        let stations = dump(nl80211::CMD_GET_STATION).ok()?;
        let surveys = dump(nl80211::CMD_GET_SURVEY).unwrap_or_default();
        let neighbours = self.routing.ask(libc::RTM_GETNEIGH, true, &[0; NEIGHBOUR_HEADER]).ok()?;
        let read = |payload: &Vec<u8>| {
            let (address, mac) = neighbour(payload, index)?;
            let mut all = stations.iter().filter_map(|it| it.get(GENERIC_HEADER..));
            station(all.find(|it| attribute(it, nl80211::ATTR_MAC) == Some(mac))?, address)
        };
        Some(RadioReading {
            survey: surveys.iter().find_map(|it| survey(it.get(GENERIC_HEADER..)?)),
            stations: neighbours.iter().filter_map(read).collect(),
        })
    }
}

/// A message of the generic service with one attribute, whose length is a multiple of 4.
fn request(command: u8, kind: u16, value: &[u8]) -> Vec<u8> {
    let length = (4 + value.len() as u16).to_ne_bytes();
    [&[command, 1, 0, 0][..], &length, &kind.to_ne_bytes(), value].concat()
}

/// The IP address and the MAC address in an entry of the neighbour table, if it is on that interface.
fn neighbour(payload: &[u8], index: u32) -> Option<(IpAddr, &[u8])> {
    let (header, attributes) = payload.split_at_checked(NEIGHBOUR_HEADER)?;
    let v4 = array::<4>(attributes, libc::NDA_DST).map(IpAddr::from);
    let address = v4.or(array::<16>(attributes, libc::NDA_DST).map(IpAddr::from))?;
    (header[4..8] == index.to_ne_bytes())
        .then_some((address, attribute(attributes, libc::NDA_LLADDR)?))
}

/// Gives nothing if the driver does not count what goes astray.
fn station(attributes: &[u8], address: IpAddr) -> Option<StationReading> {
    let info = attribute(attributes, nl80211::ATTR_STA_INFO)?;
    let count = |kind| array(info, kind).map(u32::from_ne_bytes);
    let rate = attribute(info, nl80211::STA_INFO_TX_BITRATE)
        .and_then(|it| array(it, nl80211::RATE_INFO_BITRATE32));
    // In units of 100 kbit/s.
    let rate = rate.map(u32::from_ne_bytes).filter(|&units| units > 0);
    Some(StationReading {
        address,
        inactive: Duration::from_millis(count(nl80211::STA_INFO_INACTIVE_TIME)?.into()),
        signal: array(info, nl80211::STA_INFO_SIGNAL).map(i8::from_ne_bytes),
        rate: rate.map(|units| Rate::from_mbit(f64::from(units) / 10.0)),
        sent: count(nl80211::STA_INFO_TX_PACKETS)?,
        retries: count(nl80211::STA_INFO_TX_RETRIES).unwrap_or(0),
        failed: count(nl80211::STA_INFO_TX_FAILED)?,
    })
}

/// Gives nothing for a channel that the radio is not on.
fn survey(attributes: &[u8]) -> Option<Survey> {
    let info = attribute(attributes, nl80211::ATTR_SURVEY_INFO)?;
    let time = |kind| array(info, kind).map(u64::from_ne_bytes).map(Duration::from_millis);
    attribute(info, nl80211::SURVEY_INFO_IN_USE)?;
    Some(Survey {
        active: time(nl80211::SURVEY_INFO_TIME)?,
        busy: time(nl80211::SURVEY_INFO_TIME_BUSY)?,
    })
}

fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let found = NlasIterator::new(attributes).map_while(Result::ok).find(|it| it.kind() == kind)?;
    let length = usize::from(found.length());
    found.into_inner().get(4..length)
}

fn array<const N: usize>(attributes: &[u8], kind: u16) -> Option<[u8; N]> {
    attribute(attributes, kind)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn nest(attributes: &[(u16, &[u8])]) -> Vec<u8> {
        let padded = |&(kind, value): &(u16, &[u8])| {
            let mut bytes = request(0, kind, value).split_off(GENERIC_HEADER);
            bytes.resize(bytes.len().next_multiple_of(4), 0);
            bytes
        };
        attributes.iter().flat_map(padded).collect()
    }

    #[test]
    fn a_station_is_read_in_the_units_of_the_node() {
        let (address, word) = (IpAddr::from([10, 0, 0, 2]), u32::to_ne_bytes);
        let rate = nest(&[(5, &word(540))]);
        let info = [
            (1, &word(30)[..]),
            (7, &[-70i8 as u8]),
            (8, &rate),
            (10, &word(9)),
            (11, &word(4)),
            (12, &word(2)),
        ];
        let expected = StationReading {
            address,
            inactive: Duration::from_millis(30),
            signal: Some(-70),
            rate: Some(Rate::from_mbit(54.0)),
            sent: 9,
            retries: 4,
            failed: 2,
        };
        assert_eq!(station(&nest(&[(21, &nest(&info))]), address), Some(expected));
        assert_eq!(station(&nest(&[(21, &nest(&info[..5]))]), address), None);
    }

    #[test]
    fn only_the_channel_in_use_is_surveyed() {
        let info = [(4, &1_000u64.to_ne_bytes()[..]), (5, &250u64.to_ne_bytes()), (3, &[])];
        let expected = Survey { active: Duration::from_secs(1), busy: Duration::from_millis(250) };
        assert_eq!(survey(&nest(&[(84, &nest(&info))])), Some(expected));
        assert_eq!(survey(&nest(&[(84, &nest(&info[..2]))])), None);
    }

    proptest! {
        #[test]
        fn a_cut_answer_gives_nothing(cut in 0..28usize) {
            let entry = [&[0; 4][..], &7u32.to_ne_bytes(), &[0; 4], &nest(&[(1, &[10, 0, 0, 2]), (2, &[2; 6])])].concat();
            prop_assert_eq!(neighbour(&entry, 7), Some((IpAddr::from([10, 0, 0, 2]), &[2; 6][..])));
            prop_assert_eq!(neighbour(&entry, 8), None);
            prop_assert_eq!(neighbour(&entry[..cut], 7), None);
        }
    }
}

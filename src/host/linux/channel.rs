//! What the kernel knows of an interface's channel: its byte counters, its rate, and whether it is
//! on a switch.
//!
//! `/sys` is not used, since it may show another network namespace's devices.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};
use tresse_core::types::{ChannelReading, Rate};

/// `ETHTOOL_GSET` and `ETHTOOL_GDRVINFO`, and the length of the longer of their structures.
const GET_SETTINGS: u32 = 1;
const GET_DRIVER: u32 = 3;
const ANSWER_LEN: usize = 196;
/// Where the halves of the speed are in the settings, and the duplex.
const SPEED_AT: [usize; 2] = [12, 28];
const DUPLEX_AT: usize = 14;
const FULL_DUPLEX: u8 = 1;

/// A reading of the interface called `name`, if there is one.
pub fn read_channel(name: &str) -> Option<ChannelReading> {
    let bytes = counted(&std::fs::read_to_string("/proc/thread-self/net/dev").ok()?, name)?;
    let Ok(socket) = Socket::new(Domain::IPV4, Type::DGRAM, None) else {
        return Some(ChannelReading { capacity: None, bytes, switched: false });
    };
    let (radio, settings) = (radio_rate(&socket, name), ethtool(&socket, name, GET_SETTINGS));
    // A TAP device calls itself a wire, whatever the program behind it leads to.
    let is_tap =
        || ethtool(&socket, name, GET_DRIVER).is_some_and(|it| it[4..].starts_with(b"tun\0"));
    let switched =
        radio.is_none() && settings.is_some_and(|it| it[DUPLEX_AT] == FULL_DUPLEX) && !is_tap();
    Some(ChannelReading { capacity: radio.or(settings.as_ref().and_then(speed)), bytes, switched })
}

/// The bytes received and sent, which lead the two halves of an interface's line.
fn counted(table: &str, name: &str) -> Option<u64> {
    let line =
        table.lines().find_map(|line| line.trim_start().strip_prefix(name)?.strip_prefix(':'))?;
    let column = |index| line.split_whitespace().nth(index)?.parse::<u64>().ok();
    Some(column(0)?.wrapping_add(column(8)?))
}

#[allow(unsafe_code)]
fn request_for(name: &str) -> libc::ifreq {
    // SAFETY: `ifreq` holds only integers and pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *place = byte as libc::c_char;
    }
    request
}

#[allow(unsafe_code)]
fn radio_rate(socket: &Socket, name: &str) -> Option<Rate> {
    let mut request = request_for(name);
    // SAFETY: the kernel reads and writes a `struct iwreq`, which is no longer than `ifreq` and has
    // the name in the same place. The rate is the `int` that follows the name.
    let bits = unsafe {
        (libc::ioctl(socket.as_raw_fd(), libc::SIOCGIWRATE as _, &raw mut request) == 0)
            .then_some(request.ifr_ifru.ifru_metric)
    };
    bits.filter(|&bits| bits > 0).map(|bits| Rate::from_bits_per_second(bits.into()))
}

/// The structure that a driver answers `command` with.
#[allow(unsafe_code)]
fn ethtool(socket: &Socket, name: &str, command: u32) -> Option<[u8; ANSWER_LEN]> {
    let (mut request, mut answer) = (request_for(name), [0; ANSWER_LEN]);
    answer[..4].copy_from_slice(&command.to_ne_bytes());
    request.ifr_ifru.ifru_data = answer.as_mut_ptr().cast();
    // SAFETY: the request points at `answer`, which is as long as what the kernel copies there.
    let failed =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (failed == 0).then_some(answer)
}

fn speed(settings: &[u8; ANSWER_LEN]) -> Option<Rate> {
    let [low, high] =
        SPEED_AT.map(|at| u32::from(u16::from_ne_bytes([settings[at], settings[at + 1]])));
    let mbit = high << 16 | low;
    // An unknown speed is all ones, in 16 bits or in 32.
    (![0, u16::MAX.into(), u32::MAX].contains(&mbit)).then(|| Rate::from_mbit(mbit.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interface_counts_its_own_bytes_both_ways() {
        let table = "Inter-| Receive | Transmit\n\
            wlan01: 7 1 0 0 0 0 0 0 7 1 0 0 0 0 0 0\n \
            wlan0:1000 9 0 0 0 0 0 0 234 3 0 0 0 0 0 0\n";
        assert_eq!(["wlan0", "wlan"].map(|name| counted(table, name)), [Some(1_234), None]);
    }

    #[test]
    fn loopback_has_counters_and_no_rate() {
        assert_eq!(
            read_channel("lo").map(|reading| (reading.capacity, reading.switched)),
            Some((None, false))
        );
    }
}

//! What the kernel knows of an interface's channel: its byte counters, and the rate of its driver.
//!
//! `/sys` is not used, since it may show another network namespace's devices.

use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};
use tresse_core::types::{ChannelReading, Rate};

/// `ETHTOOL_GSET`, and the size of its `struct ethtool_cmd` in words of 16 bits.
const GET_SETTINGS: u32 = 1;
const SETTINGS_LEN: usize = 22;
/// Where the halves of the speed are among those words.
const SPEED_AT: [usize; 2] = [6, 14];

/// A reading of the interface called `name`, if there is one.
pub fn read_channel(name: &str) -> Option<ChannelReading> {
    let bytes = counted(&std::fs::read_to_string("/proc/thread-self/net/dev").ok()?, name)?;
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).ok();
    Some(ChannelReading { capacity: socket.and_then(|socket| capacity(&socket, name)), bytes })
}

/// The bytes received and sent, which lead the two halves of an interface's line.
fn counted(table: &str, name: &str) -> Option<u64> {
    let line =
        table.lines().find_map(|line| line.trim_start().strip_prefix(name)?.strip_prefix(':'))?;
    let column = |index| line.split_whitespace().nth(index)?.parse::<u64>().ok();
    Some(column(0)?.wrapping_add(column(8)?))
}

/// A radio's bit rate, or else a wire's speed.
#[allow(unsafe_code)]
fn capacity(socket: &Socket, name: &str) -> Option<Rate> {
    // SAFETY: `ifreq` holds only integers and pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *place = byte as libc::c_char;
    }
    // SAFETY: the kernel reads and writes a `struct iwreq`, which is no longer than `ifreq` and has
    // the name in the same place. The rate is the `int` that follows the name.
    let radio = unsafe {
        (libc::ioctl(socket.as_raw_fd(), libc::SIOCGIWRATE as _, &raw mut request) == 0)
            .then_some(request.ifr_ifru.ifru_metric)
    };
    if let Some(bits) = radio.filter(|&bits| bits > 0) {
        return Some(Rate::from_bits_per_second(bits.into()));
    }
    let mut settings = [0u16; SETTINGS_LEN];
    let [a, b, c, d] = GET_SETTINGS.to_ne_bytes();
    settings[..2].copy_from_slice(&[[a, b], [c, d]].map(u16::from_ne_bytes));
    request.ifr_ifru.ifru_data = settings.as_mut_ptr().cast();
    // SAFETY: the request points at `settings`, which is as long as what the kernel copies there.
    let failed =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    let [low, high] = SPEED_AT.map(|at| u32::from(settings[at]));
    let mbit = high << 16 | low;
    // An unknown speed is all ones, in 16 bits or in 32.
    let known = failed == 0 && ![0, u16::MAX.into(), u32::MAX].contains(&mbit);
    known.then(|| Rate::from_mbit(mbit.into()))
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
        assert_eq!(read_channel("lo").map(|reading| reading.capacity), Some(None));
    }
}

//! Support for tests with real devices.
//!
//! A test starts with `let Some(network) = common::network() else { return };`. Hosts, links,
//! NATs, daemons and traffic are the lab's own; this adds the layouts and waits that tests share.

mod privilege;

use std::net::{IpAddr, Ipv4Addr};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub use nix::sys::signal::Signal;
pub use privilege::{installed, privileged, skip};
pub use tresse::lab::*;

/// The program under test. Cargo names it only to the tests of its own package.
pub const TRESSE: &str = match option_env!("CARGO_BIN_EXE_tresse") {
    Some(path) => path,
    None if cfg!(debug_assertions) => concat!(env!("CARGO_TARGET_TMPDIR"), "/../debug/tresse"),
    None => concat!(env!("CARGO_TARGET_TMPDIR"), "/../release/tresse"),
};

/// How long anything may take before a test gives up. It says nothing about speed: the machine
/// may be busy, and a wait ends as soon as what it waits for has happened.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// An empty network, or `None` if the test should return at once (see [`privileged`]).
pub fn network() -> Option<Network> {
    privileged().then(|| Network::new(TRESSE.as_ref(), 1))
}

/// A host for each name.
pub fn hosts<const N: usize>(network: &Network, names: [&str; N]) -> [Host; N] {
    names.map(|name| network.host(name).unwrap())
}

/// An interface to make, with addresses such as `10.0.0.1/24`.
pub fn end<'a>(host: &'a Host, interface: &'a str, addresses: &[&str]) -> End<'a> {
    End { host, interface, addresses: addresses.iter().map(|text| text.parse().unwrap()).collect() }
}

/// Parses an address.
pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// A clean link of 20 Mbit/s with this one-way delay.
pub fn radio(delay_ms: u64) -> LinkModel {
    let mut model = LinkModel::default();
    model.rate = Some(Rate::from_mbit(20.0));
    model.queue = Some(150_000);
    model.delay = Duration::from_millis(delay_ms);
    model
}

/// The same, losing this fraction of its packets.
pub fn lossy_radio(delay_ms: u64, loss: f64) -> LinkModel {
    let mut model = radio(delay_ms);
    model.loss = loss;
    model
}

/// Joins two hosts by a link whose interfaces are both `mN`, at `10.1.N.1` and `10.1.N.2`.
pub fn join(network: &Network, n: u8, near: &Host, far: &Host, model: LinkModel) -> Link {
    let name = format!("m{n}");
    let at = |host, last| end(host, &name, &[&format!("10.1.{n}.{last}/24")]);
    network.link(at(near, 1), at(far, 2), model).unwrap()
}

/// Makes one overlay of the hosts, and gives their addresses: `10.99.0.1` and onwards. The first
/// founds it, with these flags for `init`.
pub fn enrol<const N: usize>(hosts: [&Host; N], init_flags: &[&str]) -> [IpAddr; N] {
    std::array::from_fn(|index| {
        let address = Ipv4Addr::new(10, 99, 0, index as u8 + 1);
        match index {
            0 => hosts[0].found(ipnet::Ipv4Net::new_assert(address, 24), init_flags).unwrap(),
            _ => hosts[0].enrol(hosts[index], address, &[]).unwrap(),
        }
        address.into()
    })
}

/// Waits until `from` and `to`, which has `address`, exchange datagrams. Gives the address that
/// `to` sees them come from.
#[track_caller]
pub fn reach(from: &Host, to: &Host, address: IpAddr) -> IpAddr {
    from.wait_to_reach(to, address, PATIENCE).unwrap()
}

/// Whether a second of trying gets no datagram to `to` and back.
pub fn is_cut_off(from: &Host, to: &Host, address: IpAddr) -> bool {
    from.wait_to_reach(to, address, Duration::from_secs(1)).is_err()
}

/// Starts to send `bytes` by TCP from one host to another, which has `address`.
pub fn start_copy(from: &Host, to: &Host, address: IpAddr, bytes: u64) -> RunningTransfer {
    let (length, warm_up) = (2 * PATIENCE, Duration::ZERO);
    let transfer = Transfer { bytes: Some(bytes), length, warm_up, ..Transfer::default() };
    transfer.start(from, to, address).unwrap()
}

/// Waits for a copy to end, and checks that all its `bytes` arrived intact.
#[track_caller]
pub fn finish_copy(copy: RunningTransfer, bytes: u64) {
    let report = copy.finish();
    assert!(report.intact && report.bytes == bytes, "of {bytes} bytes: {report:?}");
}

/// Both of the above.
#[track_caller]
pub fn copy(from: &Host, to: &Host, address: IpAddr, bytes: u64) {
    finish_copy(start_copy(from, to, address, bytes), bytes);
}

/// Tries until `attempt` succeeds, and panics with its last error once patience runs out.
#[track_caller]
pub fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) if start.elapsed() > PATIENCE => panic!("after {PATIENCE:?}: {error:#}"),
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

/// Waits until a daemon's status meets a condition, and gives it.
#[track_caller]
pub fn status_when(host: &Host, condition: impl Fn(&Status) -> bool) -> Status {
    eventually(|| {
        let status = host.status()?;
        ensure!(condition(&status), "the status is still {status:#?}");
        Ok(status)
    })
}

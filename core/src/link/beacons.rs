//! Beacons, which ask who is at an address, and the nonces that tie each answer to its question.

use std::collections::VecDeque;
use std::time::Duration;

use crate::session::Gate;
use crate::types::{LinkAddr, Outbox, Time};
use crate::wire::datagram::{Beacon, Signal};

/// An answer counts for one or two such periods, so that a replayed one cannot aim a handshake.
const NONCE_PERIOD: Duration = Duration::from_secs(3);

pub struct Beacons {
    pub station: u32,
    /// This node takes handshakes by Noise.
    pub noise: bool,
    gate: Gate,
    /// The current and the previous nonce, each with when it was drawn.
    nonces: VecDeque<(u32, Time)>,
}

impl Beacons {
    pub fn new(station: u32, noise: bool, gate: Gate) -> Self {
        Self { station, noise, gate, nonces: VecDeque::new() }
    }

    pub fn ask(
        &mut self,
        now: Time,
        to: LinkAddr,
        mesh: bool,
        rng: &mut fastrand::Rng,
        out: &mut Outbox,
    ) {
        let question = self.question(now, to, mesh, rng);
        self.send(to, question, out);
    }

    /// A beacon for the caller to send to `to`.
    pub fn question(
        &mut self,
        now: Time,
        to: LinkAddr,
        mesh: bool,
        rng: &mut fastrand::Rng,
    ) -> Beacon {
        if self.nonces.front().is_none_or(|&(_, drawn)| now - drawn > NONCE_PERIOD) {
            self.nonces.truncate(1);
            self.nonces.push_front((rng.u32(..), now));
        }
        let nonce = self.bind(self.nonces[0].0, to);
        Beacon { station: self.station, nonce, answer: false, mesh, noise: self.noise }
    }

    pub fn answer(&self, to: LinkAddr, question: Beacon, out: &mut Outbox) {
        let Self { station, noise, .. } = *self;
        self.send(to, Beacon { station, answer: true, noise, ..question }, out);
    }

    /// Whether `nonce` has lately been sent to one of `addrs`.
    pub fn is_awaited(
        &self,
        now: Time,
        mut addrs: impl Iterator<Item = LinkAddr>,
        nonce: u32,
    ) -> bool {
        let fresh = self.nonces.iter().filter(|&&(_, at)| now - at <= 2 * NONCE_PERIOD);
        addrs.any(|addr| fresh.clone().any(|&(drawn, _)| self.bind(drawn, addr) == nonce))
    }

    fn send(&self, to: LinkAddr, beacon: Beacon, out: &mut Outbox) {
        out.send(to, &self.gate.emit(&Signal::Beacon(beacon)));
    }

    /// The nonce for one address, so that an answer cannot be carried to another to aim a handshake.
    fn bind(&self, drawn: u32, LinkAddr { iface, address, carrier }: LinkAddr) -> u32 {
        let text =
            format!("nonce {drawn} {} {} {} {carrier:?}", iface.0, address.ip(), address.port());
        u32::from_be_bytes(self.gate.stamp(text.as_bytes()))
    }
}

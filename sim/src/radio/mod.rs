//! Shared radio channels: who is in range, who must wait, and what collides.

mod access;
mod field;
mod model;
mod purpose;
mod stations;
#[cfg(test)]
mod tests;
mod transceiver;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use field::Field;
pub use field::{Course, Point, Waypoints};
#[cfg(test)]
pub use model::Standard;
use model::Timing;
pub use model::{IP_AND_UDP, RadioModel};
pub use purpose::Purpose;
use transceiver::{Frame, Radio, Signal};
use tresse_core::types::{ChannelReading, PORT, RadioReading, Survey, Time};
use tresse_core::wire::datagram::is_data;

use super::agenda::Agenda;
use super::parcel::{Parcel, Socket};

/// The upper half of 198.18.0.0/15, whose lower half the links have.
const FIRST_ADDRESS: u32 = 0xc613_0001;

/// The channels of a radio interface.
#[derive(Clone, Copy, Debug)]
pub enum Tuning {
    /// One radio, on this channel.
    Fixed(usize),
    /// A radio that receives on this channel, and one that goes to the model's other channels to
    /// send. A broadcast is sent on each (MCLSR, section III).
    Switchable(usize),
}

/// What an interface has done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The datagrams that it was given for a path, its node's or one that it relays.
    pub data_frames: u64,
    /// The IP bytes of all the others, with a broadcast counted on each of its channels.
    pub control_bytes: u64,
    /// The IP bytes that it has sent and received.
    pub bytes: u64,
    /// Transmissions, repeats included.
    pub attempts: u64,
    /// Those of them that went without the acknowledgement that they needed.
    pub unanswered: u64,
    pub sending: Duration,
    pub receiving: Duration,
    /// How long its fixed channel was in use around it.
    pub busy: Duration,
    /// For each [`Purpose`], how long its frames have kept others off the channel.
    pub airtime: [Duration; Purpose::COUNT],
}

/// All the radios of a network.
pub(super) struct Air {
    pub field: Field,
    /// The payload of the applications' packets, by which data is told from feedback.
    pub payload: usize,
    model: RadioModel,
    timing: Timing,
    rng: fastrand::Rng,
    ports: Vec<Port>,
    radios: Vec<Radio>,
    channels: Vec<Channel>,
    /// When each radio's state ends.
    agenda: Agenda,
    arrived: VecDeque<Parcel>,
}

/// An interface, with the indices of its radios.
struct Port {
    socket: Socket,
    fixed: usize,
    switchable: Option<usize>,
    powered: bool,
    usage: Usage,
    stations: stations::Stations,
}

#[derive(Default)]
struct Channel {
    /// By machine.
    radios: Vec<Option<usize>>,
    signals: Vec<Signal>,
}

impl Air {
    pub fn new(model: RadioModel, seed: u64) -> Self {
        Self {
            field: Field::default(),
            payload: 0,
            timing: model.timing(),
            model,
            rng: fastrand::Rng::with_seed(seed),
            ports: Vec::new(),
            radios: Vec::new(),
            channels: Vec::new(),
            agenda: Agenda::default(),
            arrived: VecDeque::new(),
        }
    }

    /// Adds an interface, and returns its index and its address.
    pub fn attach(&mut self, socket: Socket, tuning: Tuning) -> (usize, SocketAddr) {
        let (Tuning::Fixed(channel) | Tuning::Switchable(channel)) = tuning;
        let (machine, port, fixed) = (socket.0, self.ports.len(), self.radios.len());
        let count = self.channels.len().max(self.model.channels).max(channel + 1);
        self.channels.resize_with(count, Channel::default);
        let mut add = |channel: usize| {
            assert!(self.channels[channel].radio_of(machine).is_none(), "two radios on a channel");
            self.channels[channel].tune(machine, Some(self.radios.len()));
            self.radios.push(Radio::new(machine, port, channel));
            self.radios.len() - 1
        };
        add(channel);
        let switchable = (matches!(tuning, Tuning::Switchable(_)) && count > 1)
            .then(|| add((channel + 1) % count));
        self.ports.push(Port {
            socket,
            fixed,
            switchable,
            powered: true,
            usage: Usage::default(),
            stations: Default::default(),
        });
        self.field.admit(machine);
        (port, address(port))
    }

    /// A machine that is off neither hears nor acknowledges.
    pub fn set_powered(&mut self, machine: usize, powered: bool) {
        let ports = self.ports.iter_mut().filter(|port| port.socket.0 == machine);
        ports.for_each(|port| port.powered = powered);
    }

    pub fn send(&mut self, now: Time, port: usize, to: SocketAddr, datagram: &[u8]) {
        let Port { fixed, switchable, .. } = self.ports[port];
        let own = self.radios[fixed].channel;
        let (to, channels) = if to.ip().is_multicast() {
            (None, 0..self.channels.len())
        } else {
            let Some(far) = self.port_at(to).filter(|&far| far != port) else { return };
            let channel = self.radios[self.ports[far].fixed].channel;
            (Some(far), channel..channel + 1)
        };
        let purpose = Purpose::of(datagram, self.payload);
        for channel in channels {
            let Some(radio) = (channel == own).then_some(fixed).or(switchable) else { continue };
            let usage = &mut self.ports[port].usage;
            if is_data(datagram) {
                usage.data_frames += 1;
            } else {
                usage.control_bytes += (IP_AND_UDP + datagram.len()) as u64;
            }
            let (bytes, len) = (Some(datagram.to_vec()), datagram.len());
            let frame = Frame { channel, to, bytes, len, purpose };
            if self.model.free.contains(&purpose) {
                self.hand_over_at_once(now, port, frame);
            } else {
                self.enqueue(now, radio, frame);
            }
        }
    }

    pub fn deadline(&self) -> Time {
        if self.arrived.is_empty() { self.agenda.deadline() } else { Time::ZERO }
    }

    /// The next datagram that has arrived by `now`, which must not be past the deadline.
    pub fn receive(&mut self, now: Time) -> Option<Parcel> {
        while self.arrived.is_empty() {
            let radio = self.agenda.due(now, 0)?;
            self.field.update(now, self.model.sensing());
            self.advance(now, radio);
        }
        self.arrived.pop_front()
    }

    pub fn usage(&self, port: usize) -> Usage {
        let port = &self.ports[port];
        Usage { busy: self.radios[port.fixed].busy, ..port.usage }
    }

    /// What a driver would say of an interface.
    pub fn reading(&self, port: usize) -> ChannelReading {
        ChannelReading {
            capacity: Some(self.timing.rate),
            bytes: self.ports[port].usage.bytes,
            switched: false,
        }
    }

    /// What it would say of the radio, if the model has it tell.
    pub fn radio_reading(&mut self, now: Time, port: usize) -> Option<RadioReading> {
        let (rate, port) =
            (self.timing.rate, self.ports.get_mut(port).filter(|_| self.model.driver)?);
        let survey = Some(Survey { active: now.elapsed(), busy: self.radios[port.fixed].busy });
        Some(RadioReading {
            survey,
            stations: port.stations.read(now, rate, |far| address(far).ip()),
        })
    }

    /// The machines that are in range of one, itself included.
    pub fn in_range(&mut self, now: Time, machine: usize) -> Vec<usize> {
        self.field.update(now, self.model.sensing());
        let near = self.field.near(machine).iter().copied();
        near.filter(|&other| self.field.distance(machine, other) <= self.model.range).collect()
    }

    /// Delivers a frame that the model lets go free: it takes no time, and nothing spoils it.
    fn hand_over_at_once(&mut self, now: Time, port: usize, frame: Frame) {
        for machine in self.in_range(now, self.ports[port].socket.0) {
            let Some(radio) = self.channels[frame.channel].radio_of(machine) else { continue };
            let far = self.radios[radio].port;
            let Port { socket, fixed, powered, .. } = self.ports[far];
            if far != port && fixed == radio && powered && frame.to.is_none_or(|to| to == far) {
                let parcel = |bytes| Parcel::Datagram { to: socket, from: address(port), bytes };
                self.arrived.extend(frame.bytes.clone().map(parcel));
            }
        }
    }

    fn port_at(&self, address: SocketAddr) -> Option<usize> {
        let IpAddr::V4(ip) = address.ip() else { return None };
        let port = ip.to_bits().wrapping_sub(FIRST_ADDRESS) as usize;
        (port < self.ports.len() && address.port() == PORT).then_some(port)
    }
}

impl std::ops::Sub for Usage {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            data_frames: self.data_frames - earlier.data_frames,
            control_bytes: self.control_bytes - earlier.control_bytes,
            bytes: self.bytes - earlier.bytes,
            attempts: self.attempts - earlier.attempts,
            unanswered: self.unanswered - earlier.unanswered,
            sending: self.sending - earlier.sending,
            receiving: self.receiving - earlier.receiving,
            busy: self.busy - earlier.busy,
            airtime: std::array::from_fn(|at| self.airtime[at] - earlier.airtime[at]),
        }
    }
}

impl Channel {
    fn radio_of(&self, machine: usize) -> Option<usize> {
        *self.radios.get(machine)?
    }

    fn tune(&mut self, machine: usize, radio: Option<usize>) {
        self.radios.resize(self.radios.len().max(machine + 1), None);
        self.radios[machine] = radio;
    }
}

fn address(port: usize) -> SocketAddr {
    SocketAddr::from((Ipv4Addr::from_bits(FIRST_ADDRESS + port as u32), PORT))
}

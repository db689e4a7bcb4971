//! Who sends when, and who hears it: the distributed coordination function of IEEE 802.11.

use std::time::Duration;

use tresse_core::types::Time;

use super::model::{IP_AND_UDP, WIDEST_WINDOW};
use super::transceiver::{Frame, Radio, Signal, State};
use super::{Air, address};
use crate::parcel::Parcel;

impl Air {
    pub(super) fn enqueue(&mut self, now: Time, index: usize, frame: Frame) {
        let radio = &mut self.radios[index];
        let size = (IP_AND_UDP + frame.len) as u64;
        if !radio.queue.is_empty() && radio.queued_bytes + size > self.model.queue {
            return;
        }
        self.ports[radio.port].usage.bytes += size;
        radio.queued_bytes += size;
        radio.queue.push_back(frame);
        if matches!(radio.state, State::Idle) {
            self.take_next(now, index);
        }
    }

    /// Ends the state that a radio is in.
    pub(super) fn advance(&mut self, now: Time, index: usize) {
        match self.radios[index].state {
            State::Idle => unreachable!("an idle radio has no deadline"),
            State::Switching => self.join_channel(now, index),
            State::BackingOff { .. } => self.start_frame(now, index),
            State::Sending => self.end_frame(now, index),
            State::AwaitingAck => {
                let signal = self.take_signal(index);
                let heard = signal.is_some_and(|ack| self.hears(self.radios[index].machine, &ack));
                self.end_attempt(now, index, heard);
            }
        }
    }

    fn enter(&mut self, index: usize, state: State, until: Time) {
        self.radios[index].state = state;
        self.agenda.set(index, until);
    }

    fn take_next(&mut self, now: Time, index: usize) {
        while !self.ports[self.radios[index].port].powered && self.drop_first(index) {}
        let radio = &mut self.radios[index];
        let stays = now - radio.tuned_at < self.model.dwell;
        let next = radio.queue.iter().position(|frame| (frame.channel == radio.channel) == stays);
        if let Some(frame) = next.filter(|&at| at > 0).and_then(|at| radio.queue.remove(at)) {
            radio.queue.push_front(frame);
        }
        match radio.queue.front() {
            None => self.enter(index, State::Idle, Time::NEVER),
            Some(frame) if frame.channel == radio.channel => self.back_off(now, index),
            Some(frame) => {
                self.channels[radio.channel].tune(radio.machine, None);
                radio.channel = frame.channel;
                self.enter(index, State::Switching, now + self.model.switch_delay);
            }
        }
    }

    fn join_channel(&mut self, now: Time, index: usize) {
        let radio = &mut self.radios[index];
        let channel = &mut self.channels[radio.channel];
        channel.tune(radio.machine, Some(index));
        let near = self.field.near(radio.machine);
        let sensed = channel.signals.iter().filter(|signal| near.contains(&signal.source));
        radio.quiet_at = sensed.map(|signal| signal.end).fold(now, Time::max);
        radio.tuned_at = now;
        self.back_off(now, index);
    }

    fn back_off(&mut self, now: Time, index: usize) {
        let radio = &self.radios[index];
        let window = (self.timing.window << radio.attempts.min(10)).min(WIDEST_WINDOW);
        let (from, slots) = (radio.quiet_at.max(now) + self.timing.difs, self.rng.u32(..window));
        self.enter(index, State::BackingOff { from, slots }, from + self.timing.slot * slots);
    }

    fn start_frame(&mut self, now: Time, index: usize) {
        let radio = &mut self.radios[index];
        let (source, frame) = (radio.machine, &radio.queue[0]);
        let airtime = self.timing.airtime(frame.len, frame.to.is_none());
        let reserved = if frame.to.is_some() { self.timing.ack } else { Duration::ZERO };
        radio.attempts += 1;
        let usage = &mut self.ports[radio.port].usage;
        usage.airtime[frame.purpose as usize] += self.timing.difs + airtime + reserved;
        (usage.attempts, usage.sending) = (usage.attempts + 1, usage.sending + airtime);
        self.enter(index, State::Sending, now + airtime);
        self.emit(now, index, source, now + airtime, reserved);
    }

    /// Puts a signal on the air. Those that sense it keep off until `reserved` after its end.
    fn emit(&mut self, now: Time, radio: usize, source: usize, end: Time, reserved: Duration) {
        let channel = &mut self.channels[self.radios[radio].channel];
        let mut rivals = Vec::new();
        for other in channel.signals.iter_mut().filter(|other| other.end > now) {
            other.rivals.push(source);
            rivals.push(other.source);
        }
        channel.signals.push(Signal { radio, source, end, rivals });

        let (quiet_at, slot) = (end + reserved, self.timing.slot);
        for index in self.field.near(source).iter().filter_map(|&near| channel.radio_of(near)) {
            let radio = &mut self.radios[index];
            if quiet_at <= radio.quiet_at {
                continue;
            }
            radio.busy += quiet_at - radio.quiet_at.max(now);
            radio.quiet_at = quiet_at;
            // Sensing takes a slot, so a radio whose turn comes sooner sends all the same.
            if let State::BackingOff { from, slots } = &mut radio.state
                && *from + slot * *slots >= now + slot
            {
                *slots -= ((now - *from).as_nanos() as u64 / slot.as_nanos() as u64) as u32;
                *from = quiet_at + self.timing.difs;
                self.agenda.set(index, *from + slot * *slots);
            }
        }
    }

    fn end_frame(&mut self, now: Time, index: usize) {
        let signal = self.take_signal(index).expect("a radio that is sending has a signal");
        let Radio { machine, channel, ref queue, .. } = self.radios[index];
        let Some(to) = queue[0].to else {
            for at in 0..self.field.near(machine).len() {
                let listener = self.channels[channel].radio_of(self.field.near(machine)[at]);
                if let Some(listener) = listener.filter(|&listener| listener != index)
                    && self.ports[self.radios[listener].port].fixed == listener
                {
                    self.hand_over(now, index, self.radios[listener].port, &signal);
                }
            }
            return self.end_attempt(now, index, true);
        };
        let end = now + self.timing.ack;
        self.enter(index, State::AwaitingAck, end);
        if self.hand_over(now, index, to, &signal) {
            self.ports[to].usage.sending += self.timing.ack;
            self.emit(now, index, self.ports[to].socket.0, end, Duration::ZERO);
        }
    }

    /// Gives an interface the frame that a radio has just sent, and says whether it heard it.
    fn hand_over(&mut self, now: Time, index: usize, to: usize, signal: &Signal) -> bool {
        let (socket, powered) = (self.ports[to].socket, self.ports[to].powered);
        if !powered || !self.hears(socket.0, signal) || self.rng.f64() < self.model.loss {
            return false;
        }
        let radio = &mut self.radios[index];
        let frame = &mut radio.queue[0];
        self.ports[to].usage.receiving += self.timing.airtime(frame.len, frame.to.is_none());
        let bytes = if frame.to.is_some() { frame.bytes.take() } else { frame.bytes.clone() };
        let (from, distance) = (address(radio.port), self.field.distance(signal.source, socket.0));
        self.ports[to].stations.hear(now, radio.port, distance / self.model.range);
        self.ports[to].usage.bytes +=
            bytes.as_ref().map_or(0, |bytes| IP_AND_UDP + bytes.len()) as u64;
        self.arrived.extend(bytes.map(|bytes| Parcel::Datagram { to: socket, from, bytes }));
        true
    }

    fn hears(&self, machine: usize, signal: &Signal) -> bool {
        let distance = self.field.distance(signal.source, machine);
        let overpowered = self.model.capture.map_or(f64::INFINITY, |ratio| ratio * distance);
        let spoils = overpowered.min(self.model.interference());
        distance <= self.model.range
            && signal.rivals.iter().all(|&rival| self.field.distance(rival, machine) > spoils)
    }

    fn take_signal(&mut self, index: usize) -> Option<Signal> {
        let signals = &mut self.channels[self.radios[index].channel].signals;
        Some(signals.swap_remove(signals.iter().position(|signal| signal.radio == index)?))
    }

    fn end_attempt(&mut self, now: Time, index: usize, done: bool) {
        let radio = &self.radios[index];
        self.ports[radio.port].usage.unanswered += u64::from(!done);
        if !done && radio.attempts < self.model.attempts {
            return self.back_off(now, index);
        }
        if let Some(to) = radio.queue[0].to {
            let distance = self.field.distance(radio.machine, self.ports[to].socket.0);
            let stations = &mut self.ports[radio.port].stations;
            if done {
                stations.hear(now, to, distance / self.model.range);
            }
            stations.count(to, radio.attempts, done);
        }
        self.drop_first(index);
        self.take_next(now, index);
    }

    /// Says whether there was one.
    fn drop_first(&mut self, index: usize) -> bool {
        let radio = &mut self.radios[index];
        radio.attempts = 0;
        let Some(frame) = radio.queue.pop_front() else { return false };
        radio.queued_bytes -= (IP_AND_UDP + frame.len) as u64;
        true
    }
}

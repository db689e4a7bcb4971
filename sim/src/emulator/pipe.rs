//! One direction of an emulated link.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;
use tresse_core::types::Time;

use super::LinkModel;
use super::loss::Loss;

/// Carries items, each standing for an IP packet, as its [`LinkModel`] says.
#[derive(Debug)]
pub struct Pipe<T> {
    model: LinkModel,
    loss: Loss,
    jitter: Rng,
    /// Packets and their sizes. The first is crossing the bottleneck.
    queue: VecDeque<(usize, T)>,
    queued_bytes: usize,
    /// When the first of `queue` will have crossed.
    crossed: Time,
    /// How much of the trace's capacity has been used or has gone by.
    trace_position: u64,
    /// Packets past the bottleneck, and when they arrive.
    flying: VecDeque<(Time, T)>,
    /// When the latest of them would arrive if none were overtaken.
    last_arrival: Time,
    /// When the policer's bucket is full again.
    bucket_full_at: Time,
    offered_bytes: u64,
}

impl<T> Pipe<T> {
    /// An empty pipe. The seed decides its losses and its jitter.
    pub fn new(model: LinkModel, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            model,
            loss: Loss::new(rng.fork()),
            jitter: rng,
            queue: VecDeque::new(),
            queued_bytes: 0,
            crossed: Time::ZERO,
            trace_position: 0,
            flying: VecDeque::new(),
            last_arrival: Time::ZERO,
            bucket_full_at: Time::ZERO,
            offered_bytes: 0,
        }
    }

    /// How it treats packets at present.
    pub fn model(&self) -> &LinkModel {
        &self.model
    }

    /// Changes the model, for the packets that are still queued as well.
    pub fn set_model(&mut self, now: Time, model: LinkModel) {
        self.advance(now);
        let old = std::mem::replace(&mut self.model, model);
        if (old.loss, old.burst) != (self.model.loss, self.model.burst) {
            self.loss.restart(now);
        }
        if self.model.dead {
            self.queue.clear();
            self.queued_bytes = 0;
            self.flying.clear();
            self.last_arrival = now;
        }
        if old.rate == self.model.rate && old.trace == self.model.trace {
            return;
        }
        self.trace_position = 0;
        if let Some(&(bytes, _)) = self.queue.front() {
            let left = match (old.trace, old.rate) {
                (None, Some(rate)) if rate.bytes_in(Duration::from_secs(1)) > 0 => {
                    rate.bytes_in(self.crossed - now)
                }
                _ => bytes,
            };
            self.start_crossing(now, left);
        }
    }

    /// Offers a packet of `ip_bytes`, which may be dropped without notice.
    pub fn send(&mut self, now: Time, ip_bytes: usize, item: T) {
        self.offered_bytes += ip_bytes as u64;
        self.advance(now);
        if self.model.dead || self.model.mtu.is_some_and(|mtu| ip_bytes > mtu) {
            return;
        }
        if let Some(rate) = self.model.police {
            let full_at = self.bucket_full_at.max(now) + rate.time_for(ip_bytes);
            if full_at - now > rate.time_for(self.model.bucket) {
                return;
            }
            self.bucket_full_at = full_at;
        }
        if self.queue.is_empty() {
            self.start_crossing(now, ip_bytes);
        } else if self.model.queue.is_some_and(|limit| self.queued_bytes + ip_bytes > limit) {
            return;
        }
        self.queue.push_back((ip_bytes, item));
        self.queued_bytes += ip_bytes;
    }

    /// When to call [`Self::receive`]. Nothing arrives earlier, though a packet may turn out to be
    /// lost or later.
    pub fn deadline(&self) -> Time {
        let queued =
            if self.queue.is_empty() { Time::NEVER } else { self.crossed + self.model.delay };
        match self.flying.front() {
            Some(&(arrival, _)) if self.model.reorder.is_zero() => arrival,
            Some(&(arrival, _)) => arrival.min(queued),
            None => queued,
        }
    }

    /// The next packet that has arrived by `now`.
    pub fn receive(&mut self, now: Time) -> Option<T> {
        self.advance(now);
        if self.flying.front()?.0 > now {
            return None;
        }
        self.flying.pop_front().map(|(_, item)| item)
    }

    /// The IP bytes ever offered, whether or not they arrived.
    pub fn offered_bytes(&self) -> u64 {
        self.offered_bytes
    }

    fn start_crossing(&mut self, start: Time, bytes: usize) {
        self.crossed = match (&self.model.trace, self.model.rate) {
            (Some(trace), _) => {
                let first_free = self.trace_position.max(trace.capacity_before(start));
                self.trace_position = first_free.saturating_add(bytes as u64);
                trace.time_of(self.trace_position).max(start)
            }
            (None, Some(rate)) => start + rate.time_for(bytes),
            (None, None) => start,
        };
    }

    /// Sends on its way the packet that has just crossed the bottleneck.
    fn launch(&mut self, item: T) {
        let LinkModel { delay, jitter, slot, reorder, .. } = self.model;
        let mut arrival = self.crossed + delay + jitter.mul_f64(self.jitter.f64());
        if !slot.is_zero() {
            let slots = arrival.elapsed().as_nanos().div_ceil(slot.as_nanos());
            arrival = Time::ZERO + Duration::from_nanos((slots * slot.as_nanos()) as u64);
        }
        arrival = arrival.max(self.last_arrival);
        self.last_arrival = arrival;
        if !reorder.is_zero() {
            arrival += reorder.mul_f64(self.jitter.f64());
        }
        let behind = self.flying.iter().rev().take_while(|(other, _)| *other > arrival).count();
        self.flying.insert(self.flying.len() - behind, (arrival, item));
    }

    /// Takes out of the queue what has crossed the bottleneck by `now`.
    fn advance(&mut self, now: Time) {
        while self.crossed <= now
            && let Some((bytes, item)) = self.queue.pop_front()
        {
            self.queued_bytes -= bytes;
            if !self.loss.strikes(self.crossed, &self.model) {
                self.launch(item);
            }
            if let Some(&(next, _)) = self.queue.front() {
                self.start_crossing(self.crossed, next);
            }
        }
    }
}

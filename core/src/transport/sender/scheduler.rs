//! Which description goes on which path, in order of urgency.

use std::time::Duration;

use super::Sender;
use super::rows::Description;
use crate::transport::path::Outcome;
use crate::transport::queue::Tier;
use crate::transport::{Carrier, FULL_DATAGRAM, Shared};
use crate::types::{Rate, Time};

/// Light flows may keep one more row unconfirmed for so many that bulk may.
const LIGHT_RESERVE: usize = 8;
/// However many light flows there are, bulk gets a byte for this many of theirs.
const LIGHT_PER_BULK: usize = 8;
/// On crowded paths, each light row earns this part of a resend, up to the second figure. Losses
/// there are mostly collisions, which unbounded resending would multiply.
const RESEND_BUDGET: (f64, f64) = (0.25, 64.0);
/// At a batching rate, repairs wait for so many rows at most, which take 3 ms at the least of those
/// rates. They are longer than rows, so each change between the two costs a system call.
const GATHER_FOR: usize = 128;

impl Sender {
    /// Sends all that the paths take now, and returns when one of them will take more that waits.
    pub(super) fn transmit(
        &mut self,
        now: Time,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) -> Time {
        let light = self.send_light(now, shared, carrier);
        let pinned = self.send_pinned(now, shared, carrier);
        let lost = self.send_lost(now, shared, carrier);
        light.min(pinned).min(lost).min(self.send_bulk(now, shared, carrier))
    }

    /// The path on which a description would arrive first, and when it can leave.
    fn earliest(&self, now: Time, lanes: &[usize]) -> Option<(usize, Time)> {
        let choices =
            lanes.iter().map(|&lane| (lane, self.paths.slots[lane].path.ready_at(true).max(now)));
        // The ranking already weighs loss, so a later path wins only by the wait that it saves.
        let mut transit = Duration::ZERO;
        choices.min_by_key(|&(lane, ready)| {
            transit = transit.max(self.paths.slots[lane].transit);
            ready + transit
        })
    }

    fn send_light(&mut self, now: Time, shared: &mut Shared, carrier: &mut dyn Carrier) -> Time {
        while self.queue.has(Tier::Light)
            && self.rows.len() < self.most_rows + self.most_rows / LIGHT_RESERVE
        {
            // A light flow that cannot wait for the best path is a transfer that is just starting,
            // so it keeps to the paths that would help one.
            let Some((lane, ready)) = self.earliest(now, &self.paths.prompt) else { break };
            if ready > now {
                return ready;
            }
            let Some((bytes, class)) =
                self.queue.dequeue(now, Tier::Light, &self.plan.policy, shared)
            else {
                break;
            };
            self.resends = (self.resends + RESEND_BUDGET.0).min(RESEND_BUDGET.1);
            let len = bytes.len();
            let id = self.admit(now, bytes, class, Some(lane), shared);
            self.send(now, lane, Description::Row(id), shared, carrier);
            self.close_if_due(now, id.stream, shared);
            self.pay_bulk(now, lane, len, shared, carrier);
        }
        Time::NEVER
    }

    /// Lets one bulk description through once light flows have taken `len` more bytes for long enough.
    fn pay_bulk(
        &mut self,
        now: Time,
        lane: usize,
        len: usize,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) {
        self.owed_to_bulk += len / LIGHT_PER_BULK;
        if self.owed_to_bulk < FULL_DATAGRAM || !self.paths.helpful.contains(&lane) {
            return;
        }
        self.owed_to_bulk = 0;
        if let Some(id) = self.rows.lost.pop_front() {
            self.send_extra(now, lane, Description::Row(id), shared, carrier);
        } else if !self.staged.is_empty() || self.stage(now, shared) {
            self.send_staged(now, lane, 0, shared, carrier);
        }
    }

    fn send_pinned(&mut self, now: Time, shared: &mut Shared, carrier: &mut dyn Carrier) -> Time {
        let mut deadline = Time::NEVER;
        for lane in 0..self.paths.slots.len() {
            while let slot = &mut self.paths.slots[lane]
                && let Some(&(_, expires)) = slot.pinned.front()
            {
                let ready = slot.path.ready_at(true);
                if now < ready && now < expires {
                    deadline = deadline.min(ready).min(expires);
                    break;
                }
                let Some((description, _)) = slot.pinned.pop_front() else { break };
                if now >= expires && now < ready || slot.path.resting {
                    self.discard(description, shared);
                    continue;
                }
                // Sharing a datagram with the rest of its block would mean sharing its fate.
                slot.path.flush(now, carrier);
                self.send_extra(now, lane, description, shared, carrier);
                self.paths.slots[lane].path.flush(now, carrier);
            }
        }
        deadline
    }

    fn send_lost(&mut self, now: Time, shared: &mut Shared, carrier: &mut dyn Carrier) -> Time {
        while let Some(&id) = self.rows.lost.front() {
            if self.rows.frame(&Description::Row(id), shared).is_some() {
                let lanes =
                    if id.is_interactive() { &self.paths.prompt } else { &self.paths.helpful };
                let Some((lane, ready)) = self.earliest(now, lanes) else { break };
                if ready > now {
                    return ready;
                }
                let cost = f64::from(id.is_interactive())
                    * self.paths.slots[lane].path.profile().resend_cost;
                if self.resends >= cost {
                    self.resends -= cost;
                    self.send_extra(now, lane, Description::Row(id), shared, carrier);
                }
            }
            self.rows.lost.pop_front();
        }
        Time::NEVER
    }

    /// Bulk is lined up in `staged`. The earliest path takes from its head, and a slower path from
    /// as far back as the faster ones will get while its datagram travels, so all arrives in order.
    /// If the line is not that long, the faster paths would deliver first, and the slower stays idle.
    fn send_bulk(&mut self, now: Time, shared: &mut Shared, carrier: &mut dyn Carrier) -> Time {
        self.stage_gathered();
        if now < self.next_burst && (self.queue.has(Tier::Bulk) || !self.staged.is_empty()) {
            return self.next_burst;
        }
        let (mut deadline, mut depth, mut faster, mut transit) =
            (Time::NEVER, 0, Rate::ZERO, Duration::ZERO);
        for lane in self.paths.helpful.clone() {
            let slot = &self.paths.slots[lane];
            depth += faster.bytes_in(slot.transit.saturating_sub(transit));
            (faster, transit) =
                (faster + slot.path.congestion.bandwidth(), transit.max(slot.transit));
            loop {
                self.stage_gathered();
                let (ready, place) =
                    (self.paths.slots[lane].path.ready_at(false), depth / self.staged_size);
                if ready > now && (self.staged.len() > place || self.queue.has(Tier::Bulk)) {
                    deadline = deadline.min(ready);
                    break;
                }
                while self.staged.len() <= place && self.stage(now, shared) {}
                if self.staged.len() <= place {
                    self.paths.slots[lane].path.note_unneeded();
                    break;
                }
                self.send_staged(now, lane, place, shared, carrier);
                self.next_burst = now + shared.burst_gap;
            }
        }
        deadline
    }

    fn send_staged(
        &mut self,
        now: Time,
        lane: usize,
        place: usize,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) {
        self.owed_to_bulk = 0;
        match self.staged.remove(place) {
            Some(row @ Description::Row(_)) => _ = self.send(now, lane, row, shared, carrier),
            Some(repair) => self.send_extra(now, lane, repair, shared, carrier),
            None => {}
        }
    }

    fn stage(&mut self, now: Time, shared: &mut Shared) -> bool {
        if self.rows.len() >= self.most_rows {
            return false;
        }
        let Some((bytes, class)) = self.queue.dequeue(now, Tier::Bulk, &self.plan.policy, shared)
        else {
            return false;
        };
        self.staged_size = (7 * self.staged_size + bytes.len()).div_ceil(8);
        let id = self.admit(now, bytes, class, None, shared);
        self.staged.push_back(Description::Row(id));
        self.gathered.1 += usize::from(!self.gathered.0.is_empty());
        self.close_if_due(now, id.stream, shared);
        true
    }

    /// Lines up the repairs that have waited for enough rows, or for all that there are.
    fn stage_gathered(&mut self) {
        let (repairs, rows) = &mut self.gathered;
        if !repairs.is_empty()
            && (*rows >= GATHER_FOR
                || !self.queue.has(Tier::Bulk)
                || self.rows.len() >= self.most_rows)
        {
            self.staged.extend(repairs.drain(..));
            *rows = 0;
        }
    }

    /// Sends and counts a repair, or a row that has been sent before.
    fn send_extra(
        &mut self,
        now: Time,
        lane: usize,
        description: Description,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) {
        if let Description::Row(id) = description
            && !shared.sending.resend
        {
            return self.rows.give_up(id, shared);
        }
        let is_row = matches!(description, Description::Row(_));
        if self.send(now, lane, description, shared, carrier) {
            *if is_row { &mut shared.packets.resent } else { &mut shared.packets.repairs } += 1;
            self.paths.slots[lane].path.redundant += 1;
        }
    }

    /// Says whether the description was still needed.
    fn send(
        &mut self,
        now: Time,
        lane: usize,
        description: Description,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) -> bool {
        let Some(frame) = self.rows.frame(&description, shared) else {
            self.discard(description, shared);
            return false;
        };
        self.paths.slots[lane].path.put(now, &frame, Some(description.cargo()), carrier);
        drop(frame);
        if let Description::Repair { bytes, slack, .. } = description {
            if self.plan.pads_repairs {
                self.paths.slots[lane].path.pad(now, slack.into(), carrier);
            }
            shared.pool.give(bytes);
        }
        true
    }

    fn discard(&mut self, description: Description, shared: &mut Shared) {
        self.rows.account(description.cargo(), Outcome::WrittenOff);
        if let Description::Repair { bytes, .. } = description {
            shared.pool.give(bytes);
        }
    }
}

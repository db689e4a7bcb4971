//! Puts each flow's packets back in order, holding none for longer than its sender allows.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use crate::types::{Pool, Time, first_number};
use crate::wire::frame::Order;

/// Places kept for packets, in all flows together: a second of 170 Mbit/s, and about 24 MB.
const MAX_PLACES: usize = 16_384;
/// A flow keeps room for this many, so that ordinary holds allocate nothing.
const SPARE_PLACES: usize = 512;

#[derive(Default)]
pub(super) struct Reorder {
    flows: Vec<Flow>,
    /// When each held packet is due, with its flow and number. Delivered ones are skipped.
    deadlines: BinaryHeap<Reverse<(Time, u16, u32)>>,
    places: usize,
    /// Gaps given up early for want of room.
    pub overflows: u64,
}

#[derive(Default)]
struct Flow {
    next: u32,
    /// A place for each number from `next` to the highest held.
    held: VecDeque<Option<Vec<u8>>>,
}

impl Reorder {
    pub fn accept(
        &mut self,
        now: Time,
        order: Order,
        packet: &[u8],
        pool: &mut Pool,
        deliver: &mut impl FnMut(&[u8]),
    ) {
        let index = usize::from(order.flow);
        if self.flows.len() <= index {
            let next = first_number(Order::MODULUS.ilog2()) as u32;
            self.flows.resize_with(index + 1, || Flow { next, ..Flow::default() });
        }
        let flow = &mut self.flows[index];
        let Some(ahead) = flow.distance_to(order.number) else {
            // The flow has moved past it, so it is delivered out of order.
            return deliver(packet);
        };
        self.places -= flow.held.len();
        if ahead == 0 || self.places + ahead >= MAX_PLACES {
            self.overflows += u64::from(ahead > 0);
            flow.advance(ahead, pool, deliver);
            deliver(packet);
            flow.advance(1, pool, deliver);
            flow.release_ready(pool, deliver);
        } else {
            flow.held.resize_with(flow.held.len().max(ahead + 1), || None);
            flow.held[ahead] = Some(pool.copy(packet));
            self.deadlines.push(Reverse((now + order.hold, order.flow, order.number)));
        }
        self.places += flow.held.len();
    }

    /// Gives up on the gaps before packets that are due, and returns when the next one is.
    pub fn release_overdue(
        &mut self,
        now: Time,
        pool: &mut Pool,
        deliver: &mut impl FnMut(&[u8]),
    ) -> Time {
        while let Some(&Reverse((due, flow, number))) = self.deadlines.peek() {
            let flow = &mut self.flows[usize::from(flow)];
            if let Some(ahead) = flow.distance_to(number) {
                if now < due && self.deadlines.len() < 4 * MAX_PLACES {
                    return due;
                }
                self.overflows += u64::from(now < due);
                self.places -= flow.held.len();
                flow.advance(ahead, pool, deliver);
                flow.release_ready(pool, deliver);
                self.places += flow.held.len();
            }
            self.deadlines.pop();
        }
        Time::NEVER
    }
}

impl Flow {
    /// `None` for a number that has been passed.
    fn distance_to(&self, number: u32) -> Option<usize> {
        let ahead = number.wrapping_sub(self.next) % Order::MODULUS;
        (ahead < Order::MODULUS / 2).then_some(ahead as usize)
    }

    /// Passes `count` numbers, delivering those that are held.
    fn advance(&mut self, count: usize, pool: &mut Pool, deliver: &mut impl FnMut(&[u8])) {
        for packet in self.held.drain(..count.min(self.held.len())).flatten() {
            deliver(&packet);
            pool.give(packet);
        }
        self.next = (self.next + count as u32) % Order::MODULUS;
    }

    fn release_ready(&mut self, pool: &mut Pool, deliver: &mut impl FnMut(&[u8])) {
        let ready = self.held.iter().take_while(|place| place.is_some()).count();
        self.advance(ready, pool, deliver);
        if self.held.capacity() > SPARE_PLACES.max(4 * self.held.len()) {
            self.held.shrink_to(SPARE_PLACES);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    const HOLD: Duration = Duration::from_millis(80);

    fn accept(reorder: &mut Reorder, flow: u16, number: u32) -> Vec<u8> {
        let (mut out, order) =
            (Vec::new(), Order { flow, number: number % Order::MODULUS, hold: HOLD });
        reorder.accept(Time::ZERO, order, &[number as u8], &mut Pool::default(), &mut |packet| {
            out.push(packet[0])
        });
        out
    }

    proptest! {
        #[test]
        fn any_shuffle_comes_out_in_order_across_the_wrap(steps in Just((0..100).collect::<Vec<u32>>()).prop_shuffle()) {
            let first = Order::MODULUS - 50;
            let mut reorder = Reorder { flows: vec![Flow { next: first, ..Flow::default() }], ..Reorder::default() };
            let out: Vec<u8> = steps.into_iter().flat_map(|step| accept(&mut reorder, 0, first + step)).collect();
            prop_assert!(out.into_iter().eq((first..first + 100).map(|number| number as u8)));
            prop_assert_eq!(reorder.places, 0);
        }
    }

    #[test]
    fn a_gap_stalls_its_own_flow_only_and_for_the_hold_only() {
        let (mut reorder, mut out) = (Reorder::default(), Vec::new());
        assert_eq!((accept(&mut reorder, 0, 1), accept(&mut reorder, 1, 0)), (vec![], vec![0]));
        let mut release = |now| {
            reorder.release_overdue(now, &mut Pool::default(), &mut |packet| out.push(packet[0]))
        };
        assert_eq!(release(Time::ZERO + HOLD / 2), Time::ZERO + HOLD);
        assert_eq!(release(Time::ZERO + HOLD), Time::NEVER);
        assert_eq!((out, accept(&mut reorder, 0, 0)), (vec![1], vec![0]));
    }

    #[test]
    fn a_long_hold_does_not_delay_a_shorter_one_that_began_later() {
        let (mut reorder, mut pool, mut out) = (Reorder::default(), Pool::default(), Vec::new());
        for (flow, hold) in [(0, 10 * HOLD), (1, HOLD)] {
            let order = Order { flow, number: 1, hold };
            reorder.accept(Time::ZERO, order, &[flow as u8], &mut pool, &mut |_| panic!("a gap"));
        }
        let next = reorder.release_overdue(Time::ZERO + HOLD, &mut pool, &mut |it| out.push(it[0]));
        assert_eq!((out, next), (vec![1], Time::ZERO + 10 * HOLD));
    }

    #[test]
    fn a_packet_far_ahead_is_delivered_and_takes_no_memory() {
        let mut reorder = Reorder::default();
        assert_eq!(
            (accept(&mut reorder, 0, 2), accept(&mut reorder, 0, 0x10_0005)),
            (vec![], vec![2, 5])
        );
        assert_eq!(reorder.places, 0);
    }
}

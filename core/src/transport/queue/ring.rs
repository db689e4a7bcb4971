//! The order in which flows take turns: round robin among devices, and then among the flows of each.
//!
//! So a device behind a router gets the same share with one connection as another with a hundred.

use std::collections::VecDeque;

use crate::types::{NodeId, device_at};
use crate::wire::ip::FlowKey;

/// Which end of a peer's flows is a router that shares the tunnel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sharing {
    #[default]
    Neither,
    Source(NodeId),
    Destination(NodeId),
}

/// Flows by number, in the order in which they are to be served.
#[derive(Default)]
pub struct Ring {
    /// The flows of each device.
    flows: Vec<VecDeque<u16>>,
    /// The devices that have any.
    turns: VecDeque<usize>,
    len: usize,
}

impl Sharing {
    /// The device of a flow. All that are not of a device behind a router have number 0.
    pub fn device(self, flow: Option<&FlowKey>) -> usize {
        let device = match (self, flow) {
            (Self::Source(router), Some(it)) => {
                device_at(router, it.source, (it.ports >> 16) as u16)
            }
            (Self::Destination(router), Some(it)) => {
                device_at(router, it.destination, it.ports as u16)
            }
            _ => None,
        };
        device.map_or(0, |device| usize::from(device) + 1)
    }
}

impl Ring {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn front(&self) -> Option<u16> {
        self.flows[*self.turns.front()?].front().copied()
    }

    /// Takes the next flow out, and passes the turn to the next device.
    pub fn pop_front(&mut self) -> Option<u16> {
        let device = self.turns.pop_front()?;
        let number = self.flows[device].pop_front();
        if !self.flows[device].is_empty() {
            self.turns.push_back(device);
        }
        self.len -= 1;
        number
    }

    /// Makes a flow the next of all.
    pub fn push_front(&mut self, number: u16, device: usize) {
        if let Some(place) = self.turns.iter().rposition(|&it| it == device) {
            self.turns.remove(place);
        }
        self.turns.push_front(device);
        self.grow(device).push_front(number);
    }

    /// Makes a flow the last of its device.
    pub fn push_back(&mut self, number: u16, device: usize) {
        let flows = self.grow(device);
        flows.push_back(number);
        if flows.len() == 1 {
            self.turns.push_back(device);
        }
    }

    fn grow(&mut self, device: usize) -> &mut VecDeque<u16> {
        if self.flows.len() <= device {
            self.flows.resize_with(device + 1, VecDeque::new);
        }
        self.len += 1;
        &mut self.flows[device]
    }
}

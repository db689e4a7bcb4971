//! Sends unconfirmed interactive rows again, spread in time so that one burst cannot take them all.

use std::collections::VecDeque;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::backlog::Backlog;
use super::plan::{DEADLINE, LEAST_LOSS, Plan};
use super::rows::Rows;
use crate::coding::{Block, MAX_ROWS};
use crate::transport::paths::Paths;
use crate::transport::payload::RowId;
use crate::types::Time;

#[derive(Default)]
pub struct Repeater {
    /// The earliest first.
    repeats: VecDeque<Repeat>,
}

/// A block to look at again.
struct Repeat {
    at: Time,
    every: Duration,
    /// After this, nothing sent would be in time.
    until: Time,
    stream: usize,
    block: Block,
}

impl Repeater {
    /// Takes a block that was `opened` earlier and has just closed.
    pub fn watch(
        &mut self,
        now: Time,
        opened: Time,
        (stream, block): (usize, Block),
        plan: &Plan,
        paths: &Paths,
    ) {
        let Some(best) = paths.ranking().usable.first().map(|&lane| &paths[lane]) else { return };
        let (slack, span) = (DEADLINE.saturating_sub(best.transit), plan.interactive.1);
        let Some(every) = slack.checked_div(best.path.profile().repeats) else { return };
        let (until, mut at) = (opened + slack, now + best.path.delay().timeout());
        // Where confirmation would come too late and losses come in bursts, repeat without it.
        if at > until && best.path.loss().burst > span && best.path.loss().total() > LEAST_LOSS {
            at = now + (until - now) * 3 / 4;
        }
        self.schedule(Repeat { at, every: every.max(span), until, stream, block });
    }

    /// Assigns copies of the rows that are due to the two best paths.
    pub fn poll(&mut self, now: Time, paths: &Paths, rows: &mut Rows, backlog: &mut Backlog) {
        while let Some(repeat) = self.repeats.front() {
            let missing: ArrayVec<RowId, MAX_ROWS> =
                rows.missing(repeat.stream, repeat.block.clone()).collect();
            if !missing.is_empty() && now < repeat.at {
                return;
            }
            let is_useful = |repeat: &Repeat| !missing.is_empty() && now <= repeat.until;
            let Some(repeat) = self.repeats.pop_front().filter(is_useful) else { continue };
            let expires = (now + repeat.every).min(repeat.until);
            for lane in paths.best_two() {
                backlog.assigned[lane].extend(missing.iter().map(|&id| (rows.copy(id), expires)));
            }
            self.schedule(Repeat { at: now + repeat.every, ..repeat });
        }
    }

    pub fn deadline(&self) -> Time {
        self.repeats.front().map_or(Time::NEVER, |repeat| repeat.at)
    }

    fn schedule(&mut self, repeat: Repeat) {
        if repeat.at <= repeat.until {
            let place = self.repeats.partition_point(|other| other.at <= repeat.at);
            self.repeats.insert(place, repeat);
        }
    }
}

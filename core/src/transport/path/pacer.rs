//! Spreads a path's datagrams in time, and notices when the sender has too little to fill it.

use std::time::Duration;

use crate::types::{Rate, Time};

/// The pacer makes up for a timer that fires this late, and no later, which bounds its bursts.
const CATCH_UP: Duration = Duration::from_millis(3);
/// How far urgent frames may run ahead of the pacer. Bulk then waits for that much longer.
const ADVANCE: Duration = Duration::from_millis(10);
/// The most datagrams in one poll, which the node holds until it is over. At the sender's shortest
/// rest that is still over 10 Gbit/s.
const MAX_BURST: usize = 512;

#[derive(Debug, Default)]
pub struct Pacer {
    next_send: Time,
    /// When a datagram that wants feedback was last sent.
    pub last_sent: Time,
    /// The datagrams sent in this poll.
    burst: usize,
    /// The sender has said in this poll that it has nothing waiting for the path.
    drained: bool,
    /// The last poll ended with room to send and nothing to send.
    app_limited: bool,
    /// When a poll last ended otherwise.
    backlogged_at: Time,
    /// The path has lost sending time for want of data since the last datagram that was recorded.
    after_idle: bool,
}

impl Pacer {
    /// When the next frame may leave, if the window allows.
    pub fn ready_at(&self, urgent: bool) -> Time {
        if urgent {
            Time::ZERO + self.next_send.elapsed().saturating_sub(ADVANCE)
        } else {
            self.next_send
        }
    }

    /// When the next poll may go on, if this one has sent all that it may.
    pub fn burst_ends_at(&self) -> Option<Time> {
        (self.burst >= MAX_BURST).then(|| self.last_sent + Duration::from_micros(1))
    }

    /// The datagrams that have been sent in this poll.
    pub fn burst(&self) -> usize {
        self.burst
    }

    /// Whether the sender has had more for the path than it would take, within the last `span`.
    pub fn is_backlogged(&self, now: Time, span: Duration) -> bool {
        !self.app_limited || now - self.backlogged_at < span
    }

    /// Delays the next frame by the time that `bytes` take at `rate`.
    pub fn charge(&mut self, now: Time, bytes: usize, rate: Rate) {
        if now - self.next_send > CATCH_UP {
            self.next_send = Time::ZERO + now.elapsed().saturating_sub(CATCH_UP);
            self.after_idle |= self.app_limited;
        }
        self.next_send += rate.time_for(bytes);
    }

    /// Rescales the remaining wait from one pacing rate to another.
    pub fn change_rate(&mut self, now: Time, old: Rate, new: Rate) {
        if new != old && self.next_send > now {
            self.next_send = now + new.time_for(old.bytes_in(self.next_send - now));
        }
    }

    pub fn note_sent(&mut self, now: Time) {
        self.last_sent = now;
        self.burst += 1;
    }

    pub fn note_drained(&mut self) {
        self.drained = true;
    }

    /// Whether the path has been left idle since this was last asked.
    pub fn take_after_idle(&mut self) -> bool {
        std::mem::take(&mut self.after_idle)
    }

    /// Ends a poll, after which the path would take bulk at `ready`.
    pub fn end_poll(&mut self, now: Time, ready: Time) {
        let drained = std::mem::take(&mut self.drained);
        self.burst = 0;
        self.app_limited = ready <= now || drained && ready != Time::NEVER;
        if !self.app_limited {
            self.backlogged_at = now;
        }
    }
}

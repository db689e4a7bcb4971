//! The node's clock, which keeps counting while the machine sleeps.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{ClockId, clock_gettime};
use tresse_core::types::Time;

use crate::host::readable::Readable;

/// Under load the deadline moves a little with each batch, and an early wake-up costs less than
/// setting the timer each time. A move longer than this means that the node is idle, when wake-ups
/// matter.
const WORTH_POSTPONING: Duration = Duration::from_millis(20);

/// A clock with a timer. Tokio's own timers would round each deadline up by a millisecond or two.
pub struct Clock {
    start: Duration,
    timer: Readable<TimerFd>,
    alarm: Time,
}

impl Clock {
    /// A runtime for one thread, with what this clock and sockets need and no more.
    pub fn runtime() -> io::Result<tokio::runtime::Runtime> {
        tokio::runtime::Builder::new_current_thread().enable_io().build()
    }

    /// Starts a clock at `Time::ZERO`, in the current runtime.
    pub fn start() -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = Readable::new(TimerFd::new(timerfd::ClockId::CLOCK_BOOTTIME, flags)?)?;
        Ok(Self { start: since_boot(), timer, alarm: Time::NEVER })
    }

    /// The time now.
    pub fn now(&self) -> Time {
        Time::ZERO + since_boot().saturating_sub(self.start)
    }

    /// Makes the timer fire at `deadline` or before.
    pub fn wake_by(&mut self, deadline: Time) -> io::Result<()> {
        if deadline == Time::NEVER
            || (self.alarm..self.alarm + WORTH_POSTPONING).contains(&deadline)
        {
            return Ok(());
        }
        self.alarm = deadline;
        let moment = Expiration::OneShot((self.start + deadline.elapsed()).into());
        Ok(self.timer.source().set(moment, TimerSetTimeFlags::TFD_TIMER_ABSTIME)?)
    }

    /// Ready once each time that the timer fires.
    pub fn poll_alarm(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // Setting the timer resets its count, so there is no need to read it.
        ready!(self.timer.watch().poll_read_ready(cx))?.clear_ready();
        self.alarm = Time::NEVER;
        Poll::Ready(Ok(()))
    }
}

fn since_boot() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had this clock since 2.6.39").into()
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn the_alarm_rings_for_each_deadline_even_a_past_one() {
        let mut clock = Clock::start().unwrap();
        for deadline in [2, 4, 0].map(|millis| Time::ZERO + Duration::from_millis(millis)) {
            clock.wake_by(Time::ZERO + Duration::from_secs(3600)).unwrap();
            clock.wake_by(deadline).unwrap();
            poll_fn(|cx| clock.poll_alarm(cx)).await.unwrap();
            assert!(clock.now() >= deadline);
        }
    }
}

//! A link between two taps: a thread that moves frames through the emulator on the real clock.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::prctl::set_timerslack;
use tresse_core::types::Time;
use tresse_sim::emulator::{LinkModel, Pipe};

use super::task::lock;
use crate::host::namespace::Tap;

/// Two addresses and a type. Rates and byte counts leave it out.
const ETHERNET_HEADER: usize = 14;

/// The largest frame that a tap can give, whatever its MTU is raised to.
const LARGEST_FRAME: usize = ETHERNET_HEADER + 65_535;

/// Frames read from one tap before the clock is looked at again, so a flood delays no delivery.
const BATCH: usize = 64;

/// A handle on an emulated link.
#[derive(Clone, Debug)]
pub struct Link {
    pipes: Arc<Mutex<Pipes>>,
    worker: Arc<Worker>,
}

/// One of the two directions of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From its first end to its second; on an uplink, towards the Internet.
    Forward,
    /// The other way.
    Back,
}

impl Link {
    /// Changes both directions.
    pub fn change(&self, change: impl Fn(&mut LinkModel)) {
        self.change_one_way(Direction::Forward, &change);
        self.change_one_way(Direction::Back, &change);
    }

    /// Changes one direction.
    pub fn change_one_way(&self, direction: Direction, change: impl FnOnce(&mut LinkModel)) {
        let mut pipes = lock(&self.pipes);
        let now = pipes.now();
        let pipe = &mut pipes.ways[direction as usize];
        let mut model = pipe.model().clone();
        change(&mut model);
        pipe.set_model(now, model);
        self.worker.wake();
    }

    /// The IP bytes that were put on the link in one direction, whether or not they arrived.
    pub fn bytes(&self, direction: Direction) -> u64 {
        lock(&self.pipes).ways[direction as usize].offered_bytes()
    }

    /// The same for both directions together.
    pub fn total_bytes(&self) -> u64 {
        self.bytes(Direction::Forward) + self.bytes(Direction::Back)
    }

    /// Removes both interfaces, as when a modem is pulled out.
    pub fn unplug(&self) {
        self.worker.stop();
    }

    pub(super) fn start(taps: [Tap; 2], model: LinkModel, seed: u64) -> io::Result<Self> {
        let pipes = Arc::new(Mutex::new(Pipes::new([model.clone(), model], seed)));
        let (waker, wake_ups) = UnixStream::pair()?;
        waker.set_nonblocking(true)?;
        let shared = Arc::clone(&pipes);
        let thread = thread::Builder::new().name("link".into()).spawn(move || {
            if let Err(error) = carry(&taps, &shared, &wake_ups) {
                tracing::warn!("a link of the lab has stopped: {error}");
            }
        })?;
        Ok(Self { pipes, worker: Arc::new(Worker { waker, thread: Mutex::new(Some(thread)) }) })
    }

    /// Empties the link, and starts its counts, its trace and its random losses afresh, so that
    /// runs meet the same conditions however long they took to get ready.
    pub(super) fn rewind(&self) {
        let mut pipes = lock(&self.pipes);
        *pipes = Pipes::new(pipes.ways.each_ref().map(|pipe| pipe.model().clone()), pipes.seed);
    }
}

#[derive(Debug)]
struct Pipes {
    /// Indexed by [`Direction`], and so by the tap that feeds each.
    ways: [Pipe<Vec<u8>>; 2],
    epoch: Instant,
    seed: u64,
}

impl Pipes {
    fn new(models: [LinkModel; 2], seed: u64) -> Self {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let ways = models.map(|model| Pipe::new(model, seeds.u64(..)));
        Self { ways, epoch: Instant::now(), seed }
    }

    fn now(&self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }
}

#[derive(Debug)]
struct Worker {
    /// A byte makes the thread look at the pipes again, and closing makes it end.
    waker: UnixStream,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Worker {
    fn wake(&self) {
        // This fails only if the thread is already due to wake, or has ended.
        let _ = (&self.waker).write(&[0]);
    }

    fn stop(&self) {
        let _ = self.waker.shutdown(std::net::Shutdown::Both);
        if let Some(thread) = lock(&self.thread).take() {
            let _ = thread.join();
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Runs until the waker is closed or an interface is deleted.
fn carry(taps: &[Tap; 2], pipes: &Mutex<Pipes>, mut wake_ups: &UnixStream) -> io::Result<()> {
    // The default of 50 µs would add to every delay.
    set_timerslack(1)?;
    let mut buffer = vec![0; LARGEST_FRAME];
    let mut timeout = None;
    loop {
        let mut watched = [taps[0].as_fd(), taps[1].as_fd(), wake_ups.as_fd()]
            .map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN));
        match ppoll(&mut watched, timeout, None) {
            Ok(_) | Err(nix::errno::Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let ready = watched.map(|descriptor| descriptor.any().unwrap_or(true));
        if ready[2] && wake_ups.read(&mut buffer)? == 0 {
            return Ok(());
        }

        let mut pipes = lock(pipes);
        for way in 0..2 {
            let (from, to) = (&taps[way], &taps[1 - way]);
            let now = pipes.now();
            for _ in 0..if ready[way] { BATCH } else { 0 } {
                let frame = match from.recv(&mut buffer) {
                    Ok(length) => &buffer[..length],
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                };
                if resolves_addresses(frame) {
                    deliver(to, frame);
                } else {
                    let ip_bytes = frame.len().saturating_sub(ETHERNET_HEADER);
                    pipes.ways[way].send(now, ip_bytes, frame.to_vec());
                }
            }
            while let Some(frame) = pipes.ways[way].receive(now) {
                deliver(to, &frame);
            }
        }
        let deadline = pipes.ways[0].deadline().min(pipes.ways[1].deadline());
        timeout = (deadline != Time::NEVER).then(|| (deadline - pipes.now()).into());
    }
}

fn deliver(tap: &Tap, frame: &[u8]) {
    // An interface that is down refuses the frame, which is then lost as on a real wire.
    let _ = tap.send(frame);
}

/// ARP and IPv6 neighbour discovery skip the emulator. The kernel retries them once a second, so
/// losing one would add an outage that the lab's file does not describe.
fn resolves_addresses(frame: &[u8]) -> bool {
    const NEXT_HEADER: usize = ETHERNET_HEADER + 6;
    const ICMP_TYPE: usize = ETHERNET_HEADER + 40;
    match frame.get(ETHERNET_HEADER - 2..ETHERNET_HEADER) {
        Some([0x08, 0x06]) => true,
        Some([0x86, 0xdd]) => {
            matches!((frame.get(NEXT_HEADER), frame.get(ICMP_TYPE)), (Some(58), Some(135 | 136)))
        }
        _ => false,
    }
}

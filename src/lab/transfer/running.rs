//! A transfer between the sockets of two hosts.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;
use socket2::{SockAddr, Socket, Type};
use tresse_core::types::Rate;

use super::Transfer;
use crate::lab::Host;
use crate::lab::task::{POLL, Stop, Task, lock};

/// The stream repeats after this many bytes. It is a prime, so no size of packet or buffer lines
/// up with it, and bytes out of place do not pass for right ones.
const PERIOD: usize = 1_048_573;

static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; PERIOD];
    fastrand::Rng::with_seed(0).fill(&mut bytes);
    bytes
});

/// A transfer in progress. Dropping it ends it.
#[derive(Debug)]
pub struct RunningTransfer {
    report: Arc<Mutex<TransferReport>>,
    task: Task,
}

/// How a transfer went, as its receiver saw it.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct TransferReport {
    /// All the bytes that arrived.
    pub bytes: u64,
    /// The rate at which they arrived after the warm-up.
    pub goodput_mbit: f64,
    /// Whether something arrived, and every byte was the right one.
    pub intact: bool,
    /// Why the connection failed, if it did.
    pub error: Option<String>,
}

impl Transfer {
    /// Connects from `client` to `server`, which has `address`, and starts sending.
    pub fn start(&self, client: &Host, server: &Host, address: IpAddr) -> Result<RunningTransfer> {
        self.check()?;
        let listener = server.socket(Type::STREAM, address, None)?;
        let caller = client.socket(Type::STREAM, address, self.interface.as_deref())?;
        for socket in [&listener, &caller] {
            socket.set_tcp_congestion(self.congestion.as_bytes()).with_context(|| {
                let name = &self.congestion;
                format!("cannot use the congestion control \"{name}\"; try `modprobe tcp_{name}`")
            })?;
            // Reset on closing, so that what is still buffered does not load the links after.
            socket.set_linger(Some(Duration::ZERO))?;
            socket.set_read_timeout(Some(POLL))?;
            socket.set_write_timeout(Some(POLL))?;
        }
        listener.listen(1)?;
        let port = listener.local_addr()?.as_socket().map_or(0, |local| local.port());
        let target = SocketAddr::new(address, port).into();

        let report = Arc::new(Mutex::default());
        let job = Job { transfer: self.clone(), start: Instant::now(), report: report.clone() };
        let task = Task::start("transfer", move |stop| {
            if let Err(error) = job.run(caller, &listener, &target, &stop) {
                lock(&job.report).error = Some(error.to_string());
            }
        })?;
        Ok(RunningTransfer { report, task })
    }
}

impl RunningTransfer {
    /// The figures so far.
    pub fn progress(&self) -> TransferReport {
        lock(&self.report).clone()
    }

    /// Waits for the transfer to end.
    pub fn finish(mut self) -> TransferReport {
        self.task.wait();
        self.progress()
    }
}

struct Job {
    transfer: Transfer,
    start: Instant,
    report: Arc<Mutex<TransferReport>>,
}

impl Job {
    fn run(&self, caller: Socket, listener: &Socket, to: &SockAddr, stop: &Stop) -> io::Result<()> {
        self.retry(stop, || match caller.connect(to) {
            Err(error) if error.raw_os_error() == Some(libc::EISCONN) => Ok(()),
            other => other,
        })?;
        let (callee, _) = self.retry(stop, || listener.accept())?;
        let (mut source, mut sink) =
            if self.transfer.download { (callee, caller) } else { (caller, callee) };

        let total = self.transfer.bytes.unwrap_or(u64::MAX);
        let _sender = Task::start("transfer", move |stop| {
            let mut sent = 0;
            while !stop.is_asked() {
                let piece = expected(sent, total - sent);
                match source.write(piece) {
                    Ok(0) => std::thread::park(),
                    Ok(length) => sent += length as u64,
                    Err(error) if is_transient(&error) => {}
                    // Closing the socket makes the receiver report it.
                    Err(_) => return,
                }
            }
        })?;

        let mut buffer = vec![0; 1 << 17];
        let (mut received, mut measured, mut right) = (0, 0, true);
        while received < total && self.goes_on(stop) {
            let length = match sink.read(&mut buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(length) => length,
                Err(error) if is_transient(&error) => 0,
                Err(error) => return Err(error),
            };
            right &= is_right(received, &buffer[..length]);
            received += length as u64;
            let span = self.start.elapsed().saturating_sub(self.transfer.warm_up);
            measured += if span.is_zero() { 0 } else { length };
            *lock(&self.report) = TransferReport {
                bytes: received,
                goodput_mbit: Rate::of(measured, span).mbit(),
                intact: right && received > 0,
                error: None,
            };
        }
        Ok(())
    }

    fn goes_on(&self, stop: &Stop) -> bool {
        !stop.is_asked() && self.start.elapsed() < self.transfer.length
    }

    fn retry<T>(&self, stop: &Stop, mut step: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        while self.goes_on(stop) {
            match step() {
                Err(error) if is_transient(&error) => {}
                other => return other,
            }
        }
        Err(io::Error::new(io::ErrorKind::TimedOut, "the connection was never made"))
    }
}

/// Whether a call merely ran into its socket's short timeout.
fn is_transient(error: &io::Error) -> bool {
    let codes = [libc::EAGAIN, libc::EINTR, libc::EINPROGRESS, libc::EALREADY];
    error.raw_os_error().is_some_and(|code| codes.contains(&code))
}

/// Up to `most` bytes of the stream, from `position` on.
fn expected(position: u64, most: u64) -> &'static [u8] {
    let rest = &PATTERN[(position % PERIOD as u64) as usize..];
    &rest[..most.min(rest.len() as u64) as usize]
}

fn is_right(mut position: u64, mut bytes: &[u8]) -> bool {
    while !bytes.is_empty() {
        let piece = expected(position, bytes.len() as u64);
        let Some(rest) = bytes.strip_prefix(piece) else { return false };
        (position, bytes) = (position + piece.len() as u64, rest);
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_or_misplaced_byte_is_noticed_even_where_the_pattern_repeats() {
        let position = 3 * PERIOD as u64 - 10;
        let mut bytes = [expected(position, 30), expected(position + 10, 20)].concat();
        assert_eq!(bytes.len(), 30);
        assert!(is_right(position, &bytes));
        assert!(!is_right(position + 1, &bytes));
        bytes[29] ^= 1;
        assert!(!is_right(position, &bytes));
    }
}

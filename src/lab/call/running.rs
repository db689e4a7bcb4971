//! A call between the sockets of two hosts.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::Type;

use super::{Call, CallReport, Record, packet};
use crate::lab::Host;
use crate::lab::task::{POLL, Task, lock};

/// How long after the last packet's deadline stragglers are still counted, as late and not lost.
const LINGER: Duration = Duration::from_secs(1);

/// A call in progress. Dropping it hangs up.
#[derive(Debug)]
pub struct RunningCall {
    record: Arc<Mutex<Record>>,
    deadline: Duration,
    sender: Task,
    receiver: Task,
}

impl Call {
    /// Starts sending from one host to another, which has `address`.
    pub fn start(&self, from: &Host, to: &Host, address: IpAddr) -> Result<RunningCall> {
        self.check()?;
        let ear = to.socket(Type::DGRAM, address, None)?;
        // So that a receiver that waits for a core is not counted as loss. The kernel caps it.
        ear.set_recv_buffer_size(4 << 20)?;
        ear.set_read_timeout(Some(POLL))?;
        let mouth = from.socket(Type::DGRAM, address, self.interface.as_deref())?;
        match address {
            IpAddr::V4(_) => mouth.set_tos_v4(u32::from(self.dscp) << 2)?,
            IpAddr::V6(_) => mouth.set_tclass_v6(u32::from(self.dscp) << 2)?,
        }
        mouth.set_nonblocking(true)?;
        let (ear, mouth) = (UdpSocket::from(ear), UdpSocket::from(mouth));
        let target = SocketAddr::new(address, ear.local_addr()?.port());

        let record = Arc::new(Mutex::new(Record::default()));
        let Self { size, length, deadline, .. } = *self;
        let count = self.packets() as u32;
        let call = self.clone();
        let start = Instant::now();
        let shared = Arc::clone(&record);
        let receiver = Task::start("call", move |stop| {
            let mut buffer = vec![0; size + 1];
            while !stop.is_asked() && start.elapsed() < length + deadline + LINGER {
                if let Ok(received) = ear.recv(&mut buffer) {
                    let now = start.elapsed();
                    let mut record = lock(&shared);
                    record.arrive(now, &buffer[..received], size);
                }
            }
        })?;
        let shared = Arc::clone(&record);
        let sender = Task::start("call", move |stop| {
            for number in 0..count {
                if !stop.sleep_until(start + call.time_of(number as usize)) {
                    return;
                }
                let packet = packet(number, size);
                lock(&shared).send(start.elapsed());
                // With no route or no buffer the packet is lost, and is counted so.
                let _ = mouth.send_to(&packet, target);
            }
        })?;
        Ok(RunningCall { record, deadline, sender, receiver })
    }
}

impl RunningCall {
    /// The figures so far, over the packets whose deadline has passed.
    pub fn progress(&self) -> CallReport {
        let record = lock(&self.record);
        let latest = record.packets.last().map_or(Duration::ZERO, |packet| packet.sent);
        record.report_at(latest, self.deadline)
    }

    /// Waits for the call to end.
    pub fn finish(mut self) -> CallReport {
        self.sender.wait();
        self.receiver.wait();
        let record = lock(&self.record);
        record.report_at(Duration::MAX, self.deadline)
    }
}

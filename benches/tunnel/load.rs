//! The traffic: ordinary sockets, used for a bounded time.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use socket2::{SockRef, Type};
use tokio::io::AsyncWriteExt;
use tresse::lab::Host;

use crate::table::median;
use crate::tunnels::Tunnel;
use crate::usage;

const WARM_UP: Duration = Duration::from_secs(1);
const MEASURED: Duration = Duration::from_secs(2);
/// The size of each write and read, which is iperf3's.
const CHUNK: usize = 128 << 10;
const PINGS: usize = 101;
/// Long enough for every thread to fall asleep.
const PING_GAP: Duration = Duration::from_millis(20);
/// How long a socket waits before its thread looks at the clock again.
const TIMEOUT: Duration = Duration::from_millis(500);

/// What happened in the measured part of a transfer.
pub struct Streams {
    /// As the receiving applications read them.
    pub bytes: f64,
    /// TCP segments as the sender's kernel sent them, or datagrams as they arrived.
    pub packets: f64,
    pub seconds: f64,
    /// The seconds that each daemon used.
    pub cpu: Vec<f64>,
}

impl Streams {
    pub fn gbit(&self) -> f64 {
        self.bytes * 8e-9 / self.seconds
    }
}

/// Keeps `flows` CUBIC connections to each receiver full.
pub fn streams(tunnel: &Tunnel, flows: usize) -> Result<Streams> {
    static ZEROS: [u8; CHUNK] = [0; CHUNK];
    let (mut sources, mut sinks) = (Vec::new(), Vec::new());
    for (host, address) in &tunnel.receivers {
        let listener = host.enter(|| TcpListener::bind((*address, 0)))?;
        for _ in 0..flows {
            let source = tunnel.sender.socket(Type::STREAM, *address, None)?;
            // Before connecting: a socket that began with BBR keeps its pacing timer.
            source.set_tcp_congestion(b"cubic")?;
            // Reset on closing, so that what is still buffered does not load the next turn.
            source.set_linger(Some(Duration::ZERO))?;
            source.connect(&listener.local_addr()?.into())?;
            sources.push(source.into());
            sinks.push(listener.accept()?.0);
        }
    }
    let received = Arc::new(AtomicU64::new(0));
    let _writers = Tasks::start(sources, |mut source| async move {
        while source.write_all(&ZEROS).await.is_ok() {}
    })?;
    let _readers = Tasks::start(sinks, |sink| drain(sink, received.clone()))?;
    observe(tunnel, || {
        Ok((segments_sent(&tunnel.sender)?, received.load(Ordering::Relaxed) as f64))
    })
}

/// Sends each receiver a video stream of 2 Mbit/s, a frame at a time.
pub fn videos(tunnel: &Tunnel) -> Result<Streams> {
    const FRAME: (Duration, usize) = (Duration::from_millis(40), 8);
    const PACKET: [u8; 1_250] = [0; _];
    let pairs = (0..tunnel.receivers.len()).map(|index| udp_pair(tunnel, index));
    let pairs = pairs.collect::<Result<Vec<_>>>()?;
    let (start, arrived) = (Instant::now(), AtomicU64::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            let (mut due, gap) = (Duration::ZERO, FRAME.0 / pairs.len() as u32);
            for (source, sink) in pairs.iter().cycle() {
                if due > WARM_UP + MEASURED + TIMEOUT {
                    break;
                }
                thread::sleep(due.saturating_sub(start.elapsed()));
                due += gap;
                while sink.set_nonblocking(true).and_then(|()| sink.recv(&mut [0])).is_ok() {
                    arrived.fetch_add(1, Ordering::Relaxed);
                }
                (0..FRAME.1).for_each(|_| _ = source.send(&PACKET));
            }
        });
        observe(tunnel, || {
            let packets = arrived.load(Ordering::Relaxed) as f64;
            Ok((packets, packets * PACKET.len() as f64))
        })
    })
}

/// Sends 64-byte datagrams as fast as one thread can, and returns how many arrive in a second.
pub fn flood(tunnel: &Tunnel) -> Result<f64> {
    let (source, sink) = udp_pair(tunnel, 0)?;
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            while start.elapsed() < WARM_UP + MEASURED {
                // A full queue refuses some, which is part of what is measured.
                let _ = source.send(&[0; 64]);
            }
        });
        let mut arrived = 0;
        while sink.recv(&mut [0; 64]).is_ok() {
            arrived += u32::from((WARM_UP..WARM_UP + MEASURED).contains(&start.elapsed()));
        }
        Ok(f64::from(arrived) / MEASURED.as_secs_f64())
    })
}

/// The median seconds that a datagram takes there and back.
pub fn round_trip(tunnel: &Tunnel) -> Result<f64> {
    let (near, far) = udp_pair(tunnel, 0)?;
    let mut samples = Vec::new();
    for _ in 0..PINGS {
        thread::sleep(PING_GAP);
        let start = Instant::now();
        for (from, to) in [(&near, &far), (&far, &near)] {
            from.send(&[0; 56])?;
            to.recv(&mut [0; 56]).context("a ping was lost")?;
        }
        samples.push(start.elapsed().as_secs_f64());
    }
    Ok(median(samples))
}

/// Waits out the warm-up and the measured part. `totals` gives the packets and the bytes so far.
fn observe(tunnel: &Tunnel, totals: impl Fn() -> Result<(f64, f64)>) -> Result<Streams> {
    let start = Instant::now();
    let reading = |after| -> Result<Streams> {
        thread::sleep(after);
        let ((packets, bytes), seconds) = (totals()?, start.elapsed().as_secs_f64());
        let cpu = tunnel.daemons.iter().map(usage::cpu_seconds).collect::<Result<_>>()?;
        Ok(Streams { bytes, packets, seconds, cpu })
    };
    let (before, after) = (reading(WARM_UP)?, reading(MEASURED)?);
    Ok(Streams {
        bytes: after.bytes - before.bytes,
        packets: after.packets - before.packets,
        seconds: after.seconds - before.seconds,
        cpu: after.cpu.iter().zip(before.cpu).map(|(after, before)| after - before).collect(),
    })
}

/// A thread that runs a task for each connection, until this is dropped.
struct Tasks(Option<(tokio::sync::oneshot::Sender<()>, thread::JoinHandle<()>)>);

impl Tasks {
    fn start<F: Future<Output = ()> + Send + 'static>(
        streams: Vec<TcpStream>,
        task: impl Fn(tokio::net::TcpStream) -> F,
    ) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let entered = runtime.enter();
        for stream in streams {
            stream.set_nonblocking(true)?;
            runtime.spawn(task(tokio::net::TcpStream::from_std(stream)?));
        }
        drop(entered);
        let (stop, stopped) = tokio::sync::oneshot::channel();
        Ok(Self(Some((stop, thread::spawn(move || _ = runtime.block_on(stopped))))))
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            thread.join().expect("its tasks do not panic");
        }
    }
}

async fn drain(sink: tokio::net::TcpStream, received: Arc<AtomicU64>) {
    thread_local!(static BUFFER: std::cell::RefCell<Vec<u8>> = vec![0; CHUNK].into());
    while sink.readable().await.is_ok() {
        match BUFFER.with_borrow_mut(|buffer| sink.try_read(buffer)) {
            Ok(length @ 1..) => _ = received.fetch_add(length as u64, Ordering::Relaxed),
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
            _ => return,
        }
        tokio::task::coop::consume_budget().await;
    }
}

fn udp_pair(tunnel: &Tunnel, receiver: usize) -> Result<(UdpSocket, UdpSocket)> {
    let (receiver, address) = &tunnel.receivers[receiver];
    let far = receiver.enter(|| UdpSocket::bind((*address, 0)))?;
    let near = tunnel.sender.enter(|| UdpSocket::bind(SocketAddr::new(IpAddr::from([0; 4]), 0)))?;
    near.connect(far.local_addr()?)?;
    far.connect(near.local_addr()?)?;
    for socket in [&near, &far] {
        socket.set_read_timeout(Some(TIMEOUT))?;
        SockRef::from(socket).set_recv_buffer_size(4 << 20)?;
    }
    Ok((near, far))
}

fn segments_sent(host: &Host) -> Result<f64> {
    // A host has its own /proc, whose first process is in the host's network.
    let table = host.enter(|| fs::read_to_string("/proc/1/net/snmp"))?;
    let mut lines = table.lines().filter(|line| line.starts_with("Tcp:"));
    let (names, values) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
    let counts = names.split(' ').zip(values.split(' '));
    let sent = counts.filter(|(name, _)| ["OutSegs", "RetransSegs"].contains(name));
    sent.map(|(_, count)| Ok(count.parse::<f64>()?)).sum()
}

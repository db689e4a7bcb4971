//! DNS over UDP and over TCP, as a server and as a client.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, UdpSocket};
use tokio::time::{sleep, timeout};
use tresse_core::types::Limit;

use super::{Forwarder, message};
use crate::host;

/// The port of DNS.
pub const PORT: u16 = 53;

/// The most that any common resolver asks to be sent in one datagram.
const MAX_DATAGRAM: usize = 4096;
/// Each query in flight holds a socket. These limits keep both listeners within 1,024 descriptors.
const MAX_QUERIES: usize = 256;
const MAX_CONNECTIONS: usize = 32;
/// A client that has been silent for this long has no more questions.
const IDLE: Duration = Duration::from_secs(10);
/// After a failure to receive, which would otherwise repeat at once.
const PAUSE: Duration = Duration::from_millis(100);

/// A query is passed on as it came, so that a client can ask again over TCP for a long answer.
#[derive(Clone, Copy)]
pub enum Protocol {
    Udp,
    Tcp,
}

/// The sockets of one address.
pub struct Listener {
    udp: UdpSocket,
    tcp: TcpListener,
}

impl Listener {
    /// Binds both sockets.
    pub fn bind(address: Ipv4Addr) -> io::Result<Self> {
        let bind = |kind: Type| {
            let socket = Socket::new(Domain::IPV4, kind, None)?;
            socket.set_nonblocking(true)?;
            // Shares the port with a name server that listens on every address.
            socket.set_reuse_address(true)?;
            socket.bind(&SocketAddr::from((address, PORT)).into()).map(|()| socket)
        };
        let tcp = bind(Type::STREAM)?;
        tcp.listen(MAX_CONNECTIONS as i32)?;
        let udp = UdpSocket::from_std(bind(Type::DGRAM)?.into())?;
        Ok(Self { udp, tcp: TcpListener::from_std(tcp.into())? })
    }

    /// Answers from now on.
    pub fn serve(self, forwarder: &Arc<Forwarder>) {
        tokio::spawn(serve_udp(Arc::new(self.udp), forwarder.clone()));
        tokio::spawn(serve_tcp(self.tcp, forwarder.clone()));
    }
}

impl Protocol {
    /// Asks `server`, from a new socket and so from a port that is hard to guess.
    pub async fn ask(
        self,
        server: SocketAddr,
        around_exit: bool,
        query: &[u8],
    ) -> io::Result<Vec<u8>> {
        let response = match self {
            Self::Udp => {
                let socket = host::dns_socket(server, Type::DGRAM, around_exit)?;
                let socket = UdpSocket::from_std(socket.into())?;
                socket.connect(server).await?;
                socket.send(query).await?;
                let mut response = Vec::with_capacity(MAX_DATAGRAM);
                socket.recv_buf(&mut response).await?;
                response
            }
            Self::Tcp => {
                let socket = host::dns_socket(server, Type::STREAM, around_exit)?;
                let mut stream = TcpSocket::from_std_stream(socket.into()).connect(server).await?;
                write_message(&mut stream, query).await?;
                read_message(&mut stream).await?
            }
        };
        if message::answers(&response, query) {
            Ok(response)
        } else {
            Err(io::ErrorKind::InvalidData.into())
        }
    }
}

async fn serve_udp(socket: Arc<UdpSocket>, forwarder: Arc<Forwarder>) {
    let places = forwarder.tally.places(MAX_QUERIES, Limit::DnsQueries);
    loop {
        let place = places.take().await;
        let mut query = Vec::with_capacity(MAX_DATAGRAM);
        let client = match socket.recv_buf_from(&mut query).await {
            Ok((_, client)) if forwarder.serves(client.ip()) => client,
            Ok(_) => continue,
            Err(_) => {
                sleep(PAUSE).await;
                continue;
            }
        };
        let (socket, forwarder) = (socket.clone(), forwarder.clone());
        tokio::spawn(async move {
            if let Some(response) = forwarder.respond(client.ip(), Protocol::Udp, &query).await {
                socket.send_to(&response, client).await.ok();
            }
            drop(place);
        });
    }
}

async fn serve_tcp(listener: TcpListener, forwarder: Arc<Forwarder>) {
    let places = forwarder.tally.places(MAX_CONNECTIONS, Limit::DnsConnections);
    loop {
        let place = places.take().await;
        let (stream, client) = match listener.accept().await {
            Ok((stream, client)) if forwarder.serves(client.ip()) => (stream, client.ip()),
            Ok(_) => continue,
            Err(_) => {
                sleep(PAUSE).await;
                continue;
            }
        };
        let forwarder = forwarder.clone();
        tokio::spawn(async move {
            converse(stream, client, &forwarder).await.ok();
            drop(place);
        });
    }
}

async fn converse(mut stream: TcpStream, client: IpAddr, forwarder: &Forwarder) -> io::Result<()> {
    loop {
        let query = timeout(IDLE, read_message(&mut stream)).await??;
        let Some(response) = forwarder.respond(client, Protocol::Tcp, &query).await else {
            return Ok(());
        };
        timeout(IDLE, write_message(&mut stream, &response)).await??;
    }
}

async fn read_message(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

async fn write_message(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    stream.write_all(&[&(message.len() as u16).to_be_bytes(), message].concat()).await
}

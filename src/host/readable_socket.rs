//! Waiting for a socket to have something to read, on Windows, which has no descriptors to watch.

use std::io;
use std::marker::PhantomData;
use std::task::{Context, Poll};

use tokio::io::Interest;
use tokio::net::UdpSocket;

/// A socket that the current runtime watches, with the methods of its namesake on Unix.
pub struct Readable<T>(UdpSocket, PhantomData<T>);

impl Readable<std::net::UdpSocket> {
    /// Starts watching.
    pub fn new(socket: std::net::UdpSocket) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self(UdpSocket::from_std(socket)?, PhantomData))
    }

    /// What is being watched.
    pub fn source(&self) -> &UdpSocket {
        &self.0
    }

    /// Its readiness.
    pub fn watch(&self) -> Watch<'_> {
        Watch(&self.0)
    }
}

/// The readiness of a socket.
pub struct Watch<'a>(&'a UdpSocket);

impl Watch<'_> {
    /// Ready once something has arrived, and from then on until that is cleared.
    pub fn poll_read_ready(self, cx: &mut Context<'_>) -> Poll<io::Result<Self>> {
        self.0.poll_recv_ready(cx).map_ok(|()| self)
    }

    /// Notes that the socket is empty, which also has the system watch it again.
    pub fn clear_ready(&mut self) {
        self.0.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into())).ok();
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use super::*;

    #[tokio::test]
    async fn a_socket_is_ready_from_each_arrival_until_it_is_cleared() {
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        let (plain, socket) = (socket.try_clone().unwrap(), Readable::new(socket).unwrap());
        let is_ready = || poll_fn(|cx| Poll::Ready(socket.watch().poll_read_ready(cx).is_ready()));
        for _ in 0..2 {
            assert!(!is_ready().await);
            plain.send_to(b"!", socket.source().local_addr().unwrap()).unwrap();
            let mut watch = poll_fn(|cx| socket.watch().poll_read_ready(cx)).await.unwrap();
            assert!(plain.recv(&mut [0]).is_ok() && is_ready().await);
            watch.clear_ready();
        }
    }
}

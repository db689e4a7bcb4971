//! Sockets that go around the tunnel.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};

use anyhow::anyhow;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tresse_core::types::{MESH_GROUP_V4, MESH_GROUP_V6};

use super::policy::{DIRECT_DNS_PORTS, MARK};
use crate::host::{Device, Family};

/// About 10 ms at the fastest rate that one core carries, to outlast a scheduler's time slice.
const BUFFER_BYTES: i32 = 4 << 20;
/// Far more tries at a random port than the queries in flight can have taken.
const PORT_ATTEMPTS: usize = 16;

/// Opens the socket through which the node uses `device`.
pub fn listen(device: &Device, family: Family, port: u16, mesh: bool) -> anyhow::Result<UdpSocket> {
    open(device, family, port, mesh).map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::AddrInUse => {
                "the port is in use; stop the program that has it, or set `port` in tresse.toml"
                    .into()
            }
            _ => super::explain(&error),
        };
        anyhow!("cannot listen on UDP port {port} of {}: {advice}", device.name)
    })
}

/// A socket for asking a name server: directly if `around_exit`, though an exit takes the rest.
pub fn dns_socket(server: SocketAddr, kind: Type, around_exit: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(server), kind.nonblocking(), None)?;
    if !around_exit {
        return Ok(socket);
    }
    socket.set_mark(MARK)?;
    let any = Family::of(server.ip()).unspecified();
    let bind = || socket.bind(&SocketAddr::new(any, fastrand::u16(DIRECT_DNS_PORTS)).into());
    (1..PORT_ATTEMPTS).fold(bind(), |bound, _| bound.or_else(|_| bind()))?;
    Ok(socket)
}

/// Sets an integer option at the socket level.
#[allow(unsafe_code)]
pub fn set_option(socket: &impl AsFd, option: i32, value: i32) -> io::Result<()> {
    let (socket, size) = (socket.as_fd().as_raw_fd(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the descriptor is open, and the kernel reads `size` bytes of `value`.
    let result = unsafe {
        libc::setsockopt(socket, libc::SOL_SOCKET, option, (&raw const value).cast(), size)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn open(device: &Device, family: Family, port: u16, mesh: bool) -> io::Result<UdpSocket> {
    let address = SocketAddr::new(family.unspecified(), port);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.bind_device(Some(device.name.as_bytes()))?;
    socket.set_mark(MARK)?;
    // Only the machine's own root may exceed the system's limit.
    for (forced, limited) in
        [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
    {
        set_option(&socket, forced, BUFFER_BYTES)
            .or_else(|_| set_option(&socket, limited, BUFFER_BYTES))?;
    }
    match family {
        Family::V4 => {
            socket.set_multicast_loop_v4(false)?;
            if mesh {
                let interface = InterfaceIndexOrAddress::Index(device.index);
                socket.join_multicast_v4_n(&MESH_GROUP_V4, &interface)?;
            }
        }
        Family::V6 => {
            socket.set_only_v6(true)?;
            socket.set_multicast_loop_v6(false)?;
            if mesh {
                socket.join_multicast_v6(&MESH_GROUP_V6, device.index)?;
            }
        }
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

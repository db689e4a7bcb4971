//! Sockets that go around the tunnel.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd};

use anyhow::anyhow;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tresse_core::types::{MESH_GROUP_V4, MESH_GROUP_V6};

use super::policy::{DIRECT_DNS_PORTS, MARK, OUTGOING_PORTS};
use crate::host::{Device, Family};

/// About 10 ms at the fastest rate that one core carries, to outlast a scheduler's time slice.
const BUFFER_BYTES: i32 = 4 << 20;
/// Far more tries at a random port than the queries in flight can have taken.
const PORT_ATTEMPTS: usize = 16;
/// The connections that the kernel holds until they are accepted.
const BACKLOG: i32 = 512;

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

/// Opens a TCP port on `device`.
pub fn listen_tcp(device: &Device, family: Family, port: u16) -> anyhow::Result<TcpListener> {
    let open = || -> io::Result<_> {
        let socket = held(device, family, Type::STREAM.nonblocking())?;
        socket.set_reuse_address(true)?;
        socket.bind(&SocketAddr::new(family.unspecified(), port).into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    };
    open().map_err(|error| match error.kind() {
        io::ErrorKind::AddrInUse => anyhow!(
            "TCP port {port} is in use; stop the program that has it or, if that is a web server \
             which passes requests on to this node, set `behind_web_server = true`"
        ),
        _ => anyhow!(
            "cannot listen on TCP port {port} of {}: {}",
            device.name,
            super::explain(&error)
        ),
    })
}

/// A socket on `device` for a stream, or with a spare port.
pub fn outgoing_socket(device: &Device, family: Family, kind: Type) -> io::Result<Socket> {
    let socket = held(device, family, kind)?;
    // A port whose last connection is closing can serve again.
    socket.set_reuse_address(kind == Type::STREAM)?;
    bind_within(&socket, family, OUTGOING_PORTS).map(|()| socket)
}

/// A socket for asking a name server: directly if `around_exit`, though an exit takes the rest.
pub fn dns_socket(server: SocketAddr, kind: Type, around_exit: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(server), kind.nonblocking(), None)?;
    if !around_exit {
        return Ok(socket);
    }
    mark(&socket)?;
    bind_within(&socket, Family::of(server.ip()), DIRECT_DNS_PORTS).map(|()| socket)
}

/// Has the node's routing rules pass over `socket`. qemu-user knows no marks, but it passes on no
/// rules either, so there is nothing to pass over.
fn mark(socket: &Socket) -> io::Result<()> {
    match socket.set_mark(MARK) {
        Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => Ok(()),
        result => result,
    }
}

fn bind_within(socket: &Socket, family: Family, ports: RangeInclusive<u16>) -> io::Result<()> {
    let bind =
        || socket.bind(&SocketAddr::new(family.unspecified(), fastrand::u16(ports.clone())).into());
    (1..PORT_ATTEMPTS).fold(bind(), |bound, _| bound.or_else(|_| bind()))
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

/// A socket that uses only `device`, whatever the routes say.
fn held(device: &Device, family: Family, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address((family.unspecified(), 0).into()), kind, None)?;
    socket.bind_device(Some(device.name.as_bytes()))?;
    mark(&socket)?;
    if family == Family::V6 {
        socket.set_only_v6(true)?;
    }
    // TCP sizes its own buffers.
    if kind != Type::DGRAM {
        return Ok(socket);
    }
    // Only the machine's own root may exceed the system's limit.
    for (forced, limited) in
        [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
    {
        set_option(&socket, forced, BUFFER_BYTES)
            .or_else(|_| set_option(&socket, limited, BUFFER_BYTES))?;
    }
    Ok(socket)
}

fn open(device: &Device, family: Family, port: u16, mesh: bool) -> io::Result<UdpSocket> {
    let socket = held(device, family, Type::DGRAM)?;
    match family {
        Family::V4 => {
            socket.set_multicast_loop_v4(false)?;
            if mesh {
                let interface = InterfaceIndexOrAddress::Index(device.index);
                socket.join_multicast_v4_n(&MESH_GROUP_V4, &interface)?;
            }
        }
        Family::V6 => {
            socket.set_multicast_loop_v6(false)?;
            if mesh {
                socket.join_multicast_v6(&MESH_GROUP_V6, device.index)?;
            }
        }
    }
    socket.bind(&SocketAddr::new(family.unspecified(), port).into())?;
    Ok(socket.into())
}

//! Holds the ports that members publish at this exit, so that none is taken from a program here,
//! and no program that starts later believes that it has one.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use tresse_core::types::{Lease, PortRequest, PublicPort};

use crate::host::Family;

/// A socket for each family of each port. The firewall leads the visitors past them.
#[derive(Default)]
pub struct HeldPorts(BTreeMap<(PublicPort, Family), Option<Socket>>);

impl HeldPorts {
    /// Holds the ports of `leases` and no others, and returns the leases whose ports it has.
    pub fn hold(&mut self, leases: &[Lease]) -> Vec<Lease> {
        let mut old = std::mem::take(&mut self.0);
        let mut take = |lease: &&Lease| {
            let PortRequest { port, families } = lease.request;
            let wanted = Family::ALL.into_iter().filter(|&family| families[family as usize]);
            let sockets = wanted.map(|family| {
                let socket = old.remove(&(port, family)).map_or_else(|| bind(port, family), Ok);
                socket.map(|socket| ((port, family), socket))
            });
            sockets.collect::<io::Result<Vec<_>>>().map(|sockets| self.0.extend(sockets)).is_ok()
        };
        leases.iter().filter(&mut take).copied().collect()
    }
}

/// Gives no socket for a family that the machine lacks.
fn bind(port: PublicPort, family: Family) -> io::Result<Option<Socket>> {
    let address = SocketAddr::new(family.unspecified(), port.number);
    let kind = if port.udp { Type::DGRAM } else { Type::STREAM };
    let socket = match Socket::new(Domain::for_address(address), kind, None) {
        Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => return Ok(None),
        socket => socket?,
    };
    if family == Family::V6 {
        socket.set_only_v6(true)?;
    }
    // For TCP this passes over connections that are closing, and is undone to keep others out.
    socket.set_reuse_address(!port.udp)?;
    socket.bind(&address.into())?;
    socket.set_reuse_address(false)?;
    Ok(Some(socket))
}

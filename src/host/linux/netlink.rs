//! Questions and requests to the kernel's routing service, and to its generic one.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkMessage,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};

/// A list that changed while it was read is read again, this many times at most. The change also
/// causes a notification, so a stale list is soon replaced.
const DUMP_ATTEMPTS: usize = 3;

/// A connection to a service of the network namespace in which it was opened.
pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

#[derive(Default)]
struct Answer {
    payloads: Vec<Vec<u8>>,
    interrupted: bool,
}

impl Netlink {
    /// Connects to the routing service.
    pub fn open() -> io::Result<Self> {
        Self::open_service(NETLINK_ROUTE)
    }

    /// Connects to the generic service, which takes only [`Self::ask`].
    pub fn open_generic() -> io::Result<Self> {
        Self::open_service(NETLINK_GENERIC)
    }

    fn open_service(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0 })
    }

    /// The payload of each message in a list.
    pub fn dump(&mut self, question: RouteNetlinkMessage) -> io::Result<Vec<Vec<u8>>> {
        let mut answer = Answer::default();
        for _ in 0..DUMP_ATTEMPTS {
            answer = self.exchange(question.clone(), NLM_F_DUMP)?;
            if !answer.interrupted {
                break;
            }
        }
        Ok(answer.payloads)
    }

    /// Asks for a change, and waits until it is made.
    pub fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(request, flags | NLM_F_ACK).map(drop)
    }

    /// The payloads of the answer to a message of type `kind`, which asks for a list if `is_dump`.
    pub fn ask(&mut self, kind: u16, is_dump: bool, payload: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let bytes = [&[0; size_of::<libc::nlmsghdr>()], payload].concat();
        Ok(self.send(bytes, kind, if is_dump { NLM_F_DUMP } else { NLM_F_ACK })?.payloads)
    }

    fn exchange(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<Answer> {
        let mut message = NetlinkMessage::from(request);
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.send(bytes, message.header.message_type, flags)
    }

    /// Fills in the header that `bytes` start with, and waits for the whole answer.
    fn send(&mut self, mut bytes: Vec<u8>, kind: u16, flags: u16) -> io::Result<Answer> {
        self.sequence = self.sequence.wrapping_add(1);
        let (length, mut header) = (bytes.len() as u32, NetlinkBuffer::new(&mut bytes));
        header.set_length(length);
        header.set_message_type(kind);
        header.set_flags(flags | NLM_F_REQUEST);
        header.set_sequence_number(self.sequence);
        self.socket.send(&bytes, 0)?;

        let mut answer = Answer::default();
        loop {
            let (bytes, _) = self.socket.recv_from_full()?;
            let mut rest = &bytes[..];
            while !rest.is_empty() {
                let reply = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                let length = reply.length() as usize;
                let payload = &rest[size_of::<libc::nlmsghdr>()..length];
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
                if reply.sequence_number() != self.sequence {
                    continue;
                }
                answer.interrupted |= reply.flags() & NLM_F_DUMP_INTR != 0;
                if !matches!(reply.message_type(), NLMSG_DONE | NLMSG_ERROR) {
                    answer.payloads.push(payload.to_vec());
                    continue;
                }
                return match payload.first_chunk().map_or(0, |code| i32::from_ne_bytes(*code)) {
                    0 => Ok(answer),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
        }
    }
}

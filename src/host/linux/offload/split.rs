//! Segmentation offload (GSO): splits the batch that one read gives into packets, in place.
//!
//! Each segment's headers are written over the end of the one before, which has been handed on by
//! then. tun-rs copies every segment to a buffer of its own.

use tresse_core::wire::ip::{Header, TCP, UDP};

use super::headers::{
    FLAGS_AT, NEEDS_CHECKSUM, PSH, TCP_V4, TCP_V6, UDP_L4, VIRTIO, pseudo_header, put, word,
};
use super::sum::sum;

/// In a virtio header: the kind of a single packet, and a bit that may be added to that of a batch.
const SINGLE: u8 = 0;
const ECN: u8 = 0x80;
/// TCP's flags.
const FIN: u8 = 0x01;
const CWR: u8 = 0x80;
/// Room for IP options or a few extension headers, and for TCP's options.
const MAX_HEADERS: usize = 512;

/// Takes a virtio header and what follows it, and hands `take` each packet with its checksums
/// complete. Returns their number, or `None` if the header does not fit the rest.
pub fn split(read: &mut [u8], take: &mut dyn FnMut(&[u8])) -> Option<usize> {
    let (virtio, batch) = read.split_first_chunk_mut::<VIRTIO>()?;
    let [size, transport, checksum_at] =
        [4, 6, 8].map(|at| usize::from(u16::from_ne_bytes([virtio[at], virtio[at + 1]])));
    let (protocol, payload) = match virtio[1] & !ECN {
        SINGLE => {
            if virtio[0] & NEEDS_CHECKSUM != 0 {
                // The field already holds the sum of the pseudo-header.
                let rest =
                    batch.get_mut(transport..).filter(|rest| checksum_at + 2 <= rest.len())?;
                complete(rest, checksum_at, 0);
            }
            take(batch);
            return Some(1);
        }
        TCP_V4 | TCP_V6 => {
            let header = usize::from(batch.get(transport + 12)? >> 4) * 4;
            (TCP, transport + Some(header).filter(|&len| len >= 20)?)
        }
        UDP_L4 => (UDP, transport + 8),
        _ => return None,
    };
    let header = Header::parse(batch).ok()?;
    let (is_ipv4, ip) = (header.is_ipv4(), header.len);
    if size == 0 || transport < ip || payload >= batch.len() {
        return None;
    }
    let mut kept = [0; MAX_HEADERS];
    let headers = kept.get_mut(..payload)?;
    headers.copy_from_slice(&batch[..payload]);
    let count = (batch.len() - payload).div_ceil(size);
    for index in 0..count {
        let (start, end) = (index * size, (payload + (index + 1) * size).min(batch.len()));
        let (packet, length) = (&mut batch[start..end], end - start);
        packet[..payload].copy_from_slice(headers);
        if is_ipv4 {
            put(packet, 2, length);
            put(packet, 4, usize::from(word(headers, 4)) + index);
            put(packet, 10, 0);
            put(packet, 10, (!sum(&packet[..ip], 0)).into());
        } else {
            put(packet, 4, length - ip);
        }
        let pseudo = pseudo_header(packet, is_ipv4, protocol, transport);
        let segment = &mut packet[transport..];
        let checksum_at = if protocol == TCP {
            let first = u32::from_be_bytes(*headers[transport + 4..].first_chunk()?);
            segment[4..8].copy_from_slice(&first.wrapping_add(start as u32).to_be_bytes());
            segment[FLAGS_AT] &= if index > 0 { !CWR } else { !0 };
            segment[FLAGS_AT] &= if index + 1 < count { !(FIN | PSH) } else { !0 };
            16
        } else {
            put(segment, 4, length - transport);
            6
        };
        put(segment, checksum_at, 0);
        complete(segment, checksum_at, pseudo);
        take(packet);
    }
    Some(count)
}

fn complete(segment: &mut [u8], at: usize, pseudo_header: u64) {
    let checksum = !sum(segment, pseudo_header);
    // Zero is the same number, but in the place where UDP has its checksum it means none.
    put(segment, at, if checksum == 0 && at == 6 { 0xffff } else { checksum.into() });
}

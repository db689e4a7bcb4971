use proptest::prelude::*;
use tresse_core::wire::ip::{TCP, UDP};
use tun_rs::{VirtioNetHdr, checksum, gso_split};

use super::coalesce::MAX_SEGMENTS;
use super::headers::*;
use super::*;

/// A sender whose packets follow each other.
#[derive(Clone, Copy, Debug)]
struct Flow {
    ipv4: bool,
    protocol: u8,
    port: u8,
    sequence: u32,
    id: u16,
}

impl Flow {
    fn all() -> Vec<Self> {
        let flow = |port: u8| Flow {
            ipv4: port.is_multiple_of(2),
            protocol: if port % 4 < 2 { TCP } else { UDP },
            port,
            sequence: u32::MAX - 3_000,
            id: u16::MAX - 3,
        };
        (0..12).map(flow).collect()
    }

    /// `change` gets the packet before its checksums are made.
    fn next(&mut self, size: usize, change: impl FnOnce(&mut [u8], Shape)) -> Vec<u8> {
        let mut transport = vec![0, self.port, 0, 80];
        if self.protocol == TCP {
            transport.extend(self.sequence.to_be_bytes());
            transport.extend([0, 0, 0, 1, 0x60, ACK, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1]);
        } else {
            transport.extend((8 + size as u16).to_be_bytes());
            transport.extend([0, 0]);
        }
        transport.extend((0..size).map(|at| (at as u32).wrapping_add(self.sequence) as u8));
        let length = |header: u16| (header + transport.len() as u16).to_be_bytes();
        let mut packet = if self.ipv4 {
            let rest = [0, 0, 64, self.protocol, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2];
            [&[0x45, 0][..], &length(20), &self.id.to_be_bytes(), &rest].concat()
        } else {
            [&[0x60, 0, 0, 0][..], &length(0), &[self.protocol, 64], &[1; 16], &[2; 16]].concat()
        };
        packet.extend(transport);
        (self.sequence, self.id) =
            (self.sequence.wrapping_add(size as u32), self.id.wrapping_add(1));

        let shape = Shape::of(&packet).unwrap();
        change(&mut packet, shape);
        if self.ipv4 {
            let sum = !checksum(&packet[..20], 0);
            packet[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        let sum = !checksum(&packet[shape.transport..], shape.pseudo_header(&packet));
        let (sum, at) =
            if self.protocol == TCP { (sum, 16) } else { (if sum == 0 { 0xffff } else { sum }, 6) };
        packet[shape.transport + at..][..2].copy_from_slice(&sum.to_be_bytes());
        packet
    }
}

fn join(packets: &[Vec<u8>], joins_udp: bool) -> Vec<Vec<u8>> {
    let (mut batches, mut written) = (Coalescer::new(joins_udp), Vec::new());
    for packet in packets {
        batches.push(packet, |batch| written.push(batch.to_vec()));
    }
    batches.flush(|batch| written.push(batch.to_vec()));
    written
}

fn split_in_place(mut batch: Vec<u8>) -> Option<Vec<Vec<u8>>> {
    let mut packets = Vec::new();
    let count = super::split(&mut batch, &mut |packet| packets.push(packet.to_vec()));
    assert_eq!(count.unwrap_or(0), packets.len());
    count.map(|_| packets)
}

/// Splits a batch, and holds the outcome against that of tun-rs.
fn split(batch: Vec<u8>) -> Vec<Vec<u8>> {
    let theirs = split_by_tun_rs(batch.clone());
    assert!(split_in_place(batch).unwrap() == theirs);
    theirs
}

fn split_by_tun_rs(mut batch: Vec<u8>) -> Vec<Vec<u8>> {
    let header = VirtioNetHdr::decode(&batch).unwrap();
    let packet = &mut batch[VIRTIO..];
    if header.gso_type == 0 {
        return vec![packet.to_vec()];
    }
    let shape = Shape::of(packet).expect("its lengths are those of the whole batch");
    // What a device would make of the partial checksum is the checksum of the whole.
    let mut whole = packet.to_vec();
    let sum = !checksum(&whole[header.csum_start.into()..], 0);
    let at = usize::from(header.csum_start + header.csum_offset);
    whole[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    assert!(shape.is_intact(&whole));

    let (mut packets, mut sizes) = (vec![vec![0; 1_500]; MAX_SEGMENTS], [0; MAX_SEGMENTS]);
    let count = gso_split(packet, header, &mut packets, &mut sizes, 0, !shape.is_ipv4()).unwrap();
    (0..count).map(|index| packets[index][..sizes[index]].to_vec()).collect()
}

fn by_flow(mut packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    packets.sort_by_key(|packet| packet[if packet[0] == 0x45 { 21 } else { 41 }]);
    packets
}

#[test]
fn a_flow_is_written_in_batches_as_long_as_the_kernel_takes() {
    for mut flow in Flow::all() {
        for (size, batches) in [(100, 2), (1_400, 3)] {
            let packets: Vec<_> = (0..128).map(|_| flow.next(size, |_, _| {})).collect();
            assert_eq!(join(&packets, true).len(), batches, "{flow:?}");
            let unless_udp = if flow.protocol == TCP { batches } else { packets.len() };
            assert_eq!(join(&packets, false).len(), unless_udp, "{flow:?}");
        }
    }
}

#[test]
fn a_push_does_not_end_a_batch_and_moves_to_its_last_segment() {
    let mut flow = Flow::all()[0];
    let packets = [0, PSH, 0, 0]
        .map(|flag| flow.next(100, |packet, shape| packet[shape.transport + FLAGS_AT] |= flag));
    let [batch] = join(&packets, true).try_into().unwrap();
    assert_eq!(
        Vec::from_iter(split(batch).iter().map(|it| it[20 + FLAGS_AT] & PSH)),
        [0, 0, 0, PSH]
    );
}

proptest! {
    #[test]
    fn splitting_the_batches_gives_back_each_flows_packets_in_order(
        steps in prop::collection::vec((0..12usize, 1..6usize, 0..24usize, any::<u8>()), 1..60),
    ) {
        let (mut flows, mut packets) = (Flow::all(), Vec::new());
        for (index, count, oddity, bits) in steps {
            let flow = &mut flows[index];
            packets.extend((0..count).map(|_| flow.next(600, |_, _| {})));
            let size = match oddity { 0..4 => 300 * oddity, _ => 600 };
            let mut odd = flow.next(size, |packet, shape| match oddity {
                4 => packet[1] ^= bits,
                5 => packet[if shape.is_ipv4() { 8 } else { 7 }] ^= bits,
                6 if shape.is_ipv4() => packet[5] ^= bits,
                7..14 if shape.protocol == TCP => {
                    let at = [7, 11, 13, 13, 15, 19, 22][oddity - 7];
// A push may move within its batch.
packet[shape.transport + at] ^= if at == FLAGS_AT { bits & !PSH } else { bits };
}
_ => {}
            });
            if oddity == 15 {
                *odd.last_mut().unwrap() ^= bits;
            }
            packets.push(odd);
        }
        let split: Vec<_> = join(&packets, true).into_iter().flat_map(split).collect();
        prop_assert!(by_flow(split) == by_flow(packets));
    }

    #[test]
    fn no_header_makes_the_splitting_panic(
        flow in prop::sample::select(Flow::all()),
        changes in prop::collection::vec((0..70usize, any::<u8>()), 1..4),
        cut in 0..400usize,
    ) {
        let mut flow = flow;
        let mut batch = join(&[(); 3].map(|()| flow.next(100, |_, _| {})), true).remove(0);
        changes.into_iter().for_each(|(at, byte)| batch[at] = byte);
        batch.truncate(cut);
        let packets = split_in_place(batch).unwrap_or_default();
        prop_assert!(packets.iter().all(|packet| packet.len() + VIRTIO <= cut));
    }

    #[test]
    fn any_bytes_pass_through_unchanged(
        first in prop::sample::select(vec![0x45u8, 0x46, 0x60]),
        rest in prop::collection::vec(prop::sample::select(vec![0u8, 6, 17, 28, 40, 0x50]), 0..70),
    ) {
        let packets = vec![[&[first][..], &rest].concat(); 2];
        let split: Vec<_> = join(&packets, true).into_iter().flat_map(split).collect();
        prop_assert_eq!(split, packets);
    }
}

#[test]
fn a_single_packet_gets_the_checksum_that_the_kernel_left_undone() {
    for mut flow in Flow::all() {
        let packet = flow.next(333, |_, _| {});
        let (shape, at) = (Shape::of(&packet).unwrap(), if flow.protocol == TCP { 16 } else { 6 });
        let mut partial = packet.clone();
        put(&mut partial, shape.transport + at, shape.pseudo_header(&packet) as usize);
        let fields = [0, 0, shape.transport as u16, at as u16].map(u16::to_ne_bytes);
        let read = [&[NEEDS_CHECKSUM, 0], fields.as_flattened(), &partial].concat();
        assert_eq!(split_in_place(read), Some(vec![packet]));
    }
}

#[test]
fn only_the_first_segment_has_cwr_and_only_the_last_has_fin_and_psh() {
    let mut flow = Flow::all()[0];
    let mut batch = join(&[(); 3].map(|()| flow.next(100, |_, _| {})), true).remove(0);
    batch[VIRTIO + 20 + FLAGS_AT] = 0x99;
    let packets = split_in_place(batch).unwrap();
    assert_eq!(Vec::from_iter(packets.iter().map(|it| it[20 + FLAGS_AT])), [0x90, 0x10, 0x19]);
    assert!(packets.iter().all(|packet| Shape::of(packet).unwrap().is_intact(packet)));
}

#[test]
fn joining_allocates_nothing_once_the_buffers_exist() {
    let packets: Vec<_> = Flow::all()
        .iter_mut()
        .flat_map(|flow| [(); 3].map(|()| flow.next(900, |_, _| {})))
        .collect();
    let mut batches = Coalescer::new(true);
    let mut join = || {
        packets.iter().for_each(|packet| batches.push(packet, |_| {}));
        batches.flush(|_| {});
    };
    assert!(allocation_counter::measure(&mut join).count_total > 0);
    assert_eq!(allocation_counter::measure(&mut join).count_total, 0);
}

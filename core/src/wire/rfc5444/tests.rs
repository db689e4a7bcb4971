use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

use super::*;

type Packet = (PacketHeader, Vec<Message>);

fn parse(bytes: &[u8]) -> Result<Packet, Malformed> {
    let (header, messages) = read_packet(bytes)?;
    Ok((header, messages.map(|raw| raw?.parse()).collect::<Result<_, _>>()?))
}

fn write((header, messages): &Packet) -> Vec<u8> {
    let messages = messages.iter().flat_map(|message| message.to_bytes().unwrap());
    header.to_bytes().unwrap().into_iter().chain(messages).collect()
}

fn read_and_rewrite(bytes: &[u8]) -> Packet {
    let packet = parse(bytes).unwrap_or_else(|fault| panic!("{fault}: {bytes:02x?}"));
    assert_eq!(parse(&write(&packet)).as_ref(), Ok(&packet));
    packet
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

fn vector(name: &str) -> Option<Vec<u8>> {
    let Some(folder) = std::env::var_os("TRESSE_VECTORS") else {
        use std::io::Write;
        // The test runner hides what `eprintln!` prints in a test that passes.
        writeln!(std::io::stderr(), "SKIPPED: set TRESSE_VECTORS to the folder of {name}").unwrap();
        return None;
    };
    Some(std::fs::read(std::path::Path::new(&folder).join(name)).unwrap())
}

/// The UDP payloads of a little-endian capture of Ethernet frames.
fn payloads(capture: &[u8]) -> Vec<&[u8]> {
    let (mut rest, mut payloads) = (&capture[24..], Vec::new());
    while !rest.is_empty() {
        let len = u32::from_le_bytes(rest[8..12].try_into().unwrap()) as usize;
        let ip = &rest[16 + 14..16 + len];
        let udp = &ip[if ip[0] >> 4 == 6 { 40 } else { usize::from(ip[0] & 15) * 4 }..];
        payloads.push(&udp[8..u16::from_be_bytes([udp[4], udp[5]]).into()]);
        rest = &rest[16 + len..];
    }
    payloads
}

#[test]
fn every_packet_of_the_2010_interop_reads_and_writes_back() {
    let Some(file) = vector("rfc5444-interop2010.hex") else { return };
    let text = String::from_utf8(file).unwrap();
    let lines = text.lines().map(|line| hex(line.split_once(' ').unwrap().1));
    assert_eq!(lines.map(|bytes| read_and_rewrite(&bytes)).collect::<Vec<_>>().len(), 37);
}

#[test]
fn every_packet_of_three_olsrd2_routers_reads_and_writes_back() {
    let Some(file) = vector("olsrd2-chain.pcap") else { return };
    let packets: Vec<_> = payloads(&file).into_iter().map(read_and_rewrite).collect();
    let messages = || packets.iter().flat_map(|(_, messages)| messages);
    let count = |kind| messages().filter(|message| message.header.kind == kind).count();
    assert_eq!((packets.len(), count(0), count(1)), (382, 348, 80));
    assert!(messages().all(|message| time::read(message.values(1).next().unwrap(), 1).is_some()));
}

#[test]
fn a_known_packet_has_known_values_and_bytes() {
    let bytes = hex("08 1234  01 f3 0029 0a000001 ff 02 0007  0004 01 10 01 6a
         03 b0 01 0a 02 01 02 03 10  000c 07 34 00 01 02 aa bb  09 50 02 01 cc");
    let (header, messages) = parse(&bytes).unwrap();
    let (message, block) = (&messages[0], &messages[0].blocks[0]);
    assert_eq!(header.sequence, Some(0x1234));
    assert_eq!(message.header.originator.as_deref(), Some(&[10, 0, 0, 1][..]));
    assert_eq!((message.header.hop_limit, message.header.hop_count), (Some(255), Some(2)));
    assert!(message.values(1).eq([[0x6a]]));
    assert_eq!(block.addresses[2], ([10, 3, 0, 0].into_iter().collect(), 16));
    assert!(block.values(1, 7).eq([[0xbb]]) && block.values(2, 9).eq([[0xcc]]));
    assert_eq!(block.values(2, 7).count(), 0);
    assert_eq!(write(&(header, messages)), bytes);
}

#[test]
fn each_broken_rule_is_an_error() {
    let with_body = |body: &str| {
        let body = hex(body);
        parse(&[&[0, 1, 3, 0, 4 + body.len() as u8][..], &body].concat())
    };
    assert!(with_body("0000 02 00 0a000001 0a000002 0000").is_ok());
    for body in [
        "0003 01 40 00",
        "0003 01 08 00",
        "0005 01 00",
        "0000 00 00 0000",
        "0000 01 60 01 00 0a0000 0000",
        "0000 01 c0 03 0a0000 02 0001 0000",
        "0000 01 10 0a000001 21 0000",
        "0000 01 18 0a000001 20 0000",
        "0000 01 00 0a000001",
        "0000 01 00 0a000001 0003 01 40 01",
        "0000 02 00 0a000001 0a000002 0004 01 20 01 00",
        "0000 02 00 0a000001 0a000002 0004 01 60 00 01",
        "0000 02 00 0a000001 0a000002 0008 01 34 00 01 03 aabbcc",
    ] {
        assert!(with_body(body).is_err(), "{body}");
    }
    for packet in ["", "10", "08 00", "00 01 03 0003", "00 01 83 0006 0000"] {
        assert!(parse(&hex(packet)).is_err(), "{packet}");
    }
}

#[test]
fn a_malformed_body_does_not_hide_the_next_message() {
    let bytes = hex("00  01 03 0006 0009  02 03 0006 0000");
    let messages = read_packet(&bytes).unwrap().1;
    assert!(messages.map(|raw| raw.unwrap().parse().is_ok()).eq([false, true]));
}

#[test]
fn values_that_the_format_cannot_hold_are_not_written() {
    let valid = parse(&hex("00 01 03 000e 0000 01 00 0a000001 0000")).unwrap().1.remove(0);
    let faults: [fn(&mut Message); 4] = [
        |message| message.header.address_len = 16,
        |message| message.blocks[0].addresses.clear(),
        |message| message.blocks[0].attach(1, [None, Some(vec![])]),
        |message| message.tlvs.push(Tlv::new(1, vec![0; 65_536])),
    ];
    for fault in faults {
        let mut message = valid.clone();
        fault(&mut message);
        assert!(message.to_bytes().is_err());
    }
}

#[test]
fn times_round_up_and_may_depend_on_the_hop_count() {
    assert_eq!(time::encode(Duration::from_secs(2)), 0x58);
    assert_eq!(time::encode(Duration::from_millis(2001)), 0x59);
    assert_eq!((time::encode(Duration::ZERO), time::encode(Duration::MAX)), (0, 255));
    let seconds = |hops| time::read(&[0x50, 2, 0x58, 4, 0x60], hops).unwrap().as_secs();
    assert_eq!([1, 2, 3, 4, 5].map(seconds), [1, 1, 2, 2, 4]);
    assert_eq!(time::read(&[0x50, 2], 1), None);
}

fn tlvs() -> impl Strategy<Value = Vec<Tlv>> {
    let value = prop_oneof![9 => vec(any::<u8>(), 0..4), 1 => vec(any::<u8>(), 250..260)];
    let tlv = |(kind, extension, value)| Tlv { kind, extension, value };
    vec((any::<u8>(), 0..2u8, value).prop_map(tlv), 0..4)
}

/// Mostly zeros, so that heads and tails are often shared.
fn address(len: usize) -> impl Strategy<Value = Address> {
    vec(prop_oneof![6 => Just(0), 1 => Just(7), 1 => any::<u8>()], len).prop_map(Address::from_iter)
}

type Values = Vec<Option<Vec<u8>>>;

fn block(len: usize) -> impl Strategy<Value = (AddressBlock, Values)> {
    let prefix = prop_oneof![Just(8 * len as u8), Just(3)];
    vec(((address(len), prefix), option::of(vec(0..2u8, 0..3))), 1..6).prop_map(|entries| {
        let (addresses, values): (_, Values) = entries.into_iter().unzip();
        let mut block = AddressBlock { addresses, tlvs: Vec::new() };
        block.attach(5, values.clone());
        (block, values)
    })
}

fn packet() -> impl Strategy<Value = Packet> {
    let message = (1..=16usize).prop_flat_map(|address_len| {
        let blocks = vec(block(address_len).prop_map(|(block, _)| block), 0..3);
        (
            any::<(u8, Option<u8>, Option<u8>, Option<u16>)>(),
            option::of(address(address_len)),
            tlvs(),
            blocks,
        )
            .prop_map(
                move |((kind, hop_limit, hop_count, sequence), originator, tlvs, blocks)| {
                    let header = MessageHeader {
                        kind,
                        address_len,
                        originator,
                        hop_limit,
                        hop_count,
                        sequence,
                    };
                    Message { header, tlvs, blocks }
                },
            )
    });
    let header = (any::<Option<u16>>(), tlvs());
    (header.prop_map(|(sequence, tlvs)| PacketHeader { sequence, tlvs }), vec(message, 0..3))
}

proptest! {
    #[test]
    fn what_is_written_reads_back(packet in packet()) {
        prop_assert_eq!(parse(&write(&packet)), Ok(packet));
    }

    #[test]
    fn each_address_gets_the_value_attached_to_it((block, values) in block(4)) {
        for (index, value) in values.iter().enumerate() {
            prop_assert!(block.values(index, 5).eq(value.as_deref()));
        }
    }

    #[test]
    fn a_damaged_packet_is_an_error_or_writes_back(
        packet in packet(),
        damage in vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut bytes = write(&packet);
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        if parse(&bytes).is_ok() {
            read_and_rewrite(&bytes);
        }
    }
}

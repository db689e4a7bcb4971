//! Protects four packets with two projections, loses two of the packets, and rebuilds them.
//!
//! Run it with `cargo run --example codec`.

use mojette::{Decoder, Error, Kernel, bins, direction, encode};

fn main() -> Result<(), Error> {
    let packets: [&[u8]; 4] = [b"Packets may", b"differ in length,", b"and none", b"is padded."];
    let width = packets.iter().map(|packet| packet.len()).fold(0, usize::max);

    let mut repairs = [0, 1].map(direction).map(|p| (p, vec![0; bins(packets.len(), width, p)]));
    encode(&packets, width, &mut repairs.each_mut().map(|(p, bins)| (*p, &mut bins[..])))?;
    println!("encoded {} packets on the {} kernel", packets.len(), Kernel::best().name());
    for (p, bins) in &repairs {
        println!("  projection along ({p}, 1): {} bytes", bins.len());
    }

    let lost = [1, 3];
    let mut arrived = packets.map(Some);
    lost.iter().for_each(|&row| arrived[row] = None);

    let mut rebuilt = lost.map(|_| vec![0; width]);
    Decoder::new().decode(
        &arrived,
        width,
        &repairs.each_ref().map(|(p, bins)| (*p, &bins[..])),
        &mut rebuilt.each_mut().map(|row| &mut row[..]),
    )?;
    for (row, bytes) in lost.into_iter().zip(&rebuilt) {
        // A rebuilt row ends in zeros. A protocol carries the length inside it, as IP does.
        let packet = &bytes[..packets[row].len()];
        assert_eq!(packet, packets[row]);
        println!("rebuilt packet {row}: {:?}", String::from_utf8_lossy(packet));
    }
    Ok(())
}

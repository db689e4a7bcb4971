//! Datagrams of version 1 under known secrets, byte for byte. They hold the key schedule, the
//! nonces and what each tag covers. They are never regenerated.

use crate::session::broadcast::{Broadcaster, Listener, Voucher};
use crate::session::{Cipher, Gate, Opener, Sealer};
use crate::types::Time;
use crate::wire::datagram::{Header, Kind, Lane, Signal};
use crate::wire::v1_fixtures::bytes;

const SECRET: [u8; 32] = [7; 32];

#[test]
fn sealed_and_relayed_datagrams_under_the_first_two_keys() {
    for (cipher, sealed, relayed) in [
        (
            Cipher::Aes,
            "20 01020304 03 00000000 d7c8a5dd 735f819f4bfac0f02f13a4f2eb0dc655",
            "25 01020304 03 00000001 05 dcc8f90c69 ea0ec88f4383d490b88df7c749827872 696e6e6572",
        ),
        (
            Cipher::ChaCha,
            "20 01020304 03 00000000 35f5d7d2 3f16380cb648c2c503033e3c7c88d499",
            "25 01020304 03 00000001 05 04d95c8417 0565e85fbe4cacb035595e4c4b1a67eb 696e6e6572",
        ),
    ] {
        let (mut sealed, mut relayed) = (bytes(sealed), bytes(relayed));
        let (mut sealer, mut ours) =
            (Sealer::new(Time::ZERO, cipher, &SECRET, 0x0102_0304), [vec![], vec![]]);
        sealer.seal(Kind::Sealed, Lane(3), b"text", &mut ours[0]);
        sealer.refresh(Time::NEVER);
        sealer.wrap(Lane(3), b"route", b"inner", &mut ours[1]);
        assert_eq!(ours, [sealed.clone(), relayed.clone()]);

        let mut opener = Opener::new(cipher, &SECRET);
        assert_eq!(
            opener.open(Header::parse(&sealed).unwrap(), &mut sealed).unwrap().text,
            b"text"
        );
        let (route, inner) = opener.unwrap(Header::parse(&relayed).unwrap(), &mut relayed).unwrap();
        assert_eq!((route.text, &*inner), (&b"route"[..], &b"inner"[..]));
    }
}

#[test]
fn a_broadcast_with_a_voucher() {
    let fixture =
        bytes("28 01020304 02 00000000 139555fa9f5d0f19dfd6c9 1cbea12e7ba6f9dd66221cf811641eb8");
    let (_, sender) =
        crate::identity::Authority::found("a", "10.99.0.1/24".parse().unwrap()).unwrap();
    let mut broadcaster = Broadcaster::new(0x0102_0304, &[9; 32]);
    assert_eq!(broadcaster.seal(Lane(2), b"olsr", &[&Voucher::new(&SECRET)], &sender).0, fixture);
    let opened = Listener::new(broadcaster.key(), &SECRET).open(&fixture, sender.member());
    assert_eq!(opened, Ok(b"olsr".to_vec()));
}

#[test]
fn a_signal_with_its_mac() {
    let (fixture, signal) = (
        bytes("2d 00000007 0000000000000008 a24542a4c158a917"),
        Signal::UnknownSession { index: 7, token: 8 },
    );
    assert_eq!(Gate::new(&SECRET).emit(&signal), fixture);
    assert_eq!(Gate::new(&SECRET).admit(&fixture), Ok(signal));
}

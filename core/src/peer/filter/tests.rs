use std::net::{Ipv4Addr, Ipv6Addr};

use super::*;
use crate::config::Config;
use crate::control::ControlPlane;
use crate::identity::{Amendment, Authority, Grants, Member};
use crate::wire::ip::{ICMP_V4, TCP, UDP};

const GUEST: [u8; 4] = [10, 99, 0, 2];
const HUB: [u8; 4] = [10, 99, 0, 1];
const PRINTER: [u8; 4] = [192, 168, 7, 9];
const WEB: [u8; 4] = [198, 51, 100, 1];
const HUB_OUTSIDE: [u8; 4] = [203, 0, 113, 1];
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const MORE: u16 = 0x2000;

/// The filter of a hub that is an exit and offers a LAN, and a guest who writes its own packets.
struct Bench {
    authority: Authority,
    guest: Member,
    control: ControlPlane,
    filter: Filter,
    now: Time,
}

impl Bench {
    fn new(rules: &str) -> Self {
        let (authority, hub) = Authority::found("hub", "10.99.0.1/24".parse().unwrap()).unwrap();
        let guest =
            authority.enrol("guest", GUEST.into(), Grants::default()).unwrap().member().clone();
        let offer_prefixes = vec!["192.168.7.0/24".parse().unwrap()];
        let config = Config { offer_exit: true, offer_prefixes, ..Config::default() };
        let (mut control, mut filter) = (ControlPlane::new(hub, &config, 1, 1), Filter::default());
        assert!(control.handle_certificate(Time::ZERO, &guest.certificate).is_ok());
        filter.access.addresses = vec![HUB_OUTSIDE.into()];
        let mut bench = Self { authority, guest, control, filter, now: Time::ZERO };
        bench.restrict(rules);
        bench
    }

    fn restrict(&mut self, rules: &str) {
        let rules = Vec::from_iter(rules.split_whitespace().map(|it| it.parse().unwrap()));
        let serial = self.control.directory().amendments().next_serial(0);
        let amendment = Amendment::restrict(&self.authority, &self.guest, &rules, serial).unwrap();
        self.control.amend(None, vec![amendment]);
    }

    /// How many packets come out when the guest sends this one.
    fn takes(&mut self, packet: &[u8]) -> usize {
        let mut out = Outbox::default();
        self.filter.deliver(self.now, self.guest.id, packet, self.control.directory(), &mut out);
        out.packets().count()
    }

    fn passes(&mut self, to: [u8; 4], protocol: u8, payload: &[u8]) -> bool {
        self.takes(&ipv4([GUEST, to], protocol, 0, payload)) == 1
    }

    fn sends(&mut self, from: [u8; 4], protocol: u8, payload: &[u8]) -> Vec<u8> {
        let packet = ipv4([from, GUEST], protocol, 0, payload);
        let flow = Summary::parse(&packet).unwrap().flow;
        self.filter.handle_sent(self.now, self.guest.id, flow, &packet, self.control.directory());
        packet
    }

    /// A packet to the hub, whose `payload` starts with a header of the type `next`.
    fn ipv6(&self, next: u8, payload: &[&[u8]]) -> Vec<u8> {
        let ends: [Ipv6Addr; 2] = [self.guest.ipv6, self.control.directory().own().ipv6];
        let payload = payload.concat();
        let header = [0x60, 0, 0, 0, 0, payload.len() as u8, next, 64];
        [&header[..], &ends[0].octets(), &ends[1].octets(), &payload].concat()
    }
}

fn ipv4(ends: [[u8; 4]; 2], protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
    let [high, low] = fragment.to_be_bytes();
    let header = [0x45, 0, 0, 20 + payload.len() as u8, 0, 7, high, low, 64, protocol, 0, 0];
    [&header[..], &ends.concat(), payload].concat()
}

/// A header of TCP, which serves for UDP too.
fn ports(from: u16, to: u16, flags: u8) -> Vec<u8> {
    [&from.to_be_bytes()[..], &to.to_be_bytes(), &[0; 8], &[0x50, flags], &[0; 10]].concat()
}

#[test]
fn each_kind_of_rule_opens_its_own_destinations_and_no_others() {
    let targets = [
        (HUB, 22),
        (HUB, 53),
        (PRINTER, 22),
        (PRINTER, 631),
        (WEB, 22),
        (WEB, 443),
        (HUB_OUTSIDE, 22),
    ];
    for (rules, expected) in [
        ("", "1111111"),
        ("HUB:22", "1000001"),
        ("10.99.0.1", "1100000"),
        ("other", "0000000"),
        ("192.168.7.0/24:600-700", "0001000"),
        ("exit", "0100110"),
        ("exit:443 198.51.100.0/24:22", "0100110"),
    ] {
        let mut bench = Bench::new(rules);
        for protocol in [TCP, UDP] {
            let open =
                targets.map(|(to, port)| bench.passes(to, protocol, &ports(40_000, port, SYN)));
            assert_eq!(
                String::from_iter(open.map(|it| if it { '1' } else { '0' })),
                expected,
                "{rules}"
            );
        }
    }
    let echo = [8, 0, 0, 0, 0, 1, 0, 1];
    assert_eq!(
        ["hub", "hub:22"].map(|it| Bench::new(it).passes(HUB, ICMP_V4, &echo)),
        [true, false]
    );
}

#[test]
fn answers_pass_and_open_nothing_else() {
    let mut bench = Bench::new("other");
    assert!(!bench.passes(PRINTER, TCP, &ports(22, 40_000, SYN | ACK)));
    let syn = bench.sends(PRINTER, TCP, &ports(40_000, 22, SYN));
    assert!([SYN | ACK, ACK].iter().all(|&it| bench.passes(PRINTER, TCP, &ports(22, 40_000, it))));
    assert!(!bench.passes(PRINTER, TCP, &ports(22, 40_000, SYN)));
    assert!(!bench.passes(PRINTER, TCP, &ports(22, 40_001, ACK)));
    let unreachable = [&[3, 3, 0, 0, 0, 0, 0, 0], &syn[..28]].concat();
    assert_eq!([PRINTER, HUB].map(|to| bench.passes(to, ICMP_V4, &unreachable)), [true, false]);

    bench.sends(HUB, ICMP_V4, &[8, 0, 0, 0, 0, 1, 0, 1]);
    assert_eq!(
        [0, 8].map(|it| bench.passes(HUB, ICMP_V4, &[it, 0, 0, 0, 0, 1, 0, 1])),
        [true, false]
    );

    bench.sends(HUB, UDP, &ports(5_000, 6_000, 0));
    for (silence, passes) in [(170, true), (170, true), (190, false)] {
        bench.now += Duration::from_secs(silence);
        assert_eq!(bench.passes(HUB, UDP, &ports(6_000, 5_000, 0)), passes);
    }
    assert!(bench.passes(PRINTER, TCP, &ports(22, 40_000, ACK)));
}

#[test]
fn a_restriction_ends_what_the_member_had_opened_and_spares_what_others_had() {
    let mut bench = Bench::new("");
    for protocol in [TCP, UDP] {
        assert!(bench.passes(HUB, protocol, &ports(80, 50_000, SYN)));
        bench.sends(HUB, protocol, &ports(7, 50_001, SYN));
    }
    bench.restrict("other");
    for protocol in [TCP, UDP] {
        bench.sends(HUB, protocol, &ports(50_000, 80, ACK));
        assert!(!bench.passes(HUB, protocol, &ports(80, 50_000, ACK)));
        assert!(bench.passes(HUB, protocol, &ports(50_001, 7, ACK)));
    }
    bench.restrict("hub:22");
    assert!(bench.passes(HUB, TCP, &ports(50_000, 22, ACK)));
    bench.restrict("other");
    assert!(!bench.passes(HUB, TCP, &ports(50_000, 22, ACK)));
}

#[test]
fn after_a_restart_only_a_clients_connection_is_taken_up() {
    let mut bench = Bench::new("other");
    for (near, far, passes) in [(50_000, 22, true), (22, 50_000, false)] {
        bench.sends(HUB, TCP, &ports(near, far, ACK));
        assert_eq!(bench.passes(HUB, TCP, &ports(far, near, ACK)), passes);
    }
}

#[test]
fn fragments_pass_in_any_order_but_only_behind_an_allowed_first_one() {
    let piece = |fragment, payload: &[u8]| ipv4([GUEST, HUB], TCP, fragment, payload);
    let (first, last) = (|port| piece(MORE, &ports(9, port, SYN)), piece(3, &[0; 8]));
    let mut cut_short = first(22);
    cut_short[3] = 28;
    for (packets, expected) in [
        ([first(22), last.clone()], [1, 1]),
        ([last.clone(), first(22)], [0, 2]),
        ([first(23), last.clone()], [0, 0]),
        // The flags would be in the second fragment, or be overwritten by it.
        ([piece(MORE, &ports(9, 22, 0)[..8]), piece(1, &[0; 16])], [0, 0]),
        ([cut_short, piece(1, &[0; 16])], [0, 0]),
        ([first(22), piece(1, &[0; 16])], [1, 0]),
        ([piece(1, &[0; 16]), first(22)], [0, 1]),
    ] {
        let mut bench = Bench::new("hub:22");
        assert_eq!(packets.each_ref().map(|it| bench.takes(it)), expected, "{packets:?}");
    }
}

#[test]
fn extension_headers_and_options_hide_no_port_and_lead_nowhere_else() {
    let mut bench = Bench::new("hub:22");
    let header = |next| [next, 0, 0, 0, 0, 0, 0, 0];
    let more = |next| [next, 0, 0, 1, 0, 0, 0, 7];
    for (port, passes) in [(22, 1), (23, 0)] {
        let tcp = ports(9, port, SYN);
        assert_eq!(bench.takes(&bench.ipv6(0, &[&header(60), &header(TCP), &tcp])), passes);
        assert_eq!(bench.takes(&bench.ipv6(44, &[&more(60), &header(TCP), &tcp])), passes);
    }
    let tcp = ports(9, 22, SYN);
    for (next, payload) in [
        (43, &[&header(TCP)[..], &tcp][..]),
        (44, &[&more(44), &more(TCP), &tcp]),
        (44, &[&more(60), &header(60)]),
        (44, &[&[60, 0, 0, 8, 0, 0, 0, 7], &tcp]),
        (41, &[&tcp]),
    ] {
        assert_eq!(bench.takes(&bench.ipv6(next, payload)), 0, "{payload:?}");
    }
    for (option, passes) in [(7, 1), (131, 0)] {
        let mut packet =
            ipv4([GUEST, HUB], TCP, 0, &[&[1, option, 7, 4][..], &PRINTER, &tcp].concat());
        packet[0] += 2;
        assert_eq!(bench.takes(&packet), passes);
    }
}

#[test]
fn an_exit_lets_a_visitor_with_a_private_address_be_answered() {
    let (mut bench, visitor) = (Bench::new(""), Ipv4Addr::new(172, 16, 0, 9).octets());
    assert!(!bench.passes(visitor, TCP, &ports(80, 40_000, SYN | ACK)));
    bench.sends(visitor, TCP, &ports(40_000, 80, SYN));
    assert!(bench.passes(visitor, TCP, &ports(80, 40_000, SYN | ACK)));
}

#[test]
fn the_tables_are_bounded_and_count_what_they_lose() {
    let mut bench = Bench::new("other");
    (1..=40_000).for_each(|port| drop(bench.sends(HUB, UDP, &ports(port, 9, 0))));
    (0..300).for_each(|_| _ = bench.takes(&ipv4([GUEST, HUB], UDP, 3, &[0; 8])));
    let mut overflows = Overflows::default();
    bench.filter.count_overflows(&mut overflows, bench.control.directory());
    assert_eq!(
        [Limit::Connections, Limit::FilteredFragments].map(|it| overflows[it]),
        [16_384, 44]
    );
}

#[test]
fn multicast_obeys_the_rules_and_the_rate_and_what_comes_both_ways_is_delivered_once() {
    let report = |group, port| ipv4([GUEST, group], UDP, 0, &ports(9, port, 0));
    for (rules, passes) in [("hub:6969", 1), ("239.2.3.0/24:6969", 1), ("hub:22 exit other", 0)] {
        let mut bench = Bench::new(rules);
        assert_eq!([6_969, 53].map(|port| bench.takes(&report([239, 2, 3, 1], port))), [passes, 0]);
        assert!(bench.filter.refusal.is_none());
    }
    let (mut bench, packet) = (Bench::new(""), report([10, 99, 0, 255], 7));
    assert_eq!(bench.takes(&ipv4([[10, 99, 0, 3], [239, 2, 3, 1]], UDP, 0, &ports(9, 9, 0))), 0);
    let mut out = Outbox::default();
    for _ in 0..2 {
        bench.filter.deliver_flooded(
            bench.now,
            bench.guest.id,
            &packet,
            bench.control.directory(),
            &mut out,
        );
    }
    assert_eq!((out.packets().count(), [(); 3].map(|()| bench.takes(&packet))), (2, [0, 0, 1]));
    assert_eq!((0..1_000).map(|_| bench.takes(&packet)).sum::<usize>(), 397);
}

//! What access rules cost: the instructions that two nodes spend on a packet, with and without them.
//!
//!     cargo bench -p tresse-core --bench filter
//!
//! Valgrind counts the instructions, so a busy machine changes nothing. The nodes are joined in
//! memory. A real tunnel also pays for system calls, and so loses a smaller part of its speed.

#![allow(
    clippy::disallowed_methods,
    clippy::disallowed_types,
    reason = "this is no part of a node"
)]

use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};

use tresse_core::config::Config;
use tresse_core::identity::{Amendment, Authority, Grants, Identity};
use tresse_core::node::{Node, Setup};
use tresse_core::types::{IfaceId, Interface, LinkAddr, Outbox, PORT, Time};
use tresse_core::wire::checksum;
use tresse_core::wire::control::Capabilities;
use tresse_core::wire::ip::{TCP, UDP};

/// Two runs are counted, and their difference leaves out the handshake and the start-up.
const STEPS: [usize; 2] = [600, 1_600];
/// In a millisecond, which makes about 350 Mbit/s.
const BATCH: usize = 32;
const PACKET: usize = 1_380;
const BUDGET_PERCENT: f64 = 3.0;
const RULES: &str =
    "printer 192.168.7.0/24:631 10.1.0.0/16 wiki:80,443 exit:80,443 hub:22,5000-5099";
const WIRE: IfaceId = IfaceId(1);

/// Each with its protocol, its flows, and the port of the hub that the guest sends to. The rules
/// open 5000, and any other port is one that the hub has called from.
const CASES: [(&str, u8, usize, u16); 5] = [
    ("TCP, one flow", TCP, 1, 5_000),
    ("TCP, 32 flows interleaved", TCP, 32, 5_000),
    ("TCP, answers on 32 flows", TCP, 32, 50_000),
    ("UDP, one flow", UDP, 1, 5_000),
    ("UDP, 32 flows interleaved", UDP, 32, 5_000),
];

fn main() -> ExitCode {
    if let Ok(run) = std::env::var("TRESSE_FILTER_RUN") {
        let numbers = Vec::from_iter(run.split(' ').map(|it| it.parse::<usize>().unwrap()));
        transfer(numbers[0], numbers[1] == 1, numbers[2]);
        return ExitCode::SUCCESS;
    }
    println!(
        "{:<28}{:>10}{:>12}{:>8}",
        "Instructions for a packet", "No rules", "Restricted", "Cost"
    );
    let mut worst = 0f64;
    for (case, (name, ..)) in CASES.iter().enumerate() {
        let [open, restricted] = [0, 1].map(|rules| {
            let [short, long] = STEPS.map(|steps| instructions(&format!("{case} {rules} {steps}")));
            (long - short) / ((STEPS[1] - STEPS[0]) * BATCH) as f64
        });
        let cost = 100.0 * (restricted / open - 1.0);
        println!("{name:<28}{open:>10.0}{restricted:>12.0}{cost:>7.1}%");
        worst = worst.max(cost);
    }
    if worst < BUDGET_PERCENT { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn instructions(run: &str) -> f64 {
    let output = Command::new("valgrind")
        .args(["--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"])
        .arg(std::env::current_exe().unwrap())
        .env("TRESSE_FILTER_RUN", run)
        .output()
        .expect("this benchmark needs valgrind");
    let report = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{report}");
    let count =
        report.lines().find_map(|line| line.split_once("refs:")).expect("valgrind gives a count").1;
    count.trim().replace(',', "").parse().unwrap()
}

/// Has the guest send to the hub, which acknowledges every second segment.
fn transfer(case: usize, is_restricted: bool, steps: usize) {
    let (_, protocol, flows, port) = CASES[case];
    let (authority, hub) = Authority::found("hub", "10.99.0.1/24".parse().unwrap()).unwrap();
    let guest = authority.enrol("guest", Ipv4Addr::new(10, 99, 0, 2), Grants::default()).unwrap();
    let rules = RULES.split(' ').filter(|_| is_restricted).map(|it| it.parse().unwrap());
    let amendment =
        Amendment::restrict(&authority, guest.member(), &Vec::from_iter(rules), 1).unwrap();
    let mut wire = Wire::new([hub, guest]);
    wire.nodes[0].0.amend(Time::ZERO, vec![amendment]);
    (0..3_000).for_each(|_| wire.step());

    let mut rng = fastrand::Rng::with_seed(1);
    let sources = Vec::from_iter((0..flows).map(|_| rng.u16(6_000..32_000)));
    let ends = |flow: usize| [(2, sources[flow % flows]), (1, port)];
    let back = |flow, flags| packet(protocol, [ends(flow)[1], ends(flow)[0]], flags, 40);
    if port != 5_000 {
        (0..flows).for_each(|flow| wire.nodes[0].0.handle_packet(wire.now, &back(flow, 0x02)));
    }
    let data = Vec::from_iter((0..BATCH).map(|flow| packet(protocol, ends(flow), 0x10, PACKET)));
    let acks = Vec::from_iter((0..BATCH).step_by(2).map(|flow| back(flow, 0x10)));
    for _ in 0..steps {
        data.iter().for_each(|packet| wire.nodes[1].0.handle_packet(wire.now, packet));
        acks.iter()
            .filter(|_| protocol == TCP)
            .for_each(|it| wire.nodes[0].0.handle_packet(wire.now, it));
        wire.step();
    }
    let status = wire.nodes[0].0.status(wire.now);
    assert!(status.dropped.forbidden == 0 && wire.delivered > steps * BATCH * 9 / 10, "{status:?}");
}

fn packet(protocol: u8, [from, to]: [(u8, u16); 2], flags: u8, len: usize) -> Vec<u8> {
    let mut packet = vec![0; len];
    (packet[0], packet[8], packet[9], packet[32], packet[33]) = (0x45, 64, protocol, 0x50, flags);
    packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
    packet[12..20].copy_from_slice(&[10, 99, 0, from.0, 10, 99, 0, to.0]);
    packet[20..24].copy_from_slice(&[from.1.to_be_bytes(), to.1.to_be_bytes()].concat());
    if protocol == UDP {
        packet[24..26].copy_from_slice(&(len as u16 - 20).to_be_bytes());
    }
    let sum = checksum::of(&packet[..20]);
    packet[10..12].copy_from_slice(&sum);
    packet
}

/// Two nodes, each of which gets what the other has sent at once.
struct Wire {
    now: Time,
    nodes: [(Node, Outbox); 2],
    /// The packets that the hub has let through.
    delivered: usize,
}

fn address(node: usize) -> SocketAddr {
    ([192, 0, 2, node as u8 + 1], PORT).into()
}

impl Wire {
    fn new(identities: [Identity; 2]) -> Self {
        let mut index = 0;
        let nodes = identities.map(|identity| {
            let (config, epoch, capabilities) =
                (Config::default(), Instant::now(), Capabilities::ALL);
            let mut node = Node::new(Setup {
                identity,
                config,
                boot: 1,
                seed: index as u64,
                epoch,
                capabilities,
            })
            .unwrap();
            let (name, addresses) = ("wire".into(), vec![address(index).ip()]);
            let interface = Interface {
                id: WIRE,
                name,
                addresses,
                mtu: 1_500,
                mesh: true,
                uplink: false,
                metered: false,
            };
            node.interface_up(Time::ZERO, interface);
            index += 1;
            (node, Outbox::default())
        });
        Self { now: Time::ZERO, nodes, delivered: 0 }
    }

    fn step(&mut self) {
        let mut buffer = [0; 2_000];
        for from in [1, 0] {
            self.now += Duration::from_micros(500);
            let [(node, out), (other, other_out)] =
                self.nodes.get_disjoint_mut([from, 1 - from]).unwrap();
            node.poll(self.now, out);
            for datagram in out.transmits().iter().flat_map(|it| it.datagrams()) {
                let copy = &mut buffer[..datagram.len()];
                copy.copy_from_slice(datagram);
                other.handle_datagram(
                    self.now,
                    LinkAddr::udp(WIRE, address(from)),
                    copy,
                    other_out,
                );
            }
            self.delivered += if from == 0 { out.packets().count() } else { 0 };
            out.clear();
        }
    }
}

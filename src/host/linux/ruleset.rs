//! The nftables rules of a gateway, as a pure function of its settings and the devices.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;
use tresse_core::config::Config;
use tresse_core::types::{Lease, PORT_BLOCKS, port_block};

use super::policy::TUNNEL_MARK;
use crate::host::{DesiredState, Device, Family, LAN_DNS_PORT, Overlay};

/// The mark of a visitor's connection at the exit, by which it is ended together with its lease.
const LEASE_MARK: u32 = 0x7376;
/// The new connections that may take ports of one block. Conntrack holds each for two minutes, so
/// at this pace a block never runs out. Those beyond it keep their own port where they can.
const BLOCK_PACE: &str = "limit rate 6/second burst 250 packets";

/// What the rules are made from.
pub struct Ruleset<'a> {
    pub overlay: Overlay,
    pub tun: &'a Device,
    pub devices: &'a [Device],
    pub config: &'a Config,
    pub desired: &'a DesiredState,
}

/// The rules of each chain.
#[derive(Default)]
struct Chains {
    /// Marks the answers that must return through the tunnel.
    answers: Vec<String>,
    /// Changes the destinations of what arrives.
    arrivals: Vec<String>,
    /// The same for the ports of leases, which the exit's own programs may use too.
    leases: Vec<String>,
    lookups: Vec<String>,
    input: Vec<String>,
    /// What applies even to connections that are established.
    always: Vec<String>,
    openings: Vec<String>,
    /// Changes the sources of what leaves.
    departures: Vec<String>,
    blocks: Vec<String>,
    /// Drops what should have been translated and was not, since conntrack could not place it.
    strays: Vec<String>,
}

impl Ruleset<'_> {
    /// The chains of the table. `guards` come after all that is let through.
    pub fn chains(&self, guards: &str) -> String {
        let (mut chains, tun) = (Chains::default(), self.tun_name());
        for family in Family::ALL {
            self.lease_ports(&mut chains, family);
            self.publish_ports(&mut chains, family);
            self.serve_members(&mut chains, family);
            self.serve_lans(&mut chains, family);
        }
        let Chains {
            answers,
            mut arrivals,
            leases,
            lookups,
            input,
            mut always,
            openings,
            departures,
            blocks,
            strays,
        } = chains;
        let to_leases = Vec::from_iter(
            (!leases.is_empty()).then(|| "fib daddr type local jump leases".to_owned()),
        );
        arrivals.extend_from_slice(&to_leases);
        for way in ["iifname", "oifname"] {
            always.insert(
                0,
                format!(
                    "{way} {tun} tcp flags & (syn | rst) == syn tcp option maxseg size set rt mtu"
                ),
            );
        }
        if self.config.offer_exit {
            always.push(format!("oifname {tun} ct direction original ct mark {LEASE_MARK} drop"));
        }
        let usual = [
            "iifname \"tresse*\" accept",
            "ct state established,related accept",
            "ct status dnat accept",
        ];
        let forward =
            [always, usual.map(String::from).into(), openings, vec![guards.into()]].concat();
        let translated = ["ct status snat accept", "ct direction reply accept"].map(String::from);
        let strays = [translated.into(), strays].concat();
        [
            ("leases", "", leases),
            ("lookups", "", lookups),
            ("blocks", "", blocks),
            ("answers", "type filter hook prerouting priority mangle", answers.clone()),
            ("own_answers", "type route hook output priority mangle", answers),
            ("prerouting", "type nat hook prerouting priority dstnat - 1", arrivals),
            ("output", "type nat hook output priority -101", to_leases),
            ("input", "type filter hook input priority filter", input),
            ("forward", "type filter hook forward priority filter", forward),
            // Ahead of any other table's NAT, which knows nothing of the blocks.
            ("postrouting", "type nat hook postrouting priority srcnat - 1", departures),
            ("strays", "type filter hook postrouting priority srcnat + 1", strays),
        ]
        .into_iter()
        .filter(|(.., rules)| !rules.is_empty())
        .map(|(name, hook, rules)| format!("chain {name} {{\n{hook}\n{}\n}}\n", rules.join("\n")))
        .collect()
    }

    /// At an exit: leads each leased port to the same port of its member.
    fn lease_ports(&self, chains: &mut Chains, family: Family) {
        let (ip, tun, subnet) = (keyword(family), self.tun_name(), self.own(family).trunc());
        let leases = self.desired.leases.iter().filter(|it| it.request.families[family as usize]);
        if leases.clone().next().is_none() {
            return;
        }
        let loopback = if family == Family::V4 { "127.0.0.0/8" } else { "::1" };
        chains.leases.push(format!("{ip} daddr {{ {subnet}, {loopback} }} return"));
        for &Lease { member, request } in leases {
            let (protocol, port) = (request.port.protocol(), request.port.number);
            let to: IpAddr = match subnet {
                IpNet::V4(_) => Ipv4Addr::from(member).into(),
                IpNet::V6(net) => {
                    Ipv6Addr::from_bits(net.addr().to_bits() | u128::from(member.0)).into()
                }
            };
            let is_family = nfproto(family);
            chains.leases.push(format!(
                "{is_family} {protocol} dport {port} ct mark set {LEASE_MARK} dnat {ip} to {to}"
            ));
            chains.always.push(format!(
                "ct mark {LEASE_MARK} {ip} daddr {to} {protocol} dport {port} accept"
            ));
        }
        // A member that visits would be answered directly, so it appears as the address that it asked.
        chains.departures.push(format!(
            "{is_family} iifname {tun} oifname {tun} ct mark {LEASE_MARK} snat {ip} to ct original {ip} daddr",
            is_family = nfproto(family)
        ));
    }

    /// At the member: leads visitors on to their target, and their answers back.
    fn publish_ports(&self, chains: &mut Chains, family: Family) {
        let (ip, tun, own) = (keyword(family), self.tun_name(), self.own(family).addr());
        let inside = set(self.inside(family));
        for it in self.config.publish.iter().filter(|it| it.families()[family as usize]) {
            let (protocol, port) = (it.public.protocol(), it.public.number);
            let to = SocketAddr::new(it.host.unwrap_or(own), it.port);
            chains.arrivals.push(format!(
                "iifname {tun} {ip} saddr != {inside} {ip} daddr {own} {protocol} dport {port} \
                 ct mark set {TUNNEL_MARK} dnat {ip} to {to}"
            ));
            chains.answers = vec![format!(
                "ct direction reply ct mark {TUNNEL_MARK} meta mark set {TUNNEL_MARK}"
            )];
        }
    }

    /// What comes out of the tunnel leaves under this machine's address. Only a visitor keeps its
    /// own, and so does a machine of another LAN while it stays on an offered one.
    fn serve_members(&self, chains: &mut Chains, family: Family) {
        let (ip, tun) = (keyword(family), self.tun_name());
        let leaves = format!("oifname != {{ {tun}, \"lo\" }}");
        let from_tunnel = format!("{} iifname {tun} {leaves}", nfproto(family));
        let overlay = self.own(family).trunc();
        chains.departures.push(format!("{ip} saddr {overlay} {leaves} masquerade"));
        let mut kept = vec![format!("{from_tunnel} ct status dnat accept")];
        for (device, lan) in self.offered(family) {
            kept.push(format!("iifname {tun} oifname \"{device}\" {ip} daddr {lan} accept"));
        }
        chains.departures.extend(kept.iter().cloned().chain([format!("{from_tunnel} masquerade")]));
        chains.strays.extend(kept.into_iter().chain([format!("{from_tunnel} drop")]));
    }

    /// The machines of an offered LAN are known to the members, and to no one else. Those of a
    /// shared one are known to no one.
    fn serve_lans(&self, chains: &mut Chains, family: Family) {
        let (ip, tun, inside) = (keyword(family), self.tun_name(), set(self.inside(family)));
        let mut hidden = Vec::new();
        for (device, lan) in self.offered(family) {
            let from = format!("iifname \"{device}\" {ip} saddr {lan} oifname {tun}");
            for chain in [&mut chains.openings, &mut chains.departures, &mut chains.strays] {
                chain.push(format!("{from} {ip} daddr {inside} accept"));
            }
            hidden.push(from);
        }
        let uplinks = self.devices.iter().filter(|it| it.default_routes.contains(&family));
        for from in self.shared(family) {
            chains.openings.push(format!("{from} oifname {tun} accept"));
            hidden.push(format!("{from} oifname {tun}"));
            // For what is excluded from the exit. A global IPv6 prefix needs no NAT there.
            let private = if family == Family::V6 { "ip6 saddr fc00::/7" } else { "" };
            for Device { name, .. } in uplinks.clone() {
                chains.openings.push(format!("{from} oifname \"{name}\" accept"));
                let direct = format!("{from} oifname \"{name}\" {private}");
                chains.departures.push(format!("{direct} masquerade"));
                chains.strays.push(format!("{direct} drop"));
            }
            if self.desired.lan_dns && self.tun.has(family) {
                chains.arrivals.push(format!("{from} meta l4proto {{ tcp, udp }} th dport 53 fib daddr type local jump lookups"));
            }
        }
        if self.shared(family).next().is_some() && self.desired.lan_dns && self.tun.has(family) {
            self.answer_lookups(chains, family);
        }
        if hidden.is_empty() {
            return;
        }
        // A visitor at an exit comes in by an uplink, which may be on an offered LAN too.
        for from in hidden {
            chains.departures.push(format!("{from} ct status dnat accept"));
            chains
                .departures
                .push(format!("{from} meta l4proto {{ tcp, udp }} th sport >= 1024 jump blocks"));
            chains.departures.push(format!("{from} masquerade"));
            chains.strays.extend([format!("{from} ct status dnat accept"), format!("{from} drop")]);
        }
        let low = |bits: u16| match family {
            Family::V4 => format!("0.0.0.{bits}"),
            Family::V6 => format!("::{bits:x}"),
        };
        chains.blocks.extend((0..PORT_BLOCKS).map(|device| {
            let ((first, last), mask) = (port_block(device).into_inner(), low(PORT_BLOCKS - 1));
            format!(
                "{ip} saddr & {mask} == {} meta l4proto {{ tcp, udp }} {BLOCK_PACE} masquerade to :{first}-{last}",
                low(device)
            )
        }));
    }

    /// Leads the LAN's queries to the node's own port, so that another server may keep port 53.
    /// The mark's route goes with the TUN device, so after a crash that server has them again.
    fn answer_lookups(&self, chains: &mut Chains, family: Family) {
        let (ip, tun, own) = (keyword(family), self.tun_name(), self.own(family).addr());
        let (is_family, to) = (nfproto(family), SocketAddr::new(own, LAN_DNS_PORT));
        chains.lookups.extend([
            format!(
                "{is_family} meta l4proto {{ tcp, udp }} meta mark set {TUNNEL_MARK} \
                 fib saddr . mark oifname {tun} meta mark set 0 dnat {ip} to {to}"
            ),
            format!("{is_family} meta mark set 0"),
        ]);
        let to_port =
            format!("{ip} daddr {own} meta l4proto {{ tcp, udp }} th dport {LAN_DNS_PORT}");
        chains
            .input
            .extend([format!("{to_port} ct status dnat accept"), format!("{to_port} drop")]);
    }

    /// A match for the machines behind each shared device. One that is an uplink too also has the
    /// Internet behind it, so there only its own subnets count.
    fn shared(&self, family: Family) -> impl Iterator<Item = String> {
        let shared = self.devices.iter().filter(|it| self.config.share.contains(&it.name));
        shared.filter_map(move |device| {
            let subnets = of_family(device.subnets(), family);
            let from = match device.default_routes[..] {
                [] => nfproto(family).into(),
                _ => format!("{} saddr {}", keyword(family), set(subnets.clone())),
            };
            (!subnets.is_empty()).then(|| format!("iifname \"{}\" {from}", device.name))
        })
    }

    /// Each device that an offered prefix may be behind, with the part of it that may.
    fn offered(&self, family: Family) -> Vec<(&str, String)> {
        let prefixes = of_family(self.config.offer_prefixes.iter().copied(), family);
        let devices = self.devices.iter().filter(|it| it.usable() && it.has(family));
        let behind = |device: &Device| {
            if device.default_routes.is_empty() {
                return prefixes.clone();
            }
            let common = |subnet: IpNet| {
                prefixes.iter().filter_map(move |&prefix| match () {
                    () if prefix.contains(&subnet) => Some(subnet),
                    () => subnet.contains(&prefix).then_some(prefix),
                })
            };
            of_family(device.subnets().flat_map(common), family)
        };
        let lans = devices.map(|device| (&*device.name, behind(device)));
        lans.filter(|(_, lans)| !lans.is_empty()).map(|(name, lans)| (name, set(lans))).collect()
    }

    /// The overlay, and the prefixes that other members offer.
    fn inside(&self, family: Family) -> Vec<IpNet> {
        of_family(self.desired.prefixes.iter().copied().chain([self.own(family)]), family)
    }

    fn own(&self, family: Family) -> IpNet {
        self.overlay.addresses()[family as usize]
    }

    fn tun_name(&self) -> String {
        format!("\"{}\"", self.tun.name)
    }
}

/// Merged, since a set refuses prefixes that overlap.
fn of_family(prefixes: impl Iterator<Item = IpNet>, family: Family) -> Vec<IpNet> {
    IpNet::aggregate(
        &prefixes.filter(|it| Family::of(it.addr()) == family).map(|it| it.trunc()).collect(),
    )
}

fn set(prefixes: Vec<IpNet>) -> String {
    format!("{{ {} }}", Vec::from_iter(prefixes.iter().map(IpNet::to_string)).join(", "))
}

fn keyword(family: Family) -> &'static str {
    ["ip", "ip6"][family as usize]
}

fn nfproto(family: Family) -> &'static str {
    ["meta nfproto ipv4", "meta nfproto ipv6"][family as usize]
}

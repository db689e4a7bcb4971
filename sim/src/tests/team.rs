//! Access rules and changes of grants reach every node, and hold whatever their subject does.

use std::net::Ipv4Addr;

use tresse_core::config::Config;
use tresse_core::identity::{Amendment, Grants};
use tresse_core::node::Sighting;
use tresse_core::wire::control::{Capabilities, Control};

use super::*;

impl Network {
    /// Nodes in a row, each with the capabilities given.
    pub(super) fn row<const N: usize>(
        seed: u64,
        offers: [Capabilities; N],
        loss: f64,
    ) -> (Self, [NodeIndex; N]) {
        let mut net = Self::new(seed);
        let nodes = offers.map(|capabilities| {
            let node = net.add_node(&format!("n{}", net.machines.len()));
            net.machines[node.0].capabilities = capabilities;
            net.restart(node);
            node
        });
        nodes
            .windows(2)
            .for_each(|two| _ = net.connect(two[0], two[1], lossy(loss, link(10.0, 10, 50))));
        net.run_for(secs(10));
        (net, nodes)
    }

    /// Has the founder restrict a node, and returns what it has signed.
    pub(super) fn restrict(&mut self, node: NodeIndex, rules: &str, serial: u64) -> Amendment {
        let rules = Vec::from_iter(rules.split_whitespace().map(|it| it.parse().unwrap()));
        let (authority, member) =
            (self.authority.as_ref().unwrap(), self.machines[node.0].identity.member());
        let amendment = Amendment::restrict(authority, member, &rules, serial).unwrap();
        self.feed(0, |node, now, _| node.amend(now, vec![amendment.clone()]));
        amendment
    }

    fn gets_through(&mut self, from: NodeIndex, ends: [Ipv4Addr; 2]) -> bool {
        let call = self.start_call_between(from, ends, Call::voice(ms(200)));
        self.run_for(secs(3));
        self.call_report(call).missed(Duration::MAX) < 10
    }

    fn opens(&mut self, from: NodeIndex, to: NodeIndex) -> bool {
        self.gets_through(from, [from, to].map(|it| self.address(it)))
    }

    fn digest(&self, node: NodeIndex) -> u128 {
        self.machines[node.0].node.as_ref().unwrap().amendments().digest()
    }

    fn sightings(&mut self, node: NodeIndex) -> Vec<Sighting> {
        let mut sightings = Vec::new();
        self.feed(node.0, |node, now, _| sightings = node.take_sightings(now));
        sightings
    }
}

#[test]
fn a_restriction_spreads_is_not_rolled_back_and_reaches_a_node_that_was_off() {
    let (mut net, [founder, near, guest, far]) = Network::row(1, [Capabilities::ALL; 4], 0.05);
    let lifted = net.restrict(guest, "", 1);
    assert!(net.opens(guest, far));
    net.stop(far);
    net.restrict(guest, "n1", 2);
    net.run_for(secs(2));
    assert_eq!([founder, near].map(|to| net.opens(guest, to)), [false, true]);

    let (to, replay) =
        (net.address(founder).into(), Control::Amendments(vec![lifted.bytes().to_vec()]));
    net.feed(guest.0, |node, _, _| node.forger().control(to, &replay));
    net.restart(far);
    net.run_for(secs(8));
    assert_eq!([founder, far].map(|to| net.opens(guest, to)), [false; 2]);
    // It is the receiver of a transfer that opens the connection.
    let transfer = net.start_transfer(guest, founder);
    assert!(net.goodput(transfer, secs(3)) > 1.0);
    net.stop_transfer(transfer);

    net.restrict(guest, "", 3);
    net.run_for(secs(2));
    assert!(net.opens(guest, far));
}

#[test]
fn a_message_that_overtakes_the_greeting_is_not_lost() {
    for seed in 1..=24 {
        let mut net = Network::new(seed);
        let [founder, guest] = ["founder", "guest"].map(|name| net.add_node(name));
        net.restrict(guest, "exit", 1);
        net.connect(founder, guest, lossy(0.25, link(10.0, 10, 50)));
        net.run_for(secs(30));
        assert_eq!(net.digest(guest), net.digest(founder), "{seed}");
    }
}

#[test]
fn rules_cross_relays_of_the_first_release_and_those_are_known_for_what_they_are() {
    let (new, old) = (Capabilities::ALL, Capabilities::NONE);
    let (mut net, [founder, _, _, middle, _, far]) =
        Network::row(1, [new, old, old, new, old, new], 0.0);
    net.restrict(middle, "exit", 1);
    net.run_for(secs(3));
    assert_eq!([middle, far].map(|it| net.digest(it)), [net.digest(founder); 2]);

    net.restart(far);
    net.run_for(secs(75));
    assert!(!net.opens(middle, far));
    for _ in 0..2 {
        net.feed(founder.0, |node, now, out| _ = node.inquire(now, out));
        net.run_for(secs(1));
    }
    let enforce = net.sightings(founder).into_iter().map(|it| it.release.unwrap().enforces);
    assert_eq!(Vec::from_iter(enforce), [false, false, true, false, true]);
}

#[test]
fn a_withdrawn_exit_stays_withdrawn_when_its_node_shows_the_old_certificate() {
    for capabilities in [Capabilities::ALL, Capabilities::NONE] {
        let mut net = Network::new(1);
        let uses_gate = Config { exit: vec!["gate".into()], ..Config::default() };
        let (founder, laptop) = (net.add_node("founder"), net.add_node_with("laptop", uses_gate));
        let gate = net.add_node_with("gate", Config { offer_exit: true, ..Config::default() });
        // A laptop of the first release goes by the certificate that the founder shows it.
        let old = if capabilities == Capabilities::NONE { [gate, laptop] } else { [gate; 2] };
        for node in old {
            net.machines[node.0].capabilities = Capabilities::NONE;
            net.restart(node);
        }
        [founder, gate].into_iter().for_each(|it| _ = net.connect(laptop, it, link(10.0, 10, 50)));
        net.run_for(secs(5));
        let outward = [net.address(laptop), Ipv4Addr::new(198, 51, 100, 1)];
        assert!(net.gets_through(laptop, outward));

        let member = net.machines[gate.0].identity.member();
        let withdrawal =
            Amendment::grant(net.authority.as_ref().unwrap(), member, Grants::default(), 1);
        net.feed(founder.0, |node, now, _| node.amend(now, vec![withdrawal.unwrap()]));
        net.run_for(secs(1));
        assert!(!net.gets_through(laptop, outward) && net.opens(laptop, gate));
        if capabilities == Capabilities::ALL {
            net.restart(gate);
            net.run_for(secs(5));
            assert!(!net.gets_through(laptop, outward) && net.opens(laptop, gate));
        }
    }
}

#[test]
fn a_members_data_is_counted_across_sessions_and_its_absence_is_timed() {
    let (mut net, [founder, relay, far]) = Network::row(1, [Capabilities::ALL; 3], 0.0);
    let call = Call { size: 1_000, ..Call::voice(secs(1)) };
    for _ in 0..2 {
        net.start_call(far, founder, call);
        net.run_for(secs(3));
        net.restart(far);
        net.run_for(secs(8));
    }
    let usage = net.sightings(founder)[1].usage;
    assert!((100_000..104_000).contains(&usage.received) && usage.sent == 0, "{usage:?}");
    assert!(
        net.sightings(relay).iter().all(|it| it.usage.relayed > 100_000 && it.usage.received == 0)
    );

    net.stop(far);
    net.run_for(secs(100));
    let absences =
        Vec::from_iter(net.sightings(founder).iter().map(|it| it.absence.unwrap().as_secs()));
    assert!(matches!(absences[..], [0, 75..=100]), "{absences:?}");
}

//! A revoked node is cut off everywhere, and nobody else is.

use tresse_core::identity::{Authority, Grants, Revocation};
use tresse_core::wire::datagram::Kind;

use super::*;
use crate::parcel::Parcel;

/// A chain of five, and a shortcut between its ends through the node that is to be revoked.
struct Ring {
    net: Network,
    chain: [NodeIndex; 5],
    links: Vec<LinkIndex>,
    thief: NodeIndex,
}

impl Ring {
    fn new(seed: u64, loss: f64) -> Self {
        let (mut net, hop) = (Network::new(seed), lossy(loss, link(10.0, 10, 50)));
        let chain = ["founder", "b", "c", "d", "far"].map(|name| net.add_node(name));
        let thief = net.add_node("thief");
        let links = chain.windows(2).map(|two| net.connect(two[0], two[1], hop.clone())).collect();
        for end in [chain[0], chain[4]] {
            net.connect(end, thief, hop.clone());
        }
        net.run_for(secs(8));
        Self { net, chain, links, thief }
    }

    fn revoke_thief(&mut self) {
        let revocation = self.net.revocation_of(self.thief);
        self.net.hand(self.chain[0], vec![revocation]);
    }

    fn assert_thief_is_cut_off(&mut self) {
        // It takes no notice of its revocation, and comes back afresh.
        self.net.restart(self.thief);
        self.net.run_for(secs(3));
        let (net, thief) = (&mut self.net, self.thief);
        let ends = self.chain.into_iter().flat_map(|node| [(node, thief), (thief, node)]);
        let calls: Vec<_> = ends.map(|(a, b)| net.start_call(a, b, Call::voice(ms(200)))).collect();
        net.run_for(secs(2));
        assert!(calls.iter().all(|&call| net.call_report(call).missed(Duration::MAX) == 10));
        assert!(self.chain.iter().all(|&node| !net.knows(node, "thief")));
    }
}

impl Network {
    fn revocation_of(&self, node: NodeIndex) -> Revocation {
        self.authority.as_ref().unwrap().revoke(self.machines[node.0].identity.member())
    }

    fn hand(&mut self, node: NodeIndex, revocations: Vec<Revocation>) {
        self.feed(node.0, |node, now, _| node.revoke(now, revocations));
    }

    fn held(&self, node: NodeIndex) -> Vec<Revocation> {
        self.machines[node.0].node.as_ref().unwrap().revocations().to_vec()
    }

    fn knows(&self, node: NodeIndex, name: &str) -> bool {
        let directory = self.machines[node.0].node.as_ref().unwrap().directory();
        directory.iter().any(|listing| listing.name == name)
            || self.status(node).links.iter().any(|link| link.neighbour == name)
    }
}

#[test]
fn a_revoked_relay_is_out_within_two_seconds_and_a_call_across_it_goes_on() {
    for seed in 1..=2 {
        let mut ring = Ring::new(seed, 0.1);
        let ([founder, .., far], thief) = (ring.chain, ring.thief);
        ring.net.start_call(founder, far, Call::voice(secs(5)));
        ring.net.run_for(secs(5));
        let call = ring.net.start_call(founder, far, Call::voice(secs(4)));
        assert!(ring.chain.iter().all(|&node| ring.net.knows(node, "thief")));
        assert!(ring.net.status(thief).packets.relayed > 50);

        ring.revoke_thief();
        ring.net.run_for(secs(2));
        assert!(ring.chain.iter().all(|&node| !ring.net.knows(node, "thief")), "seed {seed}");
        let relayed = ring.net.status(thief).packets.relayed;
        ring.net.run_for(secs(8));
        assert_eq!(ring.net.status(thief).packets.relayed, relayed);
        assert!(ring.net.call_report(call).missed(Duration::MAX) <= 3, "seed {seed}");
        assert_eq!(ring.net.held(thief).len(), 1, "it is not told why");
        ring.assert_thief_is_cut_off();
    }
}

#[test]
fn it_reaches_nodes_that_were_off_or_out_of_reach() {
    // The session outlives the first of these, with its retries ever further apart.
    for outage in [secs(100), secs(620)] {
        let mut ring = Ring::new(1, 0.0);
        let [_, b, c, d, far] = ring.chain;
        ring.net.stop(far);
        ring.net.change_link(ring.links[1], |model| model.dead = true);
        ring.revoke_thief();
        ring.net.run_for(outage);
        assert_eq!([b, c, d].map(|node| ring.net.held(node).len()), [1, 0, 0]);

        ring.net.restart(far);
        ring.net.change_link(ring.links[1], |model| model.dead = false);
        ring.net.run_for(secs(4));
        assert_eq!([c, d, far].map(|node| ring.net.held(node).len()), [1; 3], "{outage:?}");
        ring.assert_thief_is_cut_off();
    }
}

#[test]
fn one_stored_copy_of_a_long_list_outlasts_the_restart_of_all() {
    let mut ring = Ring::new(1, 0.0);
    let authority = ring.net.authority.as_ref().unwrap();
    let former = |n| authority.enrol(&"a".repeat(63), [10, 99, 9, n].into(), Grants::default());
    let list = (1..=150).map(|n| authority.revoke(former(n).unwrap().member())).collect();
    ring.net.hand(ring.chain[0], list);
    ring.revoke_thief();
    ring.net.run_for(secs(2));

    let stored = ring.net.held(ring.chain[2]);
    ring.chain.into_iter().for_each(|node| ring.net.restart(node));
    ring.net.hand(ring.chain[2], stored);
    ring.net.run_for(secs(3));
    assert_eq!(ring.chain.map(|node| ring.net.held(node).len()), [151; 5]);
    ring.assert_thief_is_cut_off();
}

#[test]
fn a_revoked_neighbour_has_no_key_to_the_broadcasts_that_the_others_still_read() {
    let mut ring = Ring::new(1, 0.0);
    let (founder, thief) = (ring.chain[0], ring.thief);
    let unreadable = |ring: &mut Ring| {
        ring.net.capture = Some(Vec::new());
        ring.net.run_for(secs(30));
        let mut overheard = ring.net.capture.take().unwrap();
        overheard.retain(|parcel| {
            matches!(parcel, Parcel::Datagram { to, bytes, .. }
                if to.0 == thief.0 && Kind::of(bytes) == Ok(Kind::Broadcast))
        });
        let (count, before) = (overheard.len(), ring.net.status(thief).dropped.unknown_session);
        overheard.into_iter().for_each(|parcel| ring.net.unpack(parcel));
        (ring.net.status(thief).dropped.unknown_session - before) as f64 / count as f64
    };
    assert_eq!(unreadable(&mut ring), 0.0);
    ring.revoke_thief();
    ring.net.run_for(secs(1));
    assert_eq!(unreadable(&mut ring), 1.0);
    // Without HELLOs under the new key, this link would have run out by now.
    assert_eq!(ring.net.status(founder).neighbours.len(), 1);
}

#[test]
fn the_name_and_the_address_serve_a_new_node_at_once() {
    let mut ring = Ring::new(1, 0.0);
    let Ring { chain, thief, .. } = ring;
    // The old node's boot counter is then ahead of its successor's.
    (0..5).for_each(|_| ring.net.restart(thief));
    ring.net.run_for(secs(3));
    ring.revoke_thief();

    let net = &mut ring.net;
    net.stop(thief);
    let heir = net.add_node("heir");
    let authority = net.authority.as_ref().unwrap();
    net.machines[heir.0].identity =
        authority.enrol("thief", net.address(thief), Grants::default()).unwrap();
    net.restart(heir);
    net.connect(heir, chain[4], link(10.0, 10, 50));
    net.run_for(secs(3));
    let call = net.start_call(chain[0], heir, Call::voice(secs(1)));
    net.run_for(secs(2));
    assert_eq!(net.call_report(call).missed(Duration::MAX), 0);
}

#[test]
fn a_member_cannot_revoke_another() {
    let mut ring = Ring::new(1, 0.0);
    let (own_making, _) = Authority::found("x", "10.99.0.1/16".parse().unwrap()).unwrap();
    let forgery = own_making.revoke(ring.net.machines[ring.chain[2].0].identity.member());
    ring.net.hand(ring.thief, vec![forgery]);
    ring.net.run_for(secs(2));
    assert_eq!(ring.chain.map(|node| ring.net.held(node).len()), [0; 5]);
    assert_eq!(ring.net.status(ring.chain[0]).dropped.forged, 1);
}

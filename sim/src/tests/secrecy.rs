//! What a relay can read, and that no key meets a nonce twice.

use std::collections::{BTreeMap, BTreeSet};

use tresse_core::config::Config;
use tresse_core::wire::datagram::{HEADER, Header, Kind};

use super::main_job::diamond;
use tresse_core::types::LinkAddr;

use super::*;
use crate::parcel::Parcel;

/// The sealed datagrams that have arrived since the capture began, each with its receiver.
fn sealed(net: &mut Network) -> Vec<(usize, Header, Vec<u8>)> {
    let read = |parcel| match parcel {
        Parcel::Datagram { to, bytes, .. } if Kind::of(&bytes) != Ok(Kind::Signal) => {
            Some((to.0, Header::parse(&bytes).unwrap(), bytes))
        }
        _ => None,
    };
    net.capture.replace(Vec::new()).unwrap().into_iter().filter_map(read).collect()
}

#[test]
fn a_relay_opens_the_route_and_only_the_destination_the_payload() {
    let hop = link(10.0, 6, 50);
    let (mut net, [source, sink, left, right], _) = diamond(1, Config::default(), &hop, &hop);
    net.capture = Some(Vec::new());
    net.start_call(source, sink, Call::voice(secs(1)));
    net.run_for(secs(2));
    let mut payload = [0; 16];
    fastrand::Rng::with_seed(7).fill(&mut payload);
    let (payload, address) = (&payload[4..], net.address(sink).octets());

    // A node decrypts in place, so the buffer then holds all that its keys have opened.
    let mut opened: BTreeMap<usize, Vec<u8>> = BTreeMap::new();
    for parcel in net.capture.take().unwrap() {
        let Parcel::Datagram { to: (node, iface), from, mut bytes } = parcel else { continue };
        if Kind::of(&bytes) != Ok(Kind::Relayed) {
            continue;
        }
        let inner = HEADER + 1 + usize::from(bytes[HEADER]) + 16;
        net.feed(node, |node, now, out| {
            node.handle_datagram(now, LinkAddr::udp(iface, from), &mut bytes, out);
            node.handle_datagram(now, LinkAddr::udp(iface, from), &mut bytes[inner..], out);
        });
        opened.entry(node).or_default().extend(bytes);
    }
    let sees = |node: NodeIndex, text: &[u8]| {
        opened[&node.0].windows(text.len()).any(|window| window == text)
    };
    assert!(sees(sink, payload));
    assert!([left, right].into_iter().all(|relay| sees(relay, &address) && !sees(relay, payload)));
}

#[test]
fn a_crash_that_repeats_every_counter_and_random_draw_repeats_no_key() {
    let Pair { mut net, a, b, .. } = Pair::new(1, &[link(10.0, 10, 50)]);
    net.capture = Some(Vec::new());
    let mut life = || {
        [a, b].into_iter().for_each(|node| net.stop(node));
        net.run_for(secs(1));
        sealed(&mut net);
        net.rng = fastrand::Rng::with_seed(5);
        [a, b].into_iter().for_each(|node| net.restart(node));
        net.run_for(secs(2));
        net.start_call(a, b, Call::voice(secs(1)));
        net.run_for(secs(2));
        let by_header =
            |(to, header, bytes): (usize, Header, Vec<u8>)| ((to, header.emit()), bytes);
        sealed(&mut net).into_iter().map(by_header).collect::<BTreeMap<_, _>>()
    };
    let (first, second) = (life(), life());
    let twins: Vec<_> = first.iter().filter_map(|(at, one)| Some((one, second.get(at)?))).collect();
    assert!(twins.len() > 50 && twins.iter().any(|(one, _)| Kind::of(one) == Ok(Kind::Broadcast)));
    // The texts are nearly the same, so under one key and nonce most of their bytes would be.
    for (one, other) in twins {
        let equal = one.iter().zip(other).skip(HEADER).filter(|(a, b)| a == b).count();
        assert!(equal < 6 + one.len() / 16, "{:?}", Header::parse(one));
    }
}

#[test]
fn no_counter_of_a_session_comes_again_when_its_key_changes() {
    let Pair { mut net, a, b, .. } = Pair::new(1, &[link(10.0, 10, 50)]);
    net.capture = Some(Vec::new());
    [a, b].into_iter().for_each(|node| net.restart(node));
    net.run_for(secs(3));
    let call = net.start_call(a, b, Call { per_second: 0.02, ..Call::voice(secs(3_700)) });
    net.run_for(secs(3_700));
    let (mut nonces, mut phases) = (BTreeSet::new(), BTreeSet::new());
    for (to, header, _) in sealed(&mut net) {
        assert!(nonces.insert((to, header.index, header.lane, header.counter)), "{header:?}");
        phases.extend((header.kind == Kind::Sealed).then_some(header.phase));
    }
    assert_eq!((phases.len(), net.call_report(call).missed(PLAYOUT)), (2, 0));
}

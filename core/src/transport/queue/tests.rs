use super::*;

const POLICY: Policy = Policy {
    thinning: None,
    tolerance: Tolerance { target: Duration::from_millis(5), interval: Duration::from_millis(100) },
    ceiling: Rate::from_mbit(10.0),
    hold: Duration::from_millis(80),
    quantum: FULL_DATAGRAM,
    capacity: None,
};

#[derive(Default)]
struct Bench {
    queue: FlowQueue,
    shared: Shared,
    now: Time,
}

impl Bench {
    fn offer(&mut self, port: u16, tos: u8, len: usize) {
        let mut packet = vec![0; len];
        (packet[0], packet[1], packet[9]) = (0x45, tos, ip::UDP);
        packet[20..22].copy_from_slice(&port.to_be_bytes());
        self.queue.enqueue(
            self.now,
            &packet,
            Summary::parse(&packet).unwrap(),
            &POLICY,
            &mut self.shared,
        );
    }

    /// Serves one packet and lets a millisecond pass. Returns its port, class and TOS byte.
    fn serve(&mut self) -> Option<(u8, Class, u8)> {
        self.now += Duration::from_millis(1);
        let mut take = |tier| self.queue.dequeue(self.now, tier, &POLICY, &mut self.shared);
        let Dequeued { row, class, .. } =
            [Tier::Light, Tier::Brief, Tier::Bulk].into_iter().find_map(&mut take)?;
        Some((row[Row::HEADER + 21], class, row[Row::HEADER + 1]))
    }
}

#[test]
fn a_light_flow_overtakes_two_greedy_ones_that_share_the_rest_equally() {
    let (mut bench, mut served) = (Bench::default(), [0i32; 2]);
    for tick in 0..1_000 {
        [0, 0, 0, 1].into_iter().for_each(|port| bench.offer(port, 0, 1_000));
        if tick > 400 && tick % 20 == 0 {
            bench.offer(9, 0, 200);
            assert_eq!(bench.serve(), Some((9, Class::Interactive(0), 0)));
        } else if let (Some((port, class, _)), true) = (bench.serve(), tick > 400) {
            assert_eq!(class, Class::Bulk);
            served[usize::from(port)] += 1;
        }
    }
    assert!(served[0] > 250 && (served[0] - served[1]).abs() < 5, "{served:?}");
}

#[test]
fn the_queue_holds_less_while_many_rows_are_unconfirmed() {
    for (unconfirmed, most) in [(0, 8_192), (10_240, 4_096), (20_000, 2_048)] {
        let mut bench = Bench::default();
        bench.shared.unconfirmed.update(&mut Claim::default(), unconfirmed, 0);
        (0..10_000).for_each(|_| bench.offer(0, 0, 100));
        assert!((most - SHED_BATCH..=most).contains(&bench.queue.packets), "{unconfirmed}");
    }
}

#[test]
fn a_standing_queue_marks_a_flow_with_ecn_and_drops_from_one_without() {
    for ecn in [0, 2] {
        let (mut bench, mut marks) = (Bench::default(), 0);
        (0..50).for_each(|_| bench.offer(0, ecn, 1_000));
        for _ in 0..600 {
            bench.offer(0, ecn, 1_000);
            marks += u64::from(bench.serve().unwrap().2 == 3);
        }
        let drops = bench.shared.dropped.congestion;
        assert!(
            if ecn == 0 { marks == 0 && drops > 3 } else { marks > 3 && drops == 0 },
            "{marks} {drops}"
        );
    }
}

#[test]
fn a_mark_keeps_a_fast_flow_interactive_while_it_leaves_no_backlog() {
    for (tos, expected) in [(36 << 2, Class::Interactive(1)), (0, Class::Bulk)] {
        let mut bench = Bench::default();
        let classes = (0..1_000).map(|_| {
            bench.offer(0, tos, 3_000);
            bench.serve().unwrap().1
        });
        assert_eq!(classes.fold(None, |_, class| Some(class)), Some(expected));
    }
}

#[test]
fn the_queue_and_its_flow_table_stay_within_their_limits() {
    let mut bench = Bench::default();
    (0..30_000).for_each(|port| bench.offer(port, 0, 100));
    assert!(bench.queue.packets <= MAX_PACKETS && bench.queue.flows.len() == Order::FLOWS);
    assert_eq!(bench.queue.packets as u64 + bench.shared.overflows[Limit::QueuedPackets], 30_000);
    assert_eq!(bench.shared.overflows[Limit::Flows], 30_000 - Order::FLOWS as u64);
}

#[test]
fn an_overflow_takes_one_packet_from_each_of_many_flows_in_turn() {
    let mut bench = Bench::default();
    (0..MAX_PACKETS).for_each(|n| bench.offer(n as u16 % 512, 0, 100));
    (0..4 * SHED_BATCH).for_each(|n| bench.offer(512 + n as u16, 0, 100));
    let losses = Vec::from_iter(bench.queue.flows[..512].iter().map(|it| 16 - it.waiting.len()));
    assert_eq!((losses.iter().sum::<usize>(), losses.iter().max()), (4 * SHED_BATCH, Some(&1)));
}

#[test]
fn a_flow_gives_up_the_room_of_a_burst_as_it_drains() {
    let mut bench = Bench::default();
    bench.queue.set_spare(50);
    (0..1_000).for_each(|_| bench.offer(0, 0, 100));
    while bench.serve().is_some() {}
    assert!((50..=100).contains(&bench.queue.flows[0].waiting.capacity()));
}

#[test]
fn among_many_transfers_each_is_bulk_and_a_video_call_of_the_same_rate_is_not() {
    let policy = Policy { capacity: Some(Rate::from_mbit(100.0)), quantum: 65_536, ..POLICY };
    let Bench { mut queue, mut shared, mut now } = Bench::default();
    let mut classes = Vec::new();
    for _ in 0..100 {
        now += Duration::from_millis(10);
        for port in (0..50).flat_map(|port| [port; 2]) {
            let mut packet = [0; 1_250];
            (packet[0], packet[21]) = (0x45, port);
            packet[9] = if port == 49 { ip::UDP } else { ip::TCP };
            queue.enqueue(now, &packet, Summary::parse(&packet).unwrap(), &policy, &mut shared);
        }
        classes.clear();
        for tier in [Tier::Light, Tier::Brief, Tier::Bulk] {
            while let Some(Dequeued { row, class, .. }) =
                queue.dequeue(now, tier, &policy, &mut shared)
            {
                classes.push((row[Row::HEADER + 21], class));
            }
        }
    }
    // The first to arrive in each round find few others waiting.
    assert!((30..49).all(|port| classes.contains(&(port, Class::Bulk))), "{classes:?}");
    assert!(classes.contains(&(49, Class::Interactive(0))));
}

#[test]
fn an_acknowledgement_that_has_waited_gives_way_and_a_fresh_one_does_not() {
    let Bench { mut queue, mut shared, mut now } = Bench::default();
    for (acknowledged, pause) in [(1, 0), (2, 0), (3, 1), (4, 1)] {
        now += Duration::from_millis(pause);
        let ack = tcp::tests::ack(acknowledged, None);
        queue.enqueue(now, &ack, Summary::parse(&ack).unwrap(), &POLICY, &mut shared);
    }
    let left = std::iter::from_fn(|| queue.dequeue(now, Tier::Brief, &POLICY, &mut shared));
    assert_eq!(left.map(|it| it.row[Row::HEADER + 31]).collect::<Vec<_>>(), [1, 4]);
}

#[test]
fn the_fragments_of_a_packet_leave_together_or_are_dropped_together() {
    let (mut bench, mut served) = (Bench::default(), Vec::new());
    for _ in 0..2_000 {
        for (place, flags) in [(1, [0x20, 0]), (2, [0x20, 1]), (3, [0, 2])] {
            let mut packet = [0; 1_400];
            (packet[0], packet[6], packet[7], packet[9]) = (0x45, flags[0], flags[1], ip::UDP);
            packet[21] = place;
            let summary = Summary::parse(&packet).unwrap();
            bench.queue.enqueue(bench.now, &packet, summary, &POLICY, &mut bench.shared);
        }
        bench.offer(9, 0, 1_400);
        served.extend((0..3).filter_map(|_| bench.serve()).map(|it| it.0).filter(|&it| it != 9));
    }
    assert!(bench.shared.dropped.congestion > 100);
    let is_in_turn = |pair: &[u8]| matches!(pair, [1, 2] | [2, 3] | [3, 1]);
    assert!(served.windows(2).all(is_in_turn), "{served:?}");
}

#[test]
fn a_device_with_one_flow_gets_as_much_as_one_with_twenty() {
    use crate::types::{NodeId, port_block};
    for (sharing, share) in
        [(Sharing::Neither, 0.03..0.06), (Sharing::Source(NodeId(0)), 0.48..0.52)]
    {
        let (mut bench, mut served) = (Bench::default(), Vec::new());
        bench.queue.sharing = sharing;
        let (lone, greedy) = (*port_block(0).start(), *port_block(8).start());
        for tick in 0..1_500 {
            [lone, greedy + 1 + tick % 20, greedy + 1 + (tick + 10) % 20]
                .into_iter()
                .for_each(|port| bench.offer(port, 2, 1_000));
            served.push(bench.serve().unwrap().0);
        }
        let of_lone = served[500..].iter().filter(|&&low| low == lone as u8).count() as f64 / 1e3;
        assert!(share.contains(&of_lone), "{sharing:?}: {of_lone}");
    }
}

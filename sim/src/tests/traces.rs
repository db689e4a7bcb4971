//! The trace tells what the paths did, and changes nothing.

use tresse_core::types::{PathSample, Phase, TraceEvent};

use super::*;

/// A transfer over two links, of which the second is dead from 3 s after the trace starts.
fn transfer(traced: bool) -> (Pair, u64) {
    let mut pair = Pair::new(1, &[link(10.0, 20, 100), lossy(0.05, link(4.0, 60, 100))]);
    if traced {
        pair.net.start_trace();
    }
    let transfer = pair.transfer(secs(3));
    pair.set_dead(1, true);
    pair.net.run_for(ms(400));
    let bytes = pair.net.transfer_report(transfer).bytes;
    (pair, bytes)
}

#[test]
fn a_trace_shows_each_paths_rate_loss_phases_and_death_and_changes_nothing() {
    let ((mut pair, bytes), (plain, plain_bytes)) = (transfer(true), transfer(false));
    assert_eq!(bytes, plain_bytes);
    assert_eq!(pair.net.link_bytes(pair.links[0]), plain.net.link_bytes(plain.links[0]));

    let (died, trace) = (pair.net.now.elapsed().as_secs_f64() - 0.4, pair.net.take_trace());
    let samples = |node: &str, interface: &str| -> Vec<(f64, PathSample)> {
        let own = trace.records().iter().filter(|it| it.node == node && it.interface == interface);
        own.filter_map(|it| match &it.event {
            TraceEvent::Sample(sample) => Some((it.time, sample.clone())),
            TraceEvent::Round(_) => None,
        })
        .collect()
    };
    for (interface, mbit, losses) in [("radio1", 10.0, 0.0..0.01), ("radio2", 4.0, 0.01..0.12)] {
        let samples = samples("a", interface);
        let (_, last) = samples.iter().rfind(|(time, _)| *time < died).unwrap();
        assert!((last.rate_mbit / mbit - 1.0).abs() < 0.15, "{last:?}");
        assert!(losses.contains(&last.loss) && last.bulk, "{last:?}");
        for phase in [Phase::Startup, Phase::Drain, Phase::Cruise] {
            assert!(samples.iter().any(|(_, it)| it.phase == phase), "{interface}: {phase:?}");
        }
    }
    let is_noticed = |(time, it): &(f64, PathSample)| *time < died + 0.3 && it.state == "silent";
    assert!(samples("a", "radio2").iter().filter(|(time, _)| *time > died).any(is_noticed));
    assert!(trace.records().iter().any(|it| matches!(it.event, TraceEvent::Round(_))));
    // The second node started later, but its events are on the network's clock too.
    assert!((samples("b", "radio1").last().unwrap().0 - died - 0.4).abs() < 0.05);
}

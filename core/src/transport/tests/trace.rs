use std::time::Duration;

use super::bottleneck::Model;
use super::congestion::{CONTROLLERS, LINK};
use crate::transport::trace::Trace;
use crate::types::{Time, TraceEvent};

#[test]
fn a_trace_costs_nothing_until_it_is_taken_from_and_then_keeps_only_the_newest_events() {
    let (path, mut trace) = (Model::new(CONTROLLERS[0].1, LINK, 0).path, Trace::default());
    let take = |trace: &mut Trace| trace.take(Time::ZERO, "a", |_| "b".into(), |_| "eth0".into());
    trace.record(Time::ZERO, &path, || panic!("an event was made while the trace was off"));
    assert_eq!(take(&mut trace), Default::default());

    for now in (0..70_000).map(|second| Time::ZERO + Duration::from_secs(second)) {
        trace.record(now, &path, || TraceEvent::Sample(path.sample(now, true, 0)));
    }
    let batch = take(&mut trace);
    assert_eq!((batch.records.len(), batch.dropped), (65_536, 4_464));
    assert_eq!(batch.records[0].time, 4_464.0);
    assert_eq!(take(&mut trace), Default::default());
}

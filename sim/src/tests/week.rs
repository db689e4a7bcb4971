//! A week without a restart, in which every counter wraps and the keys roll every hour.

use std::collections::{BTreeMap, BTreeSet};

use tresse_core::config::{Config, OlsrSettings};
use tresse_core::types::{Time, WRAP_AFTER};
use tresse_core::wire::datagram::{Header, Kind, Lane};

use super::*;
use crate::mangler::Mangler;
use crate::parcel::Parcel;

const WEEK: Duration = Duration::from_secs(7 * 24 * 3_600);
/// The timestamps of echoes and of feedback wrap this often.
const STAMP_PERIOD: Duration = Duration::from_micros(1 << 32);
/// Lanes, rows and flows would take years to wrap, so they start this short of it.
const SHORT_OF_WRAP: u64 = 2_000;

/// What the headers of the datagrams show.
#[derive(Default)]
struct Observed {
    /// For each session, one way: its key's phase, and how often that has moved on.
    keys: BTreeMap<u32, (u8, u32)>,
    before_wrap: BTreeSet<(u32, Lane)>,
    wrapped: BTreeSet<(u32, Lane)>,
}

#[test]
fn calls_and_transfers_cross_every_wrap_and_change_of_key_for_a_week() {
    week(OlsrSettings { hello: secs(25), tc: secs(200), ..OlsrSettings::default() });
}

#[test]
#[ignore = "signing a week's TCs at the default interval takes a minute or two"]
fn the_same_week_with_the_default_timers() {
    week(OlsrSettings::default());
}

fn week(olsr: OlsrSettings) {
    WRAP_AFTER.set(Some(SHORT_OF_WRAP));
    let mut net = Network::new(1);
    net.mangler = Some(Mangler::new(1));
    let [server, laptop, sensor] = ["server", "laptop", "sensor"]
        .map(|name| net.add_node_with(name, Config { olsr, ..Config::default() }));
    net.add_public_uplink(server, link(20.0, 2, 50));
    net.add_uplink(laptop, link(3.0, 20, 50), Nat { timeout: secs(120), symmetric: false });
    net.connect(laptop, sensor, lossy(0.03, link(3.0, 6, 50)));

    let (mut observed, mut segments, mut slow_starts) = (Observed::default(), 0, 0);
    for period in 1..=WEEK.div_duration_f64(STAMP_PERIOD).ceil() as u32 {
        net.capture = Some(Vec::new());
        net.run_for(Time::ZERO + STAMP_PERIOD * period - net.now - ms(600));
        let calls = [(laptop, sensor), (server, laptop), (sensor, server)]
            .map(|(from, to)| net.start_call(from, to, Call::voice(secs(1))));
        net.run_for(secs(2));
        let missed = [calls[0], calls[1]].map(|call| net.call_report(call).missed(PLAYOUT));
        assert_eq!(missed, [0, 0], "at wrap {period} of the timestamps");
        // Its session does not outlast the pauses, so it waits for a handshake over a lossy link.
        slow_starts += usize::from(net.call_report(calls[2]).missed(secs(1)) > 0);
        if period % 4 == 0 {
            let transfer = net.start_transfer(server, laptop);
            net.run_for(secs(1));
            net.stop_transfer(transfer);
            let report = net.transfer_report(transfer);
            assert!(report.bytes > 100_000 && report.reordered == 0, "{period}: {report:?}");
            segments += report.bytes / 1_300;
        }
        net.capture.take().unwrap().iter().for_each(|parcel| observed.note(parcel));
    }

    // The two links' sessions lasted all week, and each way they had a new key about every hour.
    let rolls: Vec<u32> =
        observed.keys.values().map(|&(_, rolls)| rolls).filter(|&n| n > 0).collect();
    assert!(rolls.iter().filter(|rolls| (160..=169).contains(*rolls)).count() >= 4, "{rolls:?}");
    println!(
        "keys rolled {rolls:?}, {} lanes wrapped, {slow_starts} slow starts",
        observed.wrapped.len()
    );
    assert!(slow_starts <= 7, "{slow_starts} of 141, which is over 5%");
    assert!(observed.wrapped.len() >= 4 && segments > 2 * SHORT_OF_WRAP);
    for node in [server, laptop, sensor] {
        let Status { dropped, limits, .. } = net.status(node);
        assert_eq!([dropped.malformed, dropped.forged, dropped.replayed], [0; 3]);
        // Data that overtakes a greeting is of no session yet.
        assert_eq!(dropped.over_limit, limits["answers"], "{limits:?}");
    }
}

impl Observed {
    fn note(&mut self, parcel: &Parcel) {
        let Parcel::Datagram { bytes, .. } = parcel else { return };
        let Ok(Header { kind: Kind::Sealed | Kind::Relayed, phase, index, lane, counter }) =
            Header::parse(bytes)
        else {
            return;
        };
        let (last, rolls) = self.keys.entry(index).or_default();
        *rolls += u32::from(std::mem::replace(last, phase) != phase);
        if counter > u32::MAX / 2 {
            self.before_wrap.insert((index, lane));
        } else if self.before_wrap.contains(&(index, lane)) {
            self.wrapped.insert((index, lane));
        }
    }
}

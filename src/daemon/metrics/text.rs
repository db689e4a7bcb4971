//! A status in Prometheus's text format, version 0.0.4.

use std::fmt::Write;

use serde::Serialize;
use tresse_core::types::{DestinationStatus, LinkStatus, PathStatus, Status};

/// A metric of each item of a list: its name, what it means, and its value if it has one.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

#[rustfmt::skip]
const LINK: [Metric<LinkStatus>; 5] = [
    ("up", "1 if it works both ways, on standby or not", |it| flag(it.works())),
    ("standby", "1 if it is metered and not needed", |it| flag(it.state == "standby")),
    ("rtt_seconds", "Its round trip with no queue", |it| Some(it.rtt_ms? / 1e3)),
    ("sent_bytes_total", "UDP payload that paths put on it", |it| count(it.sent_bytes)),
    ("received_bytes_total", "UDP payload that paths brought by it", |it| count(it.received_bytes)),
];

#[rustfmt::skip]
const PATH: [Metric<PathStatus>; 10] = [
    ("up", "1 unless it has fallen silent", |it| flag(it.state != "silent")),
    ("rate_bytes_per_second", "What it is estimated to deliver", |it| Some(it.rate_mbit * 1e6 / 8.0)),
    ("rtt_seconds", "Its round trip", |it| Some(it.rtt_ms / 1e3)),
    ("queue_seconds", "The outward delay that is spent in queues", |it| Some(it.queue_ms / 1e3)),
    ("loss_ratio", "Its recent loss on the way out", |it| Some(it.loss)),
    ("mtu_bytes", "The largest UDP payload known to cross it", |it| Some(it.mtu.into())),
    ("sent_bytes_total", "IP bytes of descriptions and probes", |it| count(it.sent_bytes)),
    ("sent_descriptions_total", "Descriptions sent on it", |it| count(it.sent)),
    ("lost_descriptions_total", "Descriptions lost on it", |it| count(it.lost)),
    ("redundant_descriptions_total", "Repairs and copies sent on it", |it| count(it.redundant)),
];

#[rustfmt::skip]
const DESTINATION: [Metric<DestinationStatus>; 2] = [
    ("confirmed_packets_total", "Packets known to have arrived", |it| count(it.confirmed)),
    ("expired_packets_total", "Packets that no repair was known to save", |it| count(it.expired)),
];

/// Every metric of `status`.
pub fn render(status: &Status) -> String {
    let mut page = Page::default();
    let (name, version) = (&status.name, env!("CARGO_PKG_VERSION"));
    let about = labels(&[("name", name), ("codec", &status.codec), ("version", version)]);
    page.family("info", "The node's name, codec and version", [(about, 1.0)]);
    page.family(
        "neighbours",
        "Nodes one hop away",
        [(String::new(), status.neighbours.len() as f64)],
    );
    page.family("packets_total", "What the node has carried", fields("event", status.packets));
    page.family("dropped_total", "What the node has refused", fields("cause", status.dropped));
    page.family("limits_total", "How often a table was full", fields("limit", &status.limits));
    page.list("link", &LINK, &status.links, |link| {
        let id = link.id.to_string();
        labels(&[("neighbour", &link.neighbour), ("interface", &link.interface), ("id", &id)])
    });
    page.list("path", &PATH, &status.paths, |path| {
        let (via, id) = (path.via.join(","), path.id.to_string());
        labels(&[("to", &path.to), ("interface", &path.interface), ("via", &via), ("id", &id)])
    });
    page.list("destination", &DESTINATION, &status.destinations, |it| labels(&[("to", &it.name)]));
    page.0
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        writeln!(self.0, "# HELP tresse_{name} {help}.\n# TYPE tresse_{name} {kind}").ok();
        for (labels, value) in samples {
            writeln!(self.0, "tresse_{name}{labels} {value}").ok();
        }
    }

    fn list<T>(&mut self, of: &str, metrics: &[Metric<T>], items: &[T], labels: fn(&T) -> String) {
        for (name, help, value) in metrics {
            let samples = items.iter().filter_map(|item| Some((labels(item), value(item)?)));
            self.family(&format!("{of}_{name}"), help, samples);
        }
    }
}

/// A sample for each field of `counts`, so that the names are those of `status --json`.
fn fields(label: &str, counts: impl Serialize) -> Vec<(String, f64)> {
    let counts = serde_json::to_value(counts).unwrap_or_default();
    let fields = counts.as_object().into_iter().flatten();
    fields.filter_map(|(name, count)| Some((labels(&[(label, name)]), count.as_f64()?))).collect()
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let pairs = pairs.iter().map(|(name, value)| {
        let value = value.replace('\\', r"\\").replace('"', "\\\"").replace(char::is_control, "?");
        format!("{name}=\"{value}\"")
    });
    format!("{{{}}}", pairs.collect::<Vec<_>>().join(","))
}

fn flag(set: bool) -> Option<f64> {
    Some(u8::from(set).into())
}

fn count(count: u64) -> Option<f64> {
    Some(count as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_in_base_units_and_a_name_cannot_end_its_label() {
        let mut status = Status::example();
        status.links[0].interface = "a\"}\\\n\x1b".into();
        let page = render(&status);
        for sample in [
            r#"tresse_link_up{neighbour="hub",interface="a\"}\\??",id="1"} 1"#,
            r#"tresse_link_up{neighbour="hub",interface="wwan0",id="2"} 0"#,
            r#"tresse_path_rtt_seconds{to="camera",interface="wlan0",via="hub,gate",id="0"} 0.03"#,
            r#"tresse_packets_total{event="rebuilt"} 40"#,
            r#"tresse_dropped_total{cause="forged"} 4"#,
            "# TYPE tresse_dropped_total counter",
        ] {
            assert!(page.lines().any(|line| line == sample), "no {sample} in\n{page}");
        }
        assert_eq!(page.matches("tresse_link_rtt_seconds{").count(), 1);
    }
}

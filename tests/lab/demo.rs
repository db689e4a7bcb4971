//! `tresse demo`, with and without namespaces.

use std::process::Command;

use crate::common::*;

/// The share in time and the packets rebuilt, from a row of the closing table.
fn result(output: &str, contender: &str) -> (f64, u64) {
    let row = output.lines().find_map(|line| line.strip_prefix(contender)).expect(output);
    let cells: Vec<_> = row.split_whitespace().collect();
    (cells[0].trim_end_matches('%').parse().unwrap(), cells[2].parse().unwrap())
}

#[test]
fn the_demo_measures_real_daemons_and_prints_plain_lines_to_a_pipe() {
    if !privileged() {
        return;
    }
    let output = Command::new(TRESSE).arg("demo").output().unwrap();
    let [text, complaint] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success() && complaint.is_empty(), "{text}{complaint}");
    assert!(text.contains("MEASURED") && !text.contains("SIMULATED"), "{text}");
    assert!(!text.contains(['\x1b', '\r']) && text.lines().all(|line| line.len() <= 80), "{text}");
    assert!(result(&text, "wifi alone").0 < 60.0, "{text}");
    assert!(result(&text, "Mojette").1 > 0 && result(&text, "Reed-Solomon").1 > 0, "{text}");
}

#[test]
fn without_a_tun_device_the_demo_says_why_and_simulates_the_same_story() {
    let Some(network) = network() else { return };
    let [host] = hosts(&network, ["plain"]);
    let text = host.run(&["sh", "-c", "mount -t tmpfs none /dev/net && tresse demo"]).unwrap();
    assert!(text.contains("SIMULATED") && !text.contains("MEASURED"), "{text}");
    assert!(text.contains("cannot open /dev/net/tun"), "{text}");
    assert!((40.0..50.0).contains(&result(&text, "wifi alone").0), "{text}");
    assert!((85.0..95.0).contains(&result(&text, "cell alone").0), "{text}");
    for codec in ["Mojette", "Reed-Solomon"] {
        let (in_time, rebuilt) = result(&text, codec);
        assert!(in_time > 98.0 && rebuilt > 0, "{text}");
    }
}

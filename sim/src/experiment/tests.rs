//! Experiment files, and whole runs of small ones.

use std::path::Path;

use proptest::prelude::*;

use super::*;

const SMALL: &str = r#"
seeds = 2
nodes = { count = 5, area = "400 m", speed = "72 km/h" }
radio = { channels = 2, loss = "5%" }
internet.share = "40%"
traffic = { flows = 2, start = "2 s", length = "1 s" }
sweep.radio.switchable = [false, true]

[[variant]]
name = "a, <b>"
[[variant]]
name = "c"
config.codec = "reed-solomon"
radio.loss = 0
"#;

fn parse(text: &str) -> Result<Experiment, String> {
    Experiment::parse("a.toml", text).map_err(|error| error.to_string())
}

/// The means of the only case of a file.
fn measure<const N: usize>(text: &str, metrics: [Metric; N]) -> [f64; N] {
    let experiment = parse(&format!("seeds = 1\n{text}")).unwrap();
    let results = experiment.run(tresse_core::seeds::vary(1), 1, |_| ());
    metrics.map(|metric| results.estimates(metric).next().unwrap().1.unwrap().mean)
}

#[test]
fn every_shipped_experiment_loads() {
    let mut folders = vec![Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs/sim")];
    let mut count = 0;
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                let text = std::fs::read_to_string(&path).unwrap();
                assert!(parse(&text).expect(&text).cases.len() > 1, "{path:?}");
                count += 1;
            }
        }
    }
    assert!(count >= 5);
}

#[test]
fn a_variant_changes_the_keys_that_it_names_and_no_others() {
    let experiment = parse(SMALL).unwrap();
    let radio = |case: &Case| {
        let radio = &case.scenario.radio;
        format!(
            "{} {} {} {} {}",
            case.variant, case.point.swept[0], radio.switchable, radio.loss, radio.channels
        )
    };
    assert_eq!(
        experiment.cases.iter().map(radio).collect::<Vec<_>>(),
        [
            "a, <b> false false 0.05 2",
            "a, <b> true true 0.05 2",
            "c false false 0 2",
            "c true true 0 2"
        ]
    );
    assert_eq!(
        (&*experiment.swept[0], experiment.cases[0].scenario.nodes.speed),
        ("radio.switchable", 20.0)
    );
}

#[test]
fn a_seed_repeats_exactly_on_any_number_of_threads_and_another_does_not() {
    let experiment = parse(SMALL).unwrap();
    let passed = std::sync::Mutex::new(Duration::ZERO);
    let first = experiment.run(1, 1, |span| *passed.lock().unwrap() += span);
    assert_eq!(*passed.lock().unwrap(), experiment.length());
    let shifted = experiment.run(2, 3, |_| ());
    for (one, other) in first.samples.chunks(2).zip(shifted.samples.chunks(2)) {
        assert_eq!(one[1], other[0]);
        assert_ne!(one[0], one[1]);
    }

    assert!(first.runs_csv().lines().nth(2).unwrap().starts_with("\"a, <b>\",false,2,"));
    assert!(first.summary_csv().contains("\nc,true,delivery,"));
    #[cfg(feature = "plots")]
    for metric in Metric::ALL {
        let svg = first.svg(metric).unwrap();
        assert!(
            svg.contains("a, &lt;b&gt;") && svg.contains(metric.label()) && !svg.contains("NaN")
        );
    }
}

#[test]
fn a_call_crosses_a_chain_until_a_battery_is_empty() {
    let chain = "nodes = { count = 4, layout = 'chain' }\ntraffic = { from = 0, to = 3, start = '5 s', spread = 0, length = '10 s' }\n";
    let [delivery, delay, convergence] =
        measure(chain, [Metric::InTime, Metric::Delay, Metric::Convergence]);
    assert!(
        delivery == 100.0 && (0.4..3.0).contains(&delay) && convergence < 3.0,
        "{delay} {convergence}"
    );

    let on = |battery: &str| {
        measure(&format!("{chain}battery = {{ {battery} }}"), [Metric::Delivery, Metric::Battery])
    };
    assert_eq!(on("life = '10 s', sending = 1, receiving = 1"), [50.0, 0.0]);
    let [idle, sending] =
        [1, 100].map(|power| on(&format!("life = '170 s', sending = {power}, receiving = 1"))[1]);
    assert!((idle - 90.0).abs() < 1e-9 && sending < 87.0, "{idle} {sending}");
}

#[test]
fn uplinks_join_nodes_that_no_radio_does() {
    let apart = "nodes = { count = 2, layout = 'chain', spacing = '1 km' }\ntraffic = { start = '3 s', length = '1 s' }\n";
    assert_eq!(measure(apart, [Metric::Delivery]), [0.0]);
    let [delivery, delay] =
        measure(&format!("{apart}internet.share = 1"), [Metric::Delivery, Metric::Delay]);
    assert!(delivery == 100.0 && (20.0..22.0).contains(&delay), "{delay}");
}

#[test]
fn a_node_is_where_its_waypoints_put_it() {
    // It is out of range from 8 s to 12 s, which is two fifths of the call. The last packets of
    // that time wait for it, and the link may take a second to return.
    let text = r#"
        traffic = { start = "3 s", spread = 0, length = "10 s" }
        [[node]]
        position = [0, 0]
        [[node]]
        position = ["0.15 km", 0]
        waypoints = [
            { at = "6 s", position = [150, 0] },
            { at = "10 s", position = [350, 0] },
            { at = "14 s", position = [150, 0] },
        ]
    "#;
    let [in_time] = measure(text, [Metric::InTime]);
    assert!((50.0..=63.0).contains(&in_time), "{in_time}");
}

#[test]
fn two_swept_keys_give_every_combination_and_a_line_for_each_of_the_second() {
    let text = "seeds = 1\ntraffic = { start = 0, length = '1 ms' }\n[sweep]\nradio.loss = [0, 0.1]\nnodes.count = [2, 3, 4]";
    let experiment = parse(text).unwrap();
    let values = |case: &Case| (case.scenario.radio.loss, case.scenario.count());
    let expected = [2, 3, 4].map(|count| [(0.0, count), (0.1, count)]).concat();
    assert_eq!(experiment.cases.iter().map(values).collect::<Vec<_>>(), expected);
    let results = experiment.run(1, 1, |_| ());
    assert!(results.summary_csv().starts_with("variant,value,second_value,metric,"));
    assert!(results.summary_csv().contains("\nTresse,0.1,3,control,"));
    #[cfg(feature = "plots")]
    assert!(results.svg(Metric::Control).unwrap().contains("Tresse, 4"));
}

#[test]
fn each_draw_is_one_network_for_all_variants_and_differences_are_paired() {
    let text = r#"
        seeds = 2
        draws = 12
        baseline = "near"
        nodes.layout = "chain"
        traffic = { start = "2 s", length = "100 ms" }
        draw.nodes = { count = [2, 3], spacing = [100, 200] }
        variant = [{ name = "near" }, { name = "short", radio.range = 150 }]
    "#;
    let experiment = parse(text).unwrap();
    let results = experiment.run(1, 1, |_| ());
    let mut cut_off = 0.0;
    for (case, difference) in results.differences(Metric::Delivery) {
        assert_eq!(case.point.drawn[0], case.scenario.count().to_string());
        let expected = if case.point.drawn[1] == "200" { -100.0 } else { 0.0 };
        assert_eq!(difference.map(|it| (it.mean, it.margin)), Some((expected, Some(0.0))));
        cut_off += expected / 12.0;
    }
    let [("short", Some(comparison))] = results.comparisons(Metric::Delivery)[..] else { panic!() };
    assert!(cut_off > -100.0 && (comparison.difference.mean - cut_off).abs() < 1e-9);
    assert_eq!(comparison.first_decile, -100.0);
    assert!(
        results.differences_csv().starts_with("variant,value,nodes.count,nodes.spacing,metric")
    );
}

#[test]
fn airtime_is_put_down_to_its_purpose_and_what_goes_free_takes_none() {
    use Metric::*;
    let chain = "nodes = { count = 3, layout = 'chain' }\nradio.driver = false\ntraffic = { from = 0, to = 2, start = '3 s', spread = 0, length = '8 s' }\n";
    let purposes = [AirtimeData, AirtimeFeedback, AirtimeSessions, AirtimeLinkState, AirtimeEchoes];
    let paid = measure(chain, purposes);
    // 800 frames in 10 s, each of about 160 µs with its pause and its acknowledgement.
    assert!((12.0..15.0).contains(&paid[0]) && paid.iter().all(|&it| it > 0.0), "{paid:?}");
    let free = format!("{chain}radio.free = ['sessions', 'link_state']");
    let [data, _, sessions, link_state, _] = measure(&free, purposes);
    assert!((data / paid[0] - 1.0).abs() < 0.05 && sessions + link_state == 0.0, "{data}");
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (text, expected) in [
        ("\nseed = 1", "line 2: unknown key `seed`; did you mean `seeds`?"),
        ("seeds = 0", "line 1: `seeds`: give 1 to 10000"),
        ("version = 2", "line 1: format 2 is from a newer Tresse"),
        ("plots = ['dellay']", "line 1: unknown value `dellay`; did you mean `delay`?"),
        ("[nodes]\ncount = 1", "line 2: `nodes.count`: 1 is out of range; give 2 to 5000"),
        ("nodes.speed = 'fast'", "line 1: \"fast\" is not a speed"),
        ("radio.rate = 0", "line 1: `radio.rate`: 0 kbit/s is out of range"),
        ("radio.sensing = 10", "line 1: `radio.sensing`: 10.0 is out of range; give 250.0 to"),
        ("traffic.size = 1500", "line 1: `traffic.size`: 1500 is out of range; give 4 to 1472"),
        ("traffic.from = 1\ntraffic.to = 1", "line 2: `traffic.to`: a flow cannot end where"),
        ("config.port = 1", "line 1: `config.port`: the simulator decides this"),
        (
            "[[variant]]\nname = 'a'\nconfig.routing.paths = 0",
            "line 3: `config.routing.paths`: 0 is",
        ),
        (
            "[[variant]]\nname = 'a'\nconfig.codek = 1",
            "line 3: unknown key `codek`; did you mean `codec`?",
        ),
        ("[[variant]]\nname = 'a'\nseeds = 1", "line 3: `seeds` is for the whole experiment"),
        (
            "[[variant]]\nname = 'a'\n[[variant]]\nname = 'a'",
            "line 3: two variants are named \"a\"",
        ),
        ("[variant]\nname = 'a'", "line 1: write each variant as a [[variant]] table"),
        ("[sweep]\nnodes.count = [2,\n0]", "line 3: `nodes.count`: 0 is out of range"),
        ("[sweep]\nnodes.count = [2, 2]", "line 2: 2 is swept twice"),
        (
            "[sweep]\nnodes.count = [2]\nradio = { loss = [0], queue = [9000] }",
            "line 1: give [sweep] one key or two",
        ),
        ("[draw]\nnodes.count = 2", "line 1: give [draw] keys with lists of values"),
        (
            "sweep.radio.loss = [0]\ndraw.nodes.count = [2]",
            "line 2: give [sweep] or [draw], and not both",
        ),
        ("baseline = 'x'", "line 1: `baseline`: no variant is named \"x\""),
        ("nodes.area = 9\nnodes.neighbours = 5", "line 2: `nodes.neighbours`: it decides `area`"),
        ("node = [{ position = [0, 0] }]", "line 1: `node`: 1 is out of range"),
        (
            "nodes.count = 2\n[[node]]\nposition = [0, 0]\nwaypoints = [{ at = 0, position = [1, 1] }]",
            "line 2: `node`: give node 0's waypoints rising times",
        ),
    ] {
        let message = parse(text).err().unwrap_or_default();
        assert!(message.starts_with(&format!("a.toml, {expected}")), "{text}: {message}");
    }
}

proptest! {
    #[test]
    fn any_keys_and_values_give_an_experiment_or_one_line(
        lines in prop::collection::vec(
            "(\\[\\[variant]]|\\[sweep]|(sweep\\.)?(name|variant|sweep|nodes|nodes\\.count|traffic\\.to|config\\.mtu) = (0|3|'a'|\\[]|\\[2, 0]|\\{}|\\[\\{}]))",
            0..5,
        ),
    ) {
        match parse(&lines.join("\n")) {
            Ok(experiment) => prop_assert!(!experiment.cases.is_empty()),
            Err(message) => prop_assert!(message.starts_with("a.toml") && !message.contains('\n')),
        }
    }
}

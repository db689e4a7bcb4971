use std::fs;
use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;
use tresse_core::types::Rate;

use super::*;

const NETWORK: &str = r#"
version = 1
length = "10 s"
node = [{ name = "a" }, { name = "b" }, { name = "web", daemon = false }]
[[link]]
name = "radio"
between = ["a", "b"]
both = { rate = "5 Mbit/s", delay = "10 ms", loss = "2%" }
[[uplink]]
name = "cell"
node = "a"
nat = {}
[[uplink]]
name = "fibre"
node = "web"
"#;

fn parse(more: &str) -> Result<Plan, String> {
    Plan::parse("x.toml", &format!("{NETWORK}{more}")).map_err(|e| format!("{e:#}"))
}

#[test]
fn every_lab_file_that_is_shipped_loads_and_has_traffic() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("configs/lab");
    let plans: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|file| Plan::load(&file.unwrap().path()).unwrap())
        .collect();
    assert!(!plans.is_empty());
    assert!(plans.iter().all(|plan| plan.calls.len() + plan.transfers.len() > 0));
}

#[test]
fn an_event_changes_only_what_it_names() {
    let plan = parse("[[event]]\nat = '1s'\nlink = 'radio'\nboth = { loss = 0 }").unwrap();
    let mut model = plan.links[0].both.model();
    assert_eq!(model.loss, 0.02);
    plan.events[0].both.apply(&mut model);
    assert_eq!((model.loss, model.rate), (0.0, Some(Rate::from_mbit(5.0))));
    assert_eq!(model.delay, Duration::from_millis(10));
}

#[test]
fn a_trace_is_read_from_beside_the_file_and_replaces_the_rate() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("lab.toml");
    let event = "[[event]]\nat = '1s'\nlink = 'radio'\nback = { trace = 'drive' }";
    fs::write(&path, format!("{NETWORK}{event}")).unwrap();
    fs::write(folder.path().join("drive"), "1\n5\n").unwrap();
    let plan = Plan::load(&path).unwrap();
    let mut model = plan.links[0].both.model();
    plan.events[0].back.apply(&mut model);
    assert!(model.trace.is_some() && model.rate.is_none());

    fs::write(folder.path().join("drive"), "1\nfive\n").unwrap();
    assert!(format!("{:#}", Plan::load(&path).unwrap_err()).contains("drive: line 2"));
}

#[test]
fn a_flow_takes_the_tunnel_unless_it_cannot_or_is_told_otherwise() {
    let plan = parse("[[call]]\nfrom = 'a'\nto = 'b'\nstart = '4s'").unwrap();
    assert_eq!(plan.calls[0].call(plan.length).length, Duration::from_secs(6));
    assert_eq!(plan.addressing("a", "b", None).unwrap(), Addressing::Tunnel);
    assert_eq!(plan.addressing("b", "a", Some("radio")).unwrap(), Addressing::Link(0));
    assert_eq!(plan.addressing("a", "web", None).unwrap(), Addressing::Public(1));
    assert_eq!(plan.clone().over_bare_link("radio").unwrap().founder(), None);
    assert!(plan.over_bare_link("cell").is_err());
}

#[test]
fn a_mistake_is_named_with_its_place() {
    let call = "[[call]]\nfrom = 'a'\n";
    let event = "[[event]]\nat = '1s'\nlink = 'radio'\n";
    let transfer = "[[transfer]]\nclient = 'a'\nserver = 'b'\ndirection = 'up'\n";
    for (table, keys, complaint) in [
        (call, "to = 'c'", "x.toml: call 1: there is no node `c`; the nodes are: a, b, web"),
        (call, "to = 'a'", "both its ends are a"),
        (call, "to = 'b'\nsize = 3", "size must be"),
        (call, "to = 'b'\nper_second = 0", "change its rate"),
        (call, "to = 'b'\nstart = '5s'\nlength = '6s'", "does not fit"),
        (call, "to = 'web'\nover = 'radio'", "does not join a and web"),
        (call, "to = 'web'\nover = 'fibre'", "is not one of a"),
        (transfer, "start = '8s'", "transfer 1: a transfer must last longer than its warm-up"),
        (event, "", "event 1: it changes nothing"),
        (event, "rebind = true", "has no NAT"),
        (event, "both = { rate = 0 }", "dead = true"),
        (event, "both = { los = 0.1 }", "line 19: unknown key `los`; did you mean `loss`?"),
        (event, "both = { trace = 'none' }", "cannot read none"),
        ("[[uplink]]\nnode = 'b'\n", "name = 'radio'", "two links are called radio"),
        ("[[uplink]]\nnode = 'b'\n", "name = '../x'", "cannot name a link"),
    ] {
        let error = parse(&format!("{table}{keys}")).unwrap_err();
        assert!(error.contains(complaint), "{error}");
    }
    let later = NETWORK.replace("version = 1", "version = 2");
    assert!(Plan::parse("x", &later).is_err());
}

proptest! {
    #[test]
    fn a_call_that_is_accepted_ends_with_the_lab(start: u32, length: u32, shift in 0..32_u32) {
        let (start, length) = (start >> shift, length >> shift);
        let call = format!("[[call]]\nfrom = 'a'\nto = 'b'\nstart = '{start}ms'\nlength = '{length}ms'");
        let fits = u64::from(start) + u64::from(length) <= 10_000;
        prop_assert!(parse(&call).is_err() || fits);
    }
}

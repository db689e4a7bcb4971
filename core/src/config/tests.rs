use super::*;

fn refusal(text: &str) -> String {
    Config::parse("t.toml", text).unwrap_err().to_string()
}

#[test]
fn a_file_of_version_1_with_every_key_still_reads() {
    let nets = |text: &str| vec![text.parse().unwrap()];
    let expected = Config {
        port: 7474,
        mtu: 1280,
        mesh: vec!["wlan0".into(), "wlan1".into()],
        uplinks: vec!["eth0".into()],
        metered: vec![Metered::monthly("wwan0", Some(5_000_000_000))],
        overflow: Vec::new(),
        share: Vec::new(),
        publish: Vec::new(),
        endpoints: vec!["gate.example:7474".into()],
        peers: vec!["hub.example:7373".into(), "[2001:db8::1]:443".into()],
        codec: CodecKind::ReedSolomon,
        redundancy: Some(0.25),
        routing: Routing { paths: 3, fp: 3.0, fe: 1.5, cutoff: Some(2.5), ..Routing::default() },
        olsr: OlsrSettings {
            hello: Duration::from_millis(500),
            tc: Duration::from_secs(3),
            ..OlsrSettings::default()
        },
        transport: Sending::default(),
        real_time: Vec::new(),
        best_effort: Vec::new(),
        capacity: Vec::new(),
        exit: vec!["hub".into()],
        relay: false,
        behind_web_server: false,
        exec_only: true,
        include: nets("198.51.100.0/24"),
        exclude: nets("198.51.100.7/32"),
        kill_switch: true,
        offer_exit: true,
        exit_allow: nets("172.16.0.0/12"),
        offer_prefixes: nets("192.168.7.0/24"),
        multicast: true,
        dns: false,
        metrics: None,
    };
    let text = include_str!("../../../tests/fixtures/v1/every-key.toml");
    assert_eq!(Config::parse("every-key.toml", text).unwrap(), expected);
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (text, expected) in [
        ("\noffer-exit = true", "line 2: unknown key `offer-exit`; did you mean `offer_exit`?"),
        ("[routing]\npath = 2", "line 2: unknown key `path`; did you mean `paths`?"),
        ("codec = 'Mojete'", "line 1: unknown value `Mojete`; did you mean `mojette`?"),
        ("\n\nmtu = 1000", "line 3: `mtu`: 1000 is out of range; give 1280 to 9000"),
        ("[routing]\nfp = nan", "line 2: `routing.fp`: NaN is out of range; give 1.0 to 1000.0"),
        ("olsr.tc = '1 ms'", "line 1: `olsr.tc`: 1ms is out of range; give 50ms to 600s"),
        ("olsr.hold = '1 s'", "line 1: `olsr.hold`: 1s is out of range; give 2s to 200s"),
        ("transport.block = 0", "line 1: `transport.block`: 0 is out of range; give 1 to 32"),
        (
            "redundancy = 1\ntransport.block = 17",
            "line 2: `transport.block`: a block has at most 16 repairs; lower this or `redundancy`",
        ),
        ("olsr.mpr = 'weigth'", "line 1: unknown value `weigth`; did you mean `weight`?"),
        (
            "real_time = 'a'\nbest_effort = 'a'",
            "line 2: `best_effort`: a is in `real_time` too; to carry both, list it in neither",
        ),
        (
            "capacity = 'a=0'",
            "line 1: \"a=0\" is not an interface with a rate above zero, such as \"wlan0=54 Mbit/s\"",
        ),
        ("mesh = ['a', 'a']", "line 1: `mesh`: a is given twice"),
        (
            "metered = 'a'\noverflow = 'a'",
            "line 2: `overflow`: a is in `metered` too; give it one role",
        ),
        ("publish = ['80=1', '80=10.0.0.2:2']", "line 1: `publish`: TCP port 80 is given twice"),
        ("exit = ''", "line 1: `exit`: \"\" is not a node's name"),
        ("include = 'lan'", "line 1: \"lan\" is not a prefix such as 192.168.1.0/24"),
        (
            "metrics = 0",
            "line 1: \"0\" is not a port such as 9373, or an address such as [::]:9373",
        ),
        ("dns = 'no'", "line 1: invalid type: string \"no\", expected true or false"),
        ("novelty = 1\nversion = 2", "line 2: format 2 is from a newer Tresse; upgrade this node"),
    ] {
        assert_eq!(refusal(text), format!("t.toml, {expected}"));
    }
}

#[test]
fn a_flag_may_supply_the_exit_that_a_kill_switch_needs() {
    let mut config = Config::parse("", "kill_switch = true").unwrap();
    assert!(config.validate().unwrap_err().to_string().contains("needs an exit"));
    config.exit = vec!["hub".into()];
    assert_eq!(config.validate(), Ok(()));
}

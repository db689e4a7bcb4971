use std::net::IpAddr;

use super::*;

const TUN: u32 = 9;

struct Laptop {
    config: Config,
    desired: DesiredState,
    devices: Vec<Device>,
    tun: Device,
}

fn overlay() -> Overlay {
    Overlay { ipv4: "10.99.0.2/24".parse().unwrap(), ipv6: "fd00::2/64".parse().unwrap() }
}

fn prefixes(texts: &[&str]) -> Vec<IpNet> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

impl Laptop {
    fn new() -> Self {
        Self {
            config: Config { exit: vec!["server".into()], ..Config::default() },
            desired: DesiredState::default(),
            devices: vec![
                Device::example(2, "wlan0", "192.168.1.2/24", Some("192.168.1.1")),
                Device::example(3, "wwan0", "100.64.0.2/24", Some("100.64.0.1")),
            ],
            tun: Device {
                index: TUN,
                addresses: overlay().addresses().into(),
                ..Device::default()
            },
        }
    }

    fn policy_in(&self, slot: Slot) -> Policy {
        let Self { config, desired, devices, tun } = self;
        PolicyInput {
            slot,
            tun,
            overlay: overlay(),
            config,
            devices,
            desired,
            ephemeral: 32_768..=60_999,
        }
        .policy()
    }

    /// What the exit's table does with `address`, best first.
    fn exit_for(&self, address: &str) -> Vec<Target> {
        let address: IpAddr = address.parse().unwrap();
        let mut routes = self.table(Stage::Exit);
        routes.retain(|route| route.to.contains(&address));
        let longest = routes.iter().map(|route| route.to.prefix_len()).max();
        routes.retain(|route| Some(route.to.prefix_len()) == longest);
        routes.sort_by_key(|route| route.metric);
        routes.into_iter().map(|route| route.target).collect()
    }

    fn table(&self, stage: Stage) -> Vec<Route> {
        let mut routes = self.policy_in(Slot(0)).routes;
        routes.retain(|route| route.table == FIRST_PRIORITY + SLOTS * stage as u32);
        routes
    }
}

#[test]
fn a_machine_with_one_device_and_no_exit_needs_no_rule() {
    let mut laptop = Laptop::new();
    laptop.config.exit.clear();
    laptop.devices.truncate(1);
    let policy = laptop.policy_in(Slot(0));
    assert_eq!(policy.rules, []);
    let subnets: Vec<_> = policy.routes.iter().map(|route| route.to).collect();
    assert_eq!(subnets, prefixes(&["10.99.0.0/24", "fd00::/64"]));
}

#[test]
fn an_exclusion_wins_over_an_inclusion_of_any_length() {
    let mut laptop = Laptop::new();
    laptop.config.include = prefixes(&["198.51.0.0/16", "203.0.113.7/32"]);
    laptop.config.exclude = prefixes(&["198.51.100.0/24", "203.0.113.0/24"]);
    assert_eq!(laptop.exit_for("198.51.1.1"), [Target::devices([TUN])]);
    assert_eq!(laptop.exit_for("198.51.100.1"), [Target::Throw]);
    assert_eq!(laptop.exit_for("203.0.113.7"), [Target::Throw]);
    assert_eq!(laptop.exit_for("192.0.2.1"), []);
    assert_eq!(laptop.exit_for("2001:db8::1"), []);
}

#[test]
fn the_kill_switch_waits_behind_the_tunnel() {
    let mut laptop = Laptop::new();
    assert_eq!(laptop.exit_for("2001:db8::1"), [Target::devices([TUN])]);
    laptop.config.kill_switch = true;
    assert_eq!(laptop.exit_for("2001:db8::1"), [Target::devices([TUN]), Target::Unreachable]);
}

#[test]
fn a_family_that_the_tunnel_lacks_is_blocked() {
    let mut laptop = Laptop::new();
    laptop.tun.addresses.truncate(1);
    assert_eq!(laptop.exit_for("2001:db8::1"), [Target::Unreachable]);
}

#[test]
fn an_exit_for_exec_alone_takes_no_route() {
    let mut laptop = Laptop::new();
    laptop.config.exec_only = true;
    assert_eq!(laptop.table(Stage::Exit), []);
}

#[test]
fn arp_is_helped_only_where_the_main_table_is_ambiguous() {
    let mut laptop = Laptop::new();
    assert_eq!(laptop.table(Stage::Arp), []);
    laptop.devices.push(Device::example(4, "wwan1", "100.64.0.2/24", Some("100.64.0.1")));
    laptop.devices.push(Device::example(5, "eth0", "203.0.113.9/32", Some("172.31.1.1")));
    let routes: Vec<_> =
        laptop.table(Stage::Arp).into_iter().map(|route| (route.to, route.target)).collect();
    let to = prefixes(&["100.64.0.0/24", "100.64.0.1/32", "172.31.1.1/32"]);
    let via = [Target::devices([3, 4]), Target::devices([3, 4]), Target::devices([5])];
    assert_eq!(routes, to.into_iter().zip(via).collect::<Vec<_>>());
}

#[test]
fn every_skip_has_a_place_to_land_and_nodes_own_only_their_own() {
    let mut laptop = Laptop::new();
    laptop.desired = DesiredState {
        prefixes: prefixes(&["10.5.0.0/16"]),
        portal: true,
        capture_dns: true,
        ..Default::default()
    };
    laptop.devices.push(Device::example(4, "wwan1", "100.64.0.2/24", Some("100.64.0.1")));
    let Policy { rules, routes } = laptop.policy_in(Slot(54));
    assert!(!routes.is_empty() && rules.iter().any(|it| matches!(it.action, Action::Goto(_))));
    for rule in &rules {
        assert!(owns_rule(Slot(54), rule) && !owns_rule(Slot(0), rule));
        if let Action::Goto(priority) = rule.action {
            assert!(priority > rule.priority);
            assert!(rules.iter().any(|to| (to.family, to.priority) == (rule.family, priority)));
        }
    }
    assert!(routes.iter().all(|route| owns_route(Slot(54), route) && !owns_route(Slot(0), route)));
}

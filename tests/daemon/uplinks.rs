//! Life on a laptop: uplinks that come, go and get in each other's way.

use std::thread;
use std::time::Duration;

use super::world::*;
use crate::common::*;

const MEGABYTE: u64 = 1 << 20;

/// Shows that each uplink carries traffic both ways by itself.
fn assert_each_works_alone(world: &World, uplinks: [&Uplink; 2]) {
    for dead in uplinks {
        set_dead(dead, true);
        world.reach_server();
        copy(&world.server, &world.laptop, LAPTOP, MEGABYTE / 4);
        set_dead(dead, false);
    }
}

#[test]
fn two_default_routes_both_work_when_a_strict_filter_is_switched_on_later() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    let cell = world.attach("wwan0", behind_nat(Family::Ipv4));
    let _daemons = world.start(&[], &[]);
    strict_filter(&world.laptop);
    assert_each_works_alone(&world, [&world.wifi, &cell]);
}

#[test]
fn two_modems_with_one_address_and_gateway_both_work_under_an_exit_and_a_strict_filter() {
    let nat = Some(Nat { lan: Some("192.168.8.0/24".parse().unwrap()), ..Nat::default() });
    let modem = Access { nat, ..behind_nat(Family::Ipv4) };
    let Some(world) = World::with(modem.clone(), Family::Ipv4) else { return };
    let second = world.attach("wwan0", modem);
    strict_filter(&world.laptop);
    let _daemons = world.start_exit(&[]);
    world.wait_for_links(&["wlan0", "wwan0"]);
    for (name, uplink) in [("wlan0", &world.wifi), ("wwan0", &second)] {
        // The modem has to ask for the laptop's hardware address, and cannot overhear it.
        sh(&world.laptop, &format!("ip neighbour change 192.168.8.1 dev {name} nud permanent"));
        sh(uplink.router.as_ref().unwrap(), "ip neighbour flush dev lan");
    }
    assert_each_works_alone(&world, [&world.wifi, &second]);
    assert_eq!(world.seen_as(0), world.server_uplink.public[0]);
    sh(&world.laptop, "ping -c1 -w30 192.168.8.1");
}

#[test]
fn an_ipv6_only_uplink_works_beside_another_ipv6_default_route() {
    let Some(world) = World::with(behind_nat(Family::Ipv6), Family::Dual) else { return };
    let cell = world.attach("wwan0", behind_nat(Family::Ipv6));
    let _daemons = world.start_exit(&[]);
    assert_each_works_alone(&world, [&world.wifi, &cell]);
    assert_eq!(world.seen_as(0), world.server_uplink.public[0]);
}

#[test]
fn a_connection_survives_an_uplink_that_changes_address_and_is_then_made_anew() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    let _daemons = world.start(&[], &[]);
    let download = start_copy(&world.server, &world.laptop, LAPTOP, 16 * MEGABYTE);
    let gateway = world.wifi.gateways[0];
    let moved = world.wifi.addresses[0].to_string().replace(".2/", ".77/");
    sh(
        &world.laptop,
        &format!(
            "ip address flush dev wlan0; ip link set wlan0 down; sleep 0.2; ip link set wlan0 up
             ip address add {moved} dev wlan0; ip route add default via {gateway}"
        ),
    );
    world.reach_server();
    world.wifi.link.as_ref().unwrap().unplug();
    eventually(|| world.laptop.run(&["sh", "-c", "! ip link show wlan0"]));
    let _anew = world.attach("wlan0", behind_nat(Family::Ipv4));
    finish_copy(download, 16 * MEGABYTE);
}

#[test]
fn a_named_uplink_may_get_its_address_after_the_start() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    sh(&world.laptop, "ip address flush dev wlan0");
    let _daemons =
        [world.server.up(&[]).unwrap(), world.laptop.up(&["--uplink", "wlan0"]).unwrap()];
    let (address, gateway) = (world.wifi.addresses[0], world.wifi.gateways[0]);
    sh(
        &world.laptop,
        &format!("ip address add {address} dev wlan0; ip route add default via {gateway}"),
    );
    world.reach_server();
}

#[test]
fn a_connection_survives_rebinding_sleep_and_a_crash_of_the_server() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    let [mut server, mut laptop] = world.start(&[], &[]);
    let download = start_copy(&world.server, &world.laptop, LAPTOP, 12 * MEGABYTE);
    world.wifi.rebind().unwrap();
    world.reach_server();
    laptop.signal(Signal::SIGSTOP).unwrap();
    thread::sleep(Duration::from_secs(3));
    laptop.signal(Signal::SIGCONT).unwrap();
    world.reach_server();
    server.kill().unwrap();
    let _server = world.server.up(&[]).unwrap();
    finish_copy(download, 12 * MEGABYTE);
}

#[test]
fn an_idle_laptop_stays_reachable_behind_a_forgetful_nat() {
    let timeout = Duration::from_secs(15);
    let nat = Some(Nat { timeout: Some(timeout), symmetric: true, lan: None });
    let Some(world) = World::with(Access { nat, ..behind_nat(Family::Ipv4) }, Family::Ipv4) else {
        return;
    };
    let _daemons = world.start(&[], &[]);
    let mapping = || world.server.status().unwrap().links[0].endpoint;
    let before = mapping();
    thread::sleep(timeout + Duration::from_secs(3));
    reach(&world.server, &world.laptop, LAPTOP);
    assert_eq!(mapping(), before);
}

#[test]
fn a_server_answers_from_the_address_that_it_was_asked_at() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    sh(&world.server, "ip address add 192.0.2.77/32 dev eth0");
    let first = world.server_uplink.public[0];
    sh(world.internet.core(), &format!("ip route add 192.0.2.77 via {first}"));
    configure(&world.server, "endpoints = ['192.0.2.77:7373']");
    configure(&world.laptop, "peers = ['192.0.2.77:7373']");
    let _daemons = world.start(&[], &[]);
    assert_eq!(world.laptop.status().unwrap().links[0].endpoint.ip(), ip("192.0.2.77"));
}

#[test]
fn a_metered_uplink_waits_takes_over_and_stops_at_its_cap_even_after_a_crash() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    let cell = world.attach("wwan0", behind_nat(Family::Ipv4));
    let used = || cell.link.as_ref().unwrap().total_bytes();
    let flags = ["--metered", "wwan0=3MB"];
    let [_server, mut laptop] = world.start(&[], &flags);
    world.wait_for_links(&["wlan0"]);
    copy(&world.server, &world.laptop, LAPTOP, 4 * MEGABYTE);
    assert!(used() < MEGABYTE, "{} bytes went by the standby link", used());

    set_dead(&world.wifi, true);
    copy(&world.server, &world.laptop, LAPTOP, MEGABYTE);
    let _too_much = start_copy(&world.laptop, &world.server, SERVER, 4 * MEGABYTE);
    wait_for_log(&laptop, "wwan0 has used up its monthly cap");
    assert!((3_000_000..4_000_000).contains(&used()), "stopped after {} bytes", used());

    laptop.kill().unwrap();
    let laptop = world.laptop.up(&flags).unwrap();
    wait_for_log(&laptop, "wwan0 has used up its monthly cap");
    assert!(is_cut_off(&world.laptop, &world.server, SERVER));
    set_dead(&world.wifi, false);
    world.reach_server();
}

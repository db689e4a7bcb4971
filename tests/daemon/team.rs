//! Access rules, changes of grants and the record of members, between real daemons.

use std::net::UdpSocket;

use anyhow::ensure;
use serde_json::Value;

use super::doctor::expect;
use super::router::visit;
use super::world::*;
use crate::common::*;

fn row(host: &Host, name: &str) -> Value {
    let rows: Vec<Value> =
        serde_json::from_str(&host.tresse("members", &["--json"]).unwrap()).unwrap();
    rows.into_iter().find(|row| row["name"] == name).unwrap()
}

#[test]
fn a_restricted_member_opens_only_what_it_may_even_after_restarts_without_its_own_rules() {
    let Some(world) = World::new() else { return };
    let (server, guest, web) = (&world.server, &world.laptop, world.web_uplink.public[0]);
    let mut daemons = world.start_exit(&[]);
    let said = sh(server, "tresse restrict laptop --to server:8443 2>&1");
    assert!(
        said.contains("laptop may now open only: server:8443") && !said.contains("These"),
        "{said}"
    );
    status_when(guest, |status| status.restriction.is_some());
    expect(
        guest,
        &["PROBLEM  this node is restricted, and may open only server:8443, so its exit"],
    );
    assert!(visit(guest, (web, 443), &world.web, 443).is_err());

    server.tresse("restrict", &["laptop", "--to", "server:8443", "exit:443"]).unwrap();
    daemons.iter_mut().for_each(stop);
    sh(guest, &format!("rm {}/rules.toml", Host::DIR));
    let _daemons =
        [server.up(&["--offer-exit"]).unwrap(), guest.up(&["--exit", "server"]).unwrap()];
    let addresses = server.status().unwrap().addresses;
    for (to, host, port) in
        [(addresses[0], server, 8_443), (addresses[1], server, 8_443), (web, &world.web, 443)]
    {
        eventually(|| visit(guest, (to, port), host, port));
        assert!(visit(guest, (to, 22), host, 22).is_err(), "{to}");
    }
    assert!(visit(guest, (world.server_uplink.public[0], 443), server, 443).is_err());
    copy(server, guest, LAPTOP, 1 << 18);
    sh(server, &format!("ping -c1 -w30 -s 4000 {LAPTOP}"));

    for to in addresses {
        let [open, closed] =
            [8_443, 8_444].map(|port| server.enter(|| UdpSocket::bind((to, port))).unwrap());
        let sender = UdpSocket::from(guest.socket(socket2::Type::DGRAM, to, None).unwrap());
        [8_444, 8_443].into_iter().for_each(|port| _ = sender.send_to(&[7; 5_000], (to, port)));
        open.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(open.recv(&mut [0; 9_000]).unwrap(), 5_000);
        closed.set_nonblocking(true).unwrap();
        assert!(closed.recv(&mut [0]).is_err());
    }
    server.tresse("restrict", &["laptop", "--none"]).unwrap();
    world.reach_server();
}

#[test]
fn grants_change_in_place_and_the_record_of_a_member_outlasts_restarts() {
    let Some(world) = World::new() else { return };
    let (server, laptop) = (&world.server, &world.laptop);
    let [mut on_server, mut on_laptop] = world.start_exit(&[]);
    let (key, public) =
        (row(server, "laptop")["key"].clone(), (world.server_uplink.public[0], 8_080));
    assert!(laptop.tresse("set", &["--publish", "8080=80"]).is_err());
    server.tresse("grant", &["laptop", "--allow-port", "8080"]).unwrap();
    eventually(|| laptop.tresse("set", &["--publish", "8080=80"]));
    eventually(|| visit(&world.web, public, laptop, 80));

    server.tresse("grant", &["laptop"]).unwrap();
    status_when(laptop, |it| {
        it.warnings.iter().any(|it| it.starts_with("a grant has been withdrawn"))
    });
    eventually(|| {
        ensure!(visit(&world.web, public, laptop, 80).is_err());
        Ok(())
    });

    copy(laptop, server, SERVER, 1 << 20);
    stop(&mut on_laptop);
    stop(&mut on_server);
    let _server = server.up(&[]).unwrap();
    let away = row(server, "laptop");
    assert_eq!((&away["key"], &away["online"]), (&key, &false.into()));
    assert_eq!(
        (&away["version"], &away["enforces_rules"]),
        (&env!("CARGO_PKG_VERSION").into(), &true.into())
    );
    assert!(
        away["received_bytes"].as_u64().unwrap() > 1 << 20 && away["last_seen"].is_u64(),
        "{away}"
    );
    assert!(server.tresse("members", &[]).unwrap().contains(" s ago"));
}

#[test]
fn a_revoked_node_says_so_and_can_join_again_in_its_place() {
    let Some(world) = World::new() else { return };
    let (server, laptop) = (&world.server, &world.laptop);
    let [_server, mut daemon] = world.start(&[], &[]);
    server.tresse("revoke", &["laptop"]).unwrap();
    // Its session has ended, so it learns why at its next handshake.
    status_when(laptop, |status| status.revoked);
    assert!(
        laptop.tresse("status", &[]).unwrap().starts_with("WARNING: this node has been revoked")
    );
    expect(laptop, &["PROBLEM  this node has been revoked"]);

    let invitation = server.tresse("invite", &["laptop"]).unwrap();
    let join = |more: &[&str]| laptop.tresse("join", &[&[invitation.trim()], more].concat());
    assert!(join(&["--replace"]).unwrap_err().to_string().contains("still running"));
    stop(&mut daemon);
    assert!(laptop.status().unwrap_err().to_string().contains("this node has been revoked"));
    expect(laptop, &["PROBLEM  this node has been revoked", "warning  the node is not running"]);
    assert!(join(&[]).unwrap_err().to_string().contains("add --replace"));
    join(&["--replace"]).unwrap();
    let _laptop = laptop.up(&[]).unwrap();
    world.reach_server();
}

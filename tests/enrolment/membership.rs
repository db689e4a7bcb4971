//! Enrolment from a public key, revocation, and an authority that is kept elsewhere.

use super::*;

#[test]
fn a_node_enrolled_from_its_public_key_keeps_its_private_one_to_itself() {
    let (hub, laptop, other) = (Node::founded(), Node::new(), Node::new());
    let key = text(&laptop.run(&["key"]).stdout);
    assert_eq!(text(&laptop.run(&["key"]).stdout), key);
    hub.refuses(&["invite", "laptop", "--key", &key[..40]], "public key is damaged or truncated");
    let invitation = text(&hub.run(&["invite", "laptop", "--key", &key]).stdout);
    hub.refuses(&["invite", "twin", "--key", &key], "that key already belongs to laptop");

    other.refuses(&["join", &invitation], "is for a key that is not here");
    other.run(&["key"]);
    other.refuses(&["join", &invitation], "is for a key that is not here");
    laptop.join(invitation.as_bytes());
    assert!(!laptop.files().contains_key("key.toml"));
    assert_eq!(text(&laptop.run(&["key"]).stdout), key);
    laptop.refuses(&["join", &invitation], "already holds a node");

    hub.run(&["revoke", "laptop"]);
    hub.refuses(&["invite", "laptop", "--key", &key], "that key has been revoked");
}

#[test]
fn a_revoked_name_is_free_again_and_its_address_is_given_last() {
    let hub = Node::new();
    hub.run(&["init", "hub", "--address", "10.99.0.1/29"]);
    hub.run(&["invite", "laptop"]);
    hub.refuses(&["revoke", "lapdog"], "no member is called \"lapdog\"");
    hub.refuses(&["revoke", "hub"], "hub is this node, and a revocation cannot be undone");
    let said = text(&hub.run(&["revoke", "LAPTOP"]).stderr);
    assert!(said.contains("Revoked laptop, at 10.99.0.2.") && said.contains("not been told"));
    assert!(text(&hub.run(&["revoke", "laptop"]).stderr).contains("revoked already"));

    hub.run(&["invite", "laptop", "--allow-exit", "--allow-prefix", "192.168.7.0/24"]);
    let table = "\
NAME    ADDRESS    STATE    MAY OFFER
hub     10.99.0.1  self     exit, 0.0.0.0/0, ::/0
laptop  10.99.0.3  unknown  exit, 192.168.7.0/24
laptop  10.99.0.2  revoked  -
";
    assert_eq!(text(&hub.run(&["members"]).stdout), table);
    let rows: serde_json::Value =
        serde_json::from_slice(&hub.run(&["members", "--json"]).stdout).unwrap();
    assert_eq!(rows[0]["key"], text(&hub.run(&["key"]).stdout).trim());
    assert_eq!(rows[1]["allow_prefixes"][0], "192.168.7.0/24");

    for (name, host) in [("a", 4), ("b", 5), ("c", 6), ("d", 2)] {
        assert!(text(&hub.run(&["invite", name]).stderr).contains(&format!("as 10.99.0.{host}.")));
    }
}

#[test]
fn the_authoritys_key_can_live_elsewhere() {
    let (hub, stick) = (Node::founded(), Node::new());
    stick.write("authority.toml", &hub.read("authority.toml"));
    fs::remove_file(hub.dir.join("authority.toml")).unwrap();
    for verb in ["invite", "revoke"] {
        hub.refuses(&[verb, "laptop"], "give the key's place with --authority");
        let foreign = Node::founded();
        hub.refuses(&[verb, "laptop", "--authority", foreign.dir.to_str().unwrap()], "is not at");
        hub.run(&[verb, "laptop", "--authority", stick.dir.to_str().unwrap()]);
    }
}

#[test]
fn a_carried_list_is_taken_however_it_was_saved_and_only_if_it_is_genuine() {
    let (laptop, stick) = (Node::new(), Node::new());
    laptop.join(fixture("invitation.txt").as_bytes());
    let (list, path) = (fixture("revoked.toml"), stick.dir.join("list"));
    let take = ["revoke", "--from", path.to_str().unwrap()];
    let stranger = Node::founded();
    stranger.run(&["revoke", "hub", "--force"]);
    for (contents, reason) in [
        (stranger.read("revoked.toml"), "is not from this network"),
        (list[..list.len() - 9].into(), "is not a whole list of revocations"),
        (list.replace("version = 1", "version = 2"), "has format 2, from a newer Tresse"),
    ] {
        stick.write("list", &contents);
        laptop.refuses(&take, reason);
    }
    let notepad = format!("\u{feff}{}", list.replace('\n', " \r"));
    fs::write(&path, notepad.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>())
        .unwrap();
    assert!(text(&laptop.run(&take).stderr).contains("Revoked phone, at 10.99.0.3."));
    assert_eq!(laptop.read("revoked.toml"), list);
}

#[test]
fn revocations_made_at_once_are_all_kept() {
    let (hub, names) = (Node::founded(), ["a", "b", "c", "d", "e", "f"]);
    names.into_iter().for_each(|name| drop(hub.run(&["invite", name])));
    at_once(names.into_iter().map(|name| hub.command(&["revoke", name])));
    assert_eq!(text(&hub.run(&["members"]).stdout).matches("revoked").count(), names.len());
}

#[test]
fn a_qr_code_leaves_standard_output_to_the_invitation() {
    let output = Node::founded().run(&["invite", "phone", "--qr"]);
    assert!(text(&output.stderr).contains("█▀▀▀▀▀█"));
    assert!(output.stdout.is_ascii());
    Node::new().join(&output.stdout);
}

#[test]
fn rules_and_grants_are_checked_shown_and_carried() {
    let (hub, laptop) = (Node::founded(), Node::new());
    laptop.join(&hub.run(&["invite", "laptop", "--allow-exit"]).stdout);
    hub.refuses(&["restrict", "laptp", "--to", "hub"], "did you mean laptop?");
    hub.refuses(&["restrict", "laptop", "--to", "printer:631"], "no member is called \"printer\"");
    hub.refuses(&["grant", "laptop", "--allow-prefix", "10.99.0.0/25"], "part of the overlay");
    laptop.refuses(&["restrict", "laptop", "--none"], "authority key is not at");
    assert!(!hub.files().contains_key("rules.toml"));

    hub.run(&["restrict", "laptop", "--to", "hub"]);
    let stale = Node::new();
    stale.write("rules.toml", &hub.read("rules.toml"));
    hub.run(&["restrict", "laptop", "--to", "hub:22,80-89", "--to", "exit"]);
    let said = text(&hub.run(&["grant", "laptop", "--allow-port", "8080"]).stderr);
    assert!(said.contains("laptop may now offer: port 8080. Before: exit."), "{said}");
    for source in [&hub, &stale] {
        laptop.run(&["restrict", "--from", source.dir.join("rules.toml").to_str().unwrap()]);
    }
    let table = "\
NAME    ADDRESS    STATE  MAY OFFER  MAY OPEN
laptop  10.99.0.2  self   port 8080  hub:22,80-89 exit
";
    assert_eq!(text(&laptop.run(&["members"]).stdout), table);
    let path = hub.dir.join("rules.toml");
    Node::founded()
        .refuses(&["restrict", "--from", path.to_str().unwrap()], "is not from this network");

    hub.run(&["revoke", "laptop"]);
    assert!(
        text(&hub.run(&["invite", "laptop"]).stderr).contains("The last laptop was restricted")
    );
}

#[test]
fn only_a_revoked_node_is_replaced_and_its_files_are_kept() {
    let (hub, other, laptop) = (Node::founded(), Node::founded(), Node::new());
    let first = text(&hub.run(&["invite", "laptop"]).stdout);
    laptop.join(first.as_bytes());
    let (identity, abroad) =
        (laptop.read("identity.toml"), text(&other.run(&["invite", "laptop"]).stdout));
    for invitation in [&first, &abroad, &text(&hub.run(&["invite", "phone"]).stdout)] {
        laptop.refuses(&["join", "--replace", invitation], "is not known to be revoked");
    }
    // It was off, and has not heard. That its name is given again shows it.
    hub.run(&["revoke", "laptop"]);
    laptop.run(&["join", "--replace", &text(&hub.run(&["invite", "laptop"]).stdout)]);
    let key_of =
        |text: &str| text.lines().find(|it| it.starts_with("private_key")).unwrap().to_owned();
    assert_eq!(key_of(&laptop.read("identity.toml.replaced")), key_of(&identity));
    assert_ne!(key_of(&laptop.read("identity.toml")), key_of(&identity));

    hub.run(&["revoke", "laptop"]);
    laptop.run(&["revoke", "--from", hub.dir.join("revoked.toml").to_str().unwrap()]);
    laptop.refuses(&["join", "--replace", &first], "that key has been revoked");
    let key = text(&laptop.run(&["key"]).stdout);
    laptop.run(&[
        "join",
        "--replace",
        &text(&other.run(&["invite", "spare", "--key", &key]).stdout),
    ]);
    assert!(text(&laptop.run(&["members"]).stdout).contains("spare"));
    assert!(laptop.files().contains_key("revoked.toml.replaced"));
}

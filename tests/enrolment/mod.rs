//! `init`, `key`, `invite`, `join`, `revoke` and `members`, run as a person would run them.

mod membership;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

const TRESSE: &str = env!("CARGO_BIN_EXE_tresse");

#[test]
fn a_joined_node_knows_its_address_and_the_founders_present_endpoints() {
    let (hub, laptop) = (Node::new(), Node::new());
    hub.run(&["init", "hub", "--address", "10.7.0.1/16", "--endpoint", "old.example"]);
    assert!(hub.read("tresse.toml").contains("\nendpoints = [\"old.example:7373\"]\n"));
    hub.write("tresse.toml", "endpoints = ['new.example', '[2001:db8::1]:443']");

    let invitation = hub.run(&["invite", "laptop", "--address", "10.7.1.2"]).stdout;
    assert_eq!(text(&invitation).split_whitespace().count(), 1);
    let said = text(&laptop.join(&invitation).stderr);
    assert!(said.contains("This is laptop, at 10.7.1.2 in 10.7.0.0/16"), "{said}");
    let peers = "\npeers = [\"new.example:7373\", \"[2001:db8::1]:443\"]\n";
    assert!(laptop.read("tresse.toml").contains(peers));

    for node in [&hub, &laptop] {
        let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
        assert_eq!(mode(&node.dir), 0o700);
        let modes = Vec::from_iter(node.files().keys().map(|name| mode(&node.dir.join(name))));
        assert!(!modes.is_empty() && modes.iter().all(|&mode| mode == 0o600), "{modes:?}");
    }
    laptop.refuses(&["invite", "phone"], "use the node that ran `tresse init`");
}

#[test]
fn an_identity_is_never_overwritten() {
    let hub = Node::founded();
    let invitation = text(&hub.run(&["invite", "laptop"]).stdout);
    hub.refuses(&["init", "other"], "already holds a node");
    hub.refuses(&["join", &invitation], "already holds a node");

    fs::remove_file(hub.dir.join("identity.toml")).unwrap();
    hub.refuses(&["init", "other"], "authority.toml is the key of an existing network");
}

#[test]
fn a_mistake_gives_one_line_and_changes_nothing() {
    let empty = Node::new();
    empty.refuses(&["invite", "laptop"], "there is no node in");
    empty.refuses(&["init", "my hub"], "cannot be a node's name");
    empty.refuses(&["init", "hub", "--address", "10.99.0.0/24"], "cannot be a node's address");
    empty.refuses(&["join", "hello"], "no invitation found");
    empty.refuses(&["join", &fixture("invitation.txt")[..200]], "is truncated");
    empty.refuses(&["join", "tresse2:abcdef"], "format 2, from a newer Tresse");
    assert!(!empty.dir.exists());

    let hub = Node::new();
    hub.run(&["init", "hub", "--address", "10.99.0.1/30"]);
    hub.refuses(&["status"], "no node is running");
    hub.refuses(&["invite", "HUB"], "hub is already a member");
    hub.refuses(&["invite", "a", "--address", "10.99.0.1"], "already belongs to hub");
    hub.refuses(&["invite", "a", "--address", "10.99.0.9"], "choose one inside 10.99.0.0/30");
    hub.run(&["invite", "a"]);
    hub.refuses(&["invite", "b"], "every address of 10.99.0.0/30 is taken");
    hub.write("tresse.toml", "\nendpoint = []");
    hub.refuses(&["invite", "b"], "line 2: unknown key `endpoint`; did you mean `endpoints`?");
}

#[test]
fn an_invitation_survives_mail_a_shell_and_notepad() {
    let line = fixture("invitation.txt");
    let pieces: Vec<_> = line.trim().as_bytes().chunks(70).map(text).collect();
    let mail = format!("Here it is:\r\n\r\n> > {}\r\n\r\nSee you\r\n", pieces.join("\r\n> > "));
    let notepad = format!("\u{feff}{mail}").encode_utf16().flat_map(u16::to_le_bytes).collect();

    let expected = Node::new();
    let words: Vec<_> = ["join"].into_iter().chain(pieces.iter().map(String::as_str)).collect();
    expected.run(&words);
    for bytes in [line.into_bytes(), mail.into_bytes(), notepad] {
        let node = Node::new();
        node.join(&bytes);
        assert_eq!(node.files(), expected.files());
    }
}

#[test]
fn settings_written_before_joining_are_kept() {
    let invitation = fixture("invitation.txt");
    let (plain, with_peers) = (Node::new(), Node::new());
    plain.write("tresse.toml", "[routing]\npaths = 2\n");
    plain.join(invitation.as_bytes());
    assert_eq!(plain.read("tresse.toml"), "peers = [\"hub.example:7373\"]\n[routing]\npaths = 2\n");

    with_peers.write("tresse.toml", "peers = ['mine.example']");
    assert!(text(&with_peers.join(invitation.as_bytes()).stderr).contains("hub.example:7373"));
    assert_eq!(with_peers.read("tresse.toml"), "peers = ['mine.example']");
}

#[test]
fn a_folder_and_an_invitation_of_version_1_still_work() {
    let hub = Node::from_fixture();
    let invited = hub.run(&["invite", "phone"]);
    assert!(text(&invited.stderr).contains("Invited phone as 10.99.0.3"));

    let prefix = |invitation: &[u8]| {
        let said = text(&Node::new().join(invitation).stderr);
        said.split_once("and at ").unwrap().1.split_once("::").unwrap().0.to_owned()
    };
    assert_eq!(prefix(&invited.stdout), "fdfe:1639:c67e");
    assert_eq!(prefix(fixture("invitation.txt").as_bytes()), "fdfe:1639:c67e");
}

#[test]
fn a_newer_or_damaged_file_is_named() {
    for name in ["identity.toml", "authority.toml", "members.toml"] {
        let hub = Node::from_fixture();
        let good = hub.read(name);
        hub.write(name, &good.replace("version = 1", "version = 2"));
        hub.refuses(&["invite", "a"], &format!("{name} has format 2, from a newer Tresse"));
        hub.write(name, &good[..good.len() - 9]);
        hub.refuses(&["invite", "a"], &format!("{name} is damaged"));
    }
}

#[test]
fn invitations_made_at_once_get_different_addresses() {
    let hub = Node::founded();
    let outputs = at_once((0..12).map(|n| hub.command(&["invite", &format!("node{n}")])));
    let address = |output: Output| {
        let said = text(&succeeded(output).stderr);
        said.split_whitespace().nth(3).unwrap().to_owned()
    };
    assert_eq!(outputs.into_iter().map(address).collect::<BTreeSet<_>>().len(), 12);
    assert_eq!(hub.read("members.toml").matches("[[member]]").count(), 13);
}

#[test]
fn of_several_foundings_at_once_exactly_one_wins() {
    let hub = Node::new();
    let outputs = at_once((0..8).map(|n| hub.command(&["init", &format!("hub{n}")])));
    let winners: Vec<_> = (0..8).filter(|&n| outputs[n].status.success()).collect();
    assert_eq!(winners.len(), 1);
    hub.refuses(&["invite", &format!("hub{}", winners[0])], "is already a member");
    hub.run(&["invite", "laptop"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_verb_that_is_killed_or_runs_out_of_room_can_be_run_again() {
    let invitation = fixture("invitation.txt");
    let verbs = [
        (Node::new as fn() -> Node, &["init", "hub"][..]),
        (Node::new, &["join", &invitation]),
        (Node::founded, &["invite", "laptop"]),
        (Node::from_fixture, &["revoke", "laptop"]),
        (Node::new, &["key"]),
    ];
    for (start, args) in verbs {
        let undisturbed = start();
        let before = undisturbed.files();
        undisturbed.run(args);
        let written =
            undisturbed.files().into_iter().filter(|(name, text)| before.get(name) != Some(text));
        let largest = written.map(|(_, text)| text.len()).max().unwrap();
        // A write past the limit kills the process or, if it ignores the signal, fails.
        for trap in ["-", ""] {
            for limit in (0..largest).step_by(50) {
                let node = start();
                let script = format!("trap '{trap}' XFSZ; exec prlimit -c0 -f{limit} \"$@\"");
                let mut cut_short = Command::new("sh");
                cut_short.args(["-c", &script, "sh", TRESSE]).args(args);
                let output = cut_short.env("TRESSE_DIR", &node.dir).output().unwrap();
                assert_eq!(output.status.code(), trap.is_empty().then_some(1), "{output:?}");

                node.run(args);
                assert!(node.files().keys().eq(undisturbed.files().keys()), "{args:?} {limit}");
            }
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn an_invitation_that_could_not_be_written_takes_no_name() {
    let hub = Node::founded();
    let full = File::options().write(true).open("/dev/full").unwrap();
    let output = hub.command(&["invite", "laptop"]).stdout(full).output().unwrap();
    assert!(!output.status.success() && text(&output.stderr).contains("nobody was invited"));
    assert!(text(&hub.run(&["invite", "laptop"]).stderr).contains("as 10.99.0.2."));
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_standard_error_does_not_change_the_exit_status() {
    let hub = Node::new();
    let init = || {
        let full = File::options().write(true).open("/dev/full").unwrap();
        hub.command(&["init", "hub"]).stderr(full).status().unwrap().code()
    };
    assert_eq!([init(), init()], [Some(0), Some(1)]);
}

/// A node folder, which does not exist at first.
struct Node {
    dir: PathBuf,
    _scratch: tempfile::TempDir,
}

impl Node {
    fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        Self { dir: scratch.path().join("node"), _scratch: scratch }
    }

    fn founded() -> Self {
        let node = Self::new();
        node.run(&["init", "hub"]);
        node
    }

    fn from_fixture() -> Self {
        let node = Self::new();
        for name in ["identity.toml", "authority.toml", "members.toml", "tresse.toml"] {
            node.write(name, &fixture(&format!("hub/{name}")));
        }
        node
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(TRESSE);
        command.args(args).arg("--dir").arg(&self.dir);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, args: &[&str]) -> Output {
        succeeded(self.command(args).output().unwrap())
    }

    fn join(&self, input: &[u8]) -> Output {
        let mut child = self.command(&["join", "-"]).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        succeeded(child.wait_with_output().unwrap())
    }

    #[track_caller]
    fn refuses(&self, args: &[&str], reason: &str) {
        let before = self.files();
        let output = self.command(args).output().unwrap();
        let said = text(&output.stderr);
        assert!(said.starts_with("tresse: ") && said.contains(reason), "{said}");
        assert_eq!((output.status.code(), said.lines().count()), (Some(1), 1), "{said}");
        assert_eq!((text(&output.stdout), self.files()), (String::new(), before));
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.dir.join(name)).unwrap()
    }

    fn write(&self, name: &str, contents: &str) {
        fs::create_dir_all(&self.dir).unwrap();
        fs::write(self.dir.join(name), contents).unwrap();
    }

    /// The contents of every file but the lock, by name.
    fn files(&self) -> BTreeMap<String, String> {
        let entries = fs::read_dir(&self.dir).into_iter().flatten();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names
            .filter(|name| name != "write.lock")
            .map(|name| (name.clone(), self.read(&name)))
            .collect()
    }
}

fn at_once(commands: impl Iterator<Item = Command>) -> Vec<Output> {
    let children: Vec<_> = commands.map(|mut command| command.spawn().unwrap()).collect();
    children.into_iter().map(|child| child.wait_with_output().unwrap()).collect()
}

#[track_caller]
fn succeeded(output: Output) -> Output {
    assert!(output.status.success(), "{}", text(&output.stderr));
    output
}

fn fixture(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1");
    fs::read_to_string(folder.join(name)).unwrap()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

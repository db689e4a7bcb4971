//! The bridge of `examples/android` in a real JVM, linked to the shared library.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, ensure};

use crate::common::*;
use crate::phone::*;
use crate::world::*;

const APPLICATION: &str = "examples/android/src/main";
const STAND_IN: &str = "ffi/tests/embedded/jvm";

/// `Phone.java`, running.
struct Jvm {
    process: Process,
    line: BufReader<UnixStream>,
}

impl Jvm {
    fn start(host: &Host, built: &Path) -> Self {
        let sources = [(APPLICATION, "java/tresse/Tresse.java"), (STAND_IN, "Phone.java")];
        let sources = sources.map(|(folder, file)| source(folder).join(file));
        let strict = ["-J-XX:TieredStopAtLevel=1", "-Xlint:all,-options", "-Werror"];
        build(Command::new("javac").args(strict).arg("-d").arg(built).args(sources));
        let headers = jdk().join("include");
        build(
            cc(&built.join("libtresse_bridge.so"))
                .args(["-shared", "-fPIC", "-Wno-unused-parameter", "-Wl,--no-undefined"])
                .args(["-I", word(&headers), "-I", word(&headers.join("linux"))])
                .args([source(APPLICATION).join("cpp/bridge.c"), source(STAND_IN).join("phone.c")])
                .arg(libraries().join("libtresse_ffi.so")),
        );

        let library_path = format!("-Djava.library.path={}", built.display());
        // A misuse of JNI is printed among the answers, and so fails the test.
        let java = ["java", "-Xcheck:jni", "-XX:-UsePerfData", &library_path, "-cp", word(&built)];
        let mut java =
            host.command(&[&UNPRIVILEGED[..], &java, &["Phone", FOLDER, SETTINGS]].concat());
        let (line, far) = UnixStream::pair().unwrap();
        line.set_read_timeout(Some(PATIENCE)).unwrap();
        java.stdin(OwnedFd::from(far.try_clone().unwrap())).stdout(OwnedFd::from(far));
        Self { process: host.spawn(&mut java).unwrap(), line: BufReader::new(line) }
    }

    fn ask(&mut self, order: &str) -> String {
        writeln!(self.line.get_mut(), "{}", order.trim()).unwrap();
        let mut answer = String::new();
        self.line.read_line(&mut answer).unwrap();
        answer.trim().into()
    }

    #[track_caller]
    fn tell(&mut self, order: &str) {
        assert_eq!(self.ask(order), "done");
    }

    #[track_caller]
    fn wait_for(&mut self, condition: impl Fn(&Status) -> bool) {
        eventually(|| {
            let answer = self.ask("status");
            ensure!(condition(&serde_json::from_str(&answer).expect(&answer)), "still {answer}");
            Ok(())
        });
    }
}

fn jdk() -> PathBuf {
    let path = env::var_os("PATH").unwrap();
    let javac = env::split_paths(&path).find_map(|it| fs::canonicalize(it.join("javac")).ok());
    javac.unwrap().ancestors().nth(2).unwrap().into()
}

/// Makes a call that lasts well beyond `mishap`, which strikes once it is under way.
fn assert_a_call_survives(phone: &Phone, mishap: impl FnOnce()) {
    let call = Call { length: std::time::Duration::from_secs(4), ..Call::default() };
    let web = phone.world.web_uplink.public[0];
    let call = call.start(phone.host(), &phone.world.web, web).unwrap();
    eventually(|| (call.progress().received >= 25).then_some(()).context("the call has not begun"));
    mishap();
    let report = call.finish();
    eprintln!("{report:?}");
    // A busy machine may cost a few packets their deadline; a dropped call loses most.
    assert!(report.received * 100 >= report.sent * 95 && report.corrupt == 0, "{report:?}");
}

#[test]
fn a_call_from_a_jvm_survives_the_loss_of_either_uplink() {
    let Some(phone) = Phone::new() else { return };
    let (host, built) = (phone.host(), tempfile::tempdir().unwrap());
    let mut jvm = Jvm::start(host, built.path());
    assert!(jvm.ask("join with nothing").starts_with("error: no invitation found"));
    jvm.tell(&format!("join \u{1f4f1} {}", phone.invitation));
    sh(host, &jvm.ask("device tun0"));
    for order in ["start tun0", "up wlan0", "up wwan0", "battery 40"] {
        jvm.tell(order);
    }
    let both_work =
        |status: &Status| ["wlan0", "wwan0"].iter().all(|it| has_link(status, it, "up"));
    jvm.wait_for(both_work);
    assert_eq!(phone.world.seen_as(0), phone.world.server_uplink.public[0]);

    // The system reports this loss.
    assert_a_call_survives(&phone, || {
        set_dead(&phone.cellular, true);
        jvm.tell("down wwan0");
    });
    jvm.wait_for(|status| {
        has_link(status, "wlan0", "up") && status.links.iter().all(|it| it.interface == "wlan0")
    });
    set_dead(&phone.cellular, false);
    jvm.tell("up wwan0");
    jvm.wait_for(both_work);

    // Nothing reports this one, and what is left is on standby.
    jvm.tell("metered wwan0");
    jvm.wait_for(|status| has_link(status, "wwan0", "standby"));
    assert_a_call_survives(&phone, || set_dead(&phone.world.wifi, true));

    assert!(jvm.ask("battery 101").contains("101"));
    jvm.tell("stop");
    assert_eq!(jvm.ask("status"), "error: the node has been stopped");
    // The device can be removed only if every copy of its descriptor has been closed.
    sh(host, "ip tuntap del tun0 mode tun");
    jvm.line.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert!(jvm.process.wait_for(PATIENCE).unwrap().success());
}

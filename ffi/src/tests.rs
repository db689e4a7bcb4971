use std::ffi::CStr;
use std::ptr::null;

use super::*;

/// The start of each name that the library exports.
const PREFIX: &str = "tresse_";

fn error() -> String {
    // SAFETY: the text lasts until this thread's next failure.
    unsafe { CStr::from_ptr(tresse_error()) }.to_string_lossy().into_owned()
}

#[test]
fn a_panic_of_any_kind_becomes_an_error() {
    extern "C" fn exported(kind: u8) -> c_int {
        guard_code(|| match kind {
            0 => panic!("plain words"),
            1 => panic!("number {kind} and a \0"),
            _ => std::panic::panic_any(kind),
        })
    }
    for (kind, ending) in [(0, "plain words"), (1, "number 1 and a \u{fffd}"), (2, "a panic")] {
        assert_eq!(exported(kind), -1);
        assert_eq!(error(), format!("Tresse has a bug; please report this: {ending}"));
    }
}

#[test]
fn every_exported_function_is_in_the_header_and_is_nothing_but_a_guard() {
    let name = |text: &str| text.split(['(', ' ', '*', ';']).next().unwrap().to_owned();
    let mut exported = Vec::new();
    for function in include_str!("lib.rs").split(&format!("extern \"C\" fn {PREFIX}")).skip(1) {
        let body = function.split_once("{\n").unwrap().1.split_once("\n}\n").unwrap().0;
        let is_outermost = |line: &&str| !line.starts_with("     ") && !line.starts_with("    //");
        let statements: Vec<_> = body.lines().filter(is_outermost).map(str::trim).collect();
        let is_guarded = match statements[..] {
            [only] | [only, "})" | "});"] => only.starts_with("guard"),
            _ => false,
        };
        assert!(is_guarded, "{PREFIX}{}: {statements:?}", name(function));
        exported.push(name(function));
    }
    let declarations = include_str!("../include/tresse.h").lines();
    let declared = declarations.filter(|line| line.starts_with(char::is_alphabetic));
    let declared = declared.filter_map(|line| line.split_once('(')?.0.rsplit_once(PREFIX));
    assert_eq!(exported, declared.map(|(_, text)| name(text)).collect::<Vec<_>>());
}

#[test]
fn a_bad_argument_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let folder = c_text(folder.path().to_str().unwrap());
    let (folder, empty) = (folder.as_ptr(), c"".as_ptr());
    let refused = |failed: bool, complaint: &str| {
        assert!(failed && error().contains(complaint), "{complaint}: {}", error());
    };
    // SAFETY: each pointer is null or leads to a text, and no socket is read.
    unsafe {
        let up = |addresses: &CStr, mtu, count| {
            tresse_network_up(None, empty, addresses.as_ptr(), mtu, false, null(), count) == -1
        };
        refused(tresse_join(null(), empty) == -1, "`folder` is NULL");
        refused(tresse_join(folder, c"\xff".as_ptr()) == -1, "`invitation` is not UTF-8");
        refused(tresse_join(folder, c"tresse1:aa".as_ptr()) == -1, "truncated");
        refused(tresse_device_new(folder, null()).is_null(), "join with an invitation first");
        refused(tresse_start(folder, null(), -1).is_null(), "descriptor -1 as the TUN device");
        refused(tresse_log_to(c_int::MAX) == -1, "as the log");
        refused(up(c"10.0.0.1/8", 0, 0), "\"10.0.0.1/8\" is not an IP address");
        refused(up(c"", -1, 0), "`mtu` is -1");
        refused(up(c"", 0, 1), "`sockets` is NULL");
        refused(up(c"", 0, usize::MAX), "give 0, 1 or 2");
        refused(up(c"", 0, 0), "`tunnel` is NULL");
        refused(tresse_set_battery(None, -1, false) == -1, "`percent` is -1");
        refused(tresse_status(None).is_null(), "`tunnel` is NULL");
        tresse_device_free(null_mut());
        tresse_status_free(null_mut());
        assert_eq!(tresse_stop(null_mut()), 0);
    }
}

#[test]
fn each_thread_has_its_own_error() {
    assert!(tresse_status(None).is_null());
    assert_eq!(std::thread::spawn(error).join().unwrap(), "");
    assert_ne!(error(), "");
}

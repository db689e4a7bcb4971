//! What a running node does when things go wrong, through the exported functions.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, CString};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::ptr::null;
use std::sync::Once;

use anyhow::Context;
use tresse::embed::{self, Tunnel};
use tresse_ffi::*;

use crate::common::*;
use crate::world::sh;

thread_local! {
    /// Makes this thread's next line of log panic.
    static LOG_PANICS: Cell<bool> = const { Cell::new(false) };
}

/// A node on a host that has only loopback and the TUN device `tun0`.
struct Alone {
    tunnel: *mut Tunnel,
    folder: tempfile::TempDir,
    host: Host,
}

impl Alone {
    fn new() -> Option<Self> {
        static LOG: Once = Once::new();
        let log = || if LOG_PANICS.take() { panic!("in the log") } else { std::io::sink() };
        LOG.call_once(|| tracing_subscriber::fmt().with_writer(log).init());
        let [host] = hosts(&network()?, ["phone"]);
        host.tresse("init", &["server"]).unwrap();
        let folder = tempfile::tempdir().unwrap();
        embed::join(&folder, &host.tresse("invite", &["phone"]).unwrap()).unwrap();
        let mut alone = Self { tunnel: std::ptr::null_mut(), folder, host };
        alone.tunnel = alone.start(&alone.tun("tun0"));
        assert!(!alone.tunnel.is_null(), "{}", error());
        Some(alone)
    }

    fn tun(&self, name: &str) -> impl AsRawFd + use<> {
        self.host.enter(|| tun_rs::DeviceBuilder::new().name(name).build_sync()).unwrap()
    }

    fn start(&self, tun: &impl AsRawFd) -> *mut Tunnel {
        let folder = CString::new(self.folder.path().to_str().unwrap()).unwrap();
        // SAFETY: the folder is a text.
        unsafe { tresse_start(folder.as_ptr(), null(), tun.as_raw_fd()) }
    }

    fn tunnel(&self) -> Option<&Tunnel> {
        // SAFETY: it is null once it has been stopped.
        unsafe { self.tunnel.as_ref() }
    }

    fn network_up(&self) -> i32 {
        let socket = self.host.enter(|| UdpSocket::bind("127.0.0.1:0")).unwrap();
        let (name, address, socket) = (c"lo".as_ptr(), c"127.0.0.1".as_ptr(), socket.as_raw_fd());
        // SAFETY: there are two texts and one socket.
        unsafe { tresse_network_up(self.tunnel(), name, address, 0, false, &socket, 1) }
    }

    fn stop(&mut self) -> i32 {
        // SAFETY: it is stopped once.
        unsafe { tresse_stop(std::mem::take(&mut self.tunnel)) }
    }
}

fn error() -> String {
    // SAFETY: the text lasts until this thread's next failure.
    unsafe { CStr::from_ptr(tresse_error()) }.to_string_lossy().into_owned()
}

#[test]
fn a_panic_in_the_middle_of_a_call_is_an_error_and_the_node_goes_on() {
    let Some(mut alone) = Alone::new() else { return };
    // A new network is logged on the caller's thread, with the tunnel's lock held.
    LOG_PANICS.set(true);
    assert_eq!(alone.network_up(), -1);
    assert_eq!(error(), "Tresse has a bug; please report this: in the log");
    assert_eq!((alone.network_up(), alone.stop()), (0, 0));
}

#[test]
fn once_the_device_is_gone_every_call_says_so() {
    let Some(mut alone) = Alone::new() else { return };
    sh(&alone.host, "ip link delete tun0");
    eventually(|| (alone.network_up() == -1).then_some(()).context("the node still runs"));
    let cause = error();
    assert!(cause.starts_with("the TUN device is gone"), "{cause}");
    assert_eq!((tresse_status(alone.tunnel()).is_null(), error()), (true, cause.clone()));
    assert_eq!((alone.stop(), error()), (-1, cause));
}

#[test]
fn a_folder_runs_one_node_at_a_time_and_a_failed_start_leaves_it_free() {
    let Some(mut alone) = Alone::new() else { return };
    let tun = alone.tun("tun1");
    assert!(alone.start(&tun).is_null() && error().contains("already running"), "{}", error());
    assert_eq!(alone.stop(), 0);
    let file = tempfile::tempfile().unwrap();
    assert!(alone.start(&file).is_null() && error().contains("not a usable TUN"), "{}", error());
    alone.tunnel = alone.start(&tun);
    assert_eq!((alone.network_up(), alone.stop()), (0, 0));
}

//! Notice that something about the machine's networking has changed.

use std::ffi::CString;
use std::fs::File;
use std::future::poll_fn;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::task::Poll;
use std::time::Duration;

use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};
use tokio::io::Interest;

use super::resolver::RESOLV_CONF;
use crate::host::readable::Readable;

const ROUTING_GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
];
/// Changes come in bursts, such as a link, its address and its route. One pass handles them all.
const BURST: Duration = Duration::from_millis(10);

/// Watches devices, addresses, routes, rules, the firewall and `resolv.conf`. It does not say what
/// changed: the caller looks at everything again, so a lost notification does no harm.
pub struct Changes {
    sources: Vec<Readable<File>>,
    files: Option<OwnedFd>,
    noticed: bool,
}

impl Changes {
    /// Starts watching, in the current runtime.
    pub fn watch(firewall: bool) -> io::Result<Self> {
        let mut sources = vec![subscribe(NETLINK_ROUTE, &ROUTING_GROUPS)?];
        if firewall {
            sources.extend(subscribe(NETLINK_NETFILTER, &[libc::NFNLGRP_NFTABLES as u32]));
        }
        // A user can run out of these; the file is then only checked when something else changes.
        let files = inotify();
        sources.extend(files.as_ref().map(OwnedFd::try_clone).transpose()?);
        let register = |source| Readable::new(File::from(source));
        let sources = sources.into_iter().map(register).collect::<Result<_, _>>()?;
        let changes = Self { sources, files, noticed: false };
        changes.watch_resolv_conf();
        Ok(changes)
    }

    /// Waits for a change. This is cancel safe.
    pub async fn next(&mut self) {
        poll_fn(|cx| {
            self.noticed |=
                self.sources.iter().any(|source| source.watch().poll_read_ready(cx).is_ready());
            if self.noticed { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        tokio::time::sleep(BURST).await;
        let mut discarded = [0; 4096];
        for source in &self.sources {
            // An overflow is reported as an error once, and the reading goes on.
            let mut read =
                || source.watch().try_io(Interest::READABLE, |it| (&it.0).read(&mut discarded));
            while read().or_else(|_| read()).is_ok() {}
        }
        self.noticed = false;
        self.watch_resolv_conf();
    }

    /// A watch follows the file and not its name, so it is renewed in case the file was replaced.
    #[allow(unsafe_code)]
    fn watch_resolv_conf(&self) {
        let Some(files) = &self.files else { return };
        let file = Path::new(RESOLV_CONF).canonicalize().unwrap_or(RESOLV_CONF.into());
        let replaced = libc::IN_CREATE | libc::IN_MOVED_TO;
        let folders = [file.parent(), Path::new(RESOLV_CONF).parent()].into_iter().flatten();
        let watches = folders.map(|folder| (folder, replaced));
        for (path, events) in watches.chain([(file.as_path(), libc::IN_CLOSE_WRITE)]) {
            let Ok(path) = CString::new(path.as_os_str().as_bytes()) else { continue };
            // SAFETY: the descriptor is open, and the path ends in a zero and outlives the call.
            unsafe { libc::inotify_add_watch(files.as_raw_fd(), path.as_ptr(), events) };
        }
    }
}

fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<OwnedFd> {
    let mut socket = netlink_sys::Socket::new(protocol)?;
    socket.bind_auto()?;
    socket.set_non_blocking(true)?;
    groups.iter().try_for_each(|&group| socket.add_membership(group))?;
    socket.as_fd().try_clone_to_owned()
}

#[allow(unsafe_code)]
fn inotify() -> Option<OwnedFd> {
    // SAFETY: the call takes no pointer, and nothing else owns the descriptor that it returns.
    unsafe {
        let descriptor = libc::inotify_init1(libc::IN_NONBLOCK | libc::IN_CLOEXEC);
        (descriptor >= 0).then(|| OwnedFd::from_raw_fd(descriptor))
    }
}

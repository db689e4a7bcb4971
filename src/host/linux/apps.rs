//! The network namespace of the applications that `tresse exec` starts. Its only way out is a
//! second TUN device, so nothing in it can leak, and the rest of the machine sees no change.

use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::io::Write;
use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::{OnceLock, mpsc};

use anyhow::{Context, anyhow};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{Gid, Uid, User, initgroups, setgid, setuid};
use tun_rs::SyncDevice;

use super::netlink::Netlink;
use super::resolver::{RESOLV_CONF, RESOLVED_FOLDER};
use super::route::{MAIN, Route, Target};
use super::{inventory, sysctl, tun};
use crate::host::{Family, Overlay};

/// Applications have the same addresses as the machine, so they take ports that it does not.
const EPHEMERAL_PORTS: &str = "61000 65535";
/// Services that would look names up outside the namespace, on an application's behalf.
const OUTSIDE_RESOLVERS: [&str; 2] = [RESOLVED_FOLDER, "/run/nscd"];
/// Who may ping without privilege; a new namespace starts with no one.
const PING_GROUPS: &str = "ipv4/ping_group_range";
const NOTHING: Option<&str> = None;

/// The channel to the thread that waits in the namespace. It is global, as capabilities are.
static INSIDE: OnceLock<mpsc::Sender<Box<dyn FnOnce() + Send>>> = OnceLock::new();

/// Leaves a thread waiting in an empty namespace, if the process may make one, so that it need not
/// keep CAP_SYS_ADMIN. The thread runs `confine` on itself.
pub(super) fn reserve_namespace(
    confine: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
) -> anyhow::Result<()> {
    let ((jobs, inbox), (report, reported)) = (mpsc::channel(), mpsc::channel());
    std::thread::Builder::new().name("apps".into()).spawn(move || {
        if unshare(CloneFlags::CLONE_NEWNET).is_ok() {
            INSIDE.get_or_init(move || jobs);
        } else {
            drop(jobs);
        }
        report.send(confine()).ok();
        inbox.into_iter().for_each(|job| job());
    })?;
    reported.recv()?
}

/// Sets up the namespace, which lasts while the daemon or an application does.
pub fn create_app_namespace(overlay: Overlay, mtu: u16) -> anyhow::Result<(OwnedFd, SyncDevice)> {
    let ping_groups = sysctl::read(PING_GROUPS);
    let create = move || -> anyhow::Result<_> {
        let (slot, device) = tun::create(None)?;
        let (mut netlink, devices) = (Netlink::open()?, inventory::devices()?);
        tun::switch_on(&mut netlink, inventory::named(&devices, "lo")?.index, Vec::new())?;
        let mut tun = inventory::named(&devices, &slot.name())?.clone();
        tun::configure(&mut netlink, &mut tun, overlay, mtu)?;
        for family in Family::ALL.into_iter().filter(|&family| tun.has(family)) {
            let target = Target::devices([tun.index]);
            Route { table: MAIN, to: family.everything(), metric: 1, target }.add(&mut netlink)?;
        }
        sysctl::write("ipv4/ip_local_port_range", EPHEMERAL_PORTS)?;
        if let Some(groups) = ping_groups {
            sysctl::write(PING_GROUPS, &groups).ok();
        }
        Ok((File::open("/proc/thread-self/ns/net")?.into(), device))
    };
    let create_inside = || {
        let (inside, (answer, answered)) =
            (INSIDE.get().context("the daemon started without CAP_SYS_ADMIN")?, mpsc::channel());
        inside.send(Box::new(move || drop(answer.send(create())))).ok();
        answered.recv().context("its thread panicked")?
    };
    create_inside().context("cannot make a network namespace for applications")
}

/// Executes `command` in place of this process, in `namespace`, with `name_server` for DNS. Returns
/// only if that fails.
pub fn exec_app(namespace: OwnedFd, name_server: Ipv4Addr, command: &[OsString]) -> anyhow::Error {
    let prepare = || {
        setns(namespace, CloneFlags::CLONE_NEWNET)
            .and_then(|()| unshare(CloneFlags::CLONE_NEWNS))
            .context("cannot enter the tunnel's network namespace; run this with sudo")?;
        use_name_server(name_server).context("cannot give the application its own resolv.conf")?;
        let (program, arguments) = command.split_first().context("no command was given")?;
        let mut command = Command::new(program);
        command.args(arguments);
        become_caller(&mut command).context("cannot return to the user who ran sudo")?;
        Ok(command)
    };
    match prepare() {
        Ok(mut command) => anyhow!(command.exec())
            .context(format!("cannot run {}", command.get_program().display())),
        Err(error) => error,
    }
}

fn use_name_server(address: Ipv4Addr) -> anyhow::Result<()> {
    // From here on, no mount made by this process is seen by any other.
    mount(NOTHING, "/", NOTHING, MsFlags::MS_REC | MsFlags::MS_SLAVE, NOTHING)?;
    let target = Path::new(RESOLV_CONF).canonicalize()?;
    for folder in OUTSIDE_RESOLVERS.map(Path::new).into_iter().filter(|folder| folder.is_dir()) {
        mount(Some("tmpfs"), folder, Some("tmpfs"), MsFlags::empty(), Some("mode=755"))?;
        if target.parent() == Some(folder) {
            File::create_new(&target)?;
        }
    }
    let mut file = tempfile::NamedTempFile::new()?;
    writeln!(file, "nameserver {address}")?;
    fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o644))?;
    Ok(mount(Some(file.path()), &target, NOTHING, MsFlags::MS_BIND, NOTHING)?)
}

/// Under sudo, gives up root for the user who called it.
fn become_caller(command: &mut Command) -> anyhow::Result<()> {
    let id = |name| std::env::var(name).ok().map(|id| id.parse::<u32>()).transpose();
    let (Some(uid), Some(gid)) = (id("SUDO_UID")?, id("SUDO_GID")?) else { return Ok(()) };
    let (uid, gid) = (Uid::from_raw(uid), Gid::from_raw(gid));
    if uid == Uid::effective() {
        return Ok(());
    }
    match User::from_uid(uid)? {
        Some(user) => {
            initgroups(&CString::new(user.name.as_str())?, gid)?;
            command.env("HOME", user.dir).env("USER", &user.name).env("LOGNAME", &user.name);
        }
        None => nix::unistd::setgroups(&[gid])?,
    }
    setgid(gid)?;
    Ok(setuid(uid)?)
}

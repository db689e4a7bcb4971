//! The private view of the file system that a namespace gets.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};

/// A directory to put in `PATH`, which holds the program under test as `tresse`.
pub const PROGRAM_DIR: &str = "/run/lab/bin";

/// Where the program under test appears in a namespace.
const PROGRAM: &str = "/run/lab/bin/tresse";

/// Where the private `/etc` is put together.
const STAGE: &str = "/run/lab/etc";

/// The files of `/etc` that a namespace has to itself, with their first contents.
const OWN_FILES: [(&str, &str); 2] =
    [("resolv.conf", "nameserver 127.0.0.1\n"), ("hosts", "127.0.0.1 localhost\n::1 localhost\n")];

const NONE: Option<&str> = None;

/// Rearranges the mounts of the calling thread, which must have just unshared them.
pub fn make_private(program: &Path) -> Result<()> {
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)
        .context("cannot part a namespace's mounts from the machine's")?;
    // Opened first, since its path may be one that is about to be hidden.
    let opened =
        File::open(program).with_context(|| format!("cannot open {}", program.display()))?;
    hide_services().context("cannot give a namespace its own /run")?;
    fs::create_dir_all(PROGRAM_DIR)
        .and_then(|()| {
            let source = format!("/proc/thread-self/fd/{}", opened.as_raw_fd());
            bind(source.as_ref(), PROGRAM.as_ref())
        })
        .with_context(|| format!("cannot show {} in a namespace", program.display()))?;
    replace_etc().context("cannot give a namespace its own /etc")?;
    // This makes /sys/class/net list the namespace's interfaces. Some containers forbid it, and
    // nothing in the lab depends on it.
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    let _ = mount(Some("sysfs"), "/sys", Some("sysfs"), flags, NONE);
    Ok(())
}

/// Covers the sockets of D-Bus, systemd-resolved and nscd, which a network namespace lets through.
fn hide_services() -> io::Result<()> {
    for directory in ["/run", "/var/run"] {
        if fs::symlink_metadata(directory).is_ok_and(|found| found.is_dir()) {
            mount_empty(directory)?;
        }
    }
    Ok(())
}

/// A mount over `resolv.conf` alone would not do: it may be a link into `/run`, and a backup
/// written beside it would land on the machine. An overlay is refused in many containers.
fn replace_etc() -> io::Result<()> {
    let stage = Path::new(STAGE);
    fs::create_dir(stage)?;
    mount_empty(STAGE)?;
    for entry in fs::read_dir("/etc")? {
        let entry = entry?;
        let name = entry.file_name();
        // Backups of the machine's resolv.conf must not pass for the namespace's own.
        if name == "hosts" || name.to_string_lossy().contains("resolv.conf") {
            continue;
        }
        let copied = match fs::read_link(entry.path()) {
            Ok(target) => symlink(target, stage.join(name)),
            Err(_) => bind(&entry.path(), &stage.join(name)),
        };
        match copied {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            other => other?,
        }
    }
    for (name, contents) in OWN_FILES {
        fs::write(stage.join(name), contents)?;
    }
    Ok(mount(Some(stage), "/etc", NONE, MsFlags::MS_MOVE, NONE)?)
}

fn mount_empty(directory: &str) -> nix::Result<()> {
    mount(Some("tmpfs"), directory, Some("tmpfs"), MsFlags::empty(), Some("mode=755"))
}

fn bind(source: &Path, target: &Path) -> io::Result<()> {
    if fs::metadata(source)?.is_dir() {
        fs::create_dir(target)?;
    } else {
        File::create(target)?;
    }
    Ok(mount(Some(source), target, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?)
}

//! Tells whether a resolver's file or socket serves this network namespace. A process that only
//! entered a new one still sees the machine's, and changing those would cut the machine off.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::ensure;

use super::super::sysctl;

/// What is mounted into a container from one of these is its host's own.
const HOST_PLACES: [&str; 3] = ["/etc/resolv.conf", "/systemd/resolve", "/dbus/"];

/// Fails unless changing what is at `path` affects this network namespace alone.
pub fn ensure_ours(path: &str) -> anyhow::Result<()> {
    // Only the machine's first network namespace has this setting.
    if sysctl::exists("core/netdev_max_backlog") {
        return Ok(());
    }
    let mounts = |process| fs::read_to_string(format!("/proc/{process}/mountinfo"));
    let with_init = shares_network_with_init();
    // A container that was booted has its own files, wherever they are mounted.
    let init_name = fs::read_to_string("/proc/1/comm").unwrap_or_default();
    if with_init && matches!(init_name.trim(), "systemd" | "init") {
        return Ok(());
    }
    let (own, init) = (mounts("self").unwrap_or_default(), mounts("1").unwrap_or_default());
    ensure!(
        is_private(&resolve_links(Path::new(path)), &own, &init, with_init),
        "{path} is shared with another network namespace"
    );
    Ok(())
}

/// The first answer is kept, since a daemon that has given up its capabilities may not look.
pub fn shares_network_with_init() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    let namespace = |process| fs::read_link(format!("/proc/{process}/ns/net")).ok();
    *ANSWER.get_or_init(|| namespace("1").is_some_and(|init| Some(init) == namespace("self")))
}

/// In a container, init shares the network namespace and the file is mounted in. Elsewhere, the
/// file must be another than the one that init sees.
fn is_private(path: &Path, own_mounts: &str, init_mounts: &str, with_init: bool) -> bool {
    let (Some(own), Some(init)) = (locate(path, own_mounts), locate(path, init_mounts)) else {
        return false;
    };
    if with_init {
        let is_hosts = |place| own.path.to_string_lossy().contains(place);
        let own_etc = own.mount_point == Path::new("/etc") && own.in_memory;
        return (own.mount_point == path || own_etc) && !HOST_PLACES.into_iter().any(is_hosts);
    }
    (own.device, own.path) != (init.device, init.path)
}

struct Location<'a> {
    mount_point: &'a Path,
    device: &'a str,
    in_memory: bool,
    /// From the root of the device's file system.
    path: PathBuf,
}

/// Where `path` is stored, by a table in the format of `mountinfo`.
fn locate<'a>(path: &Path, mounts: &'a str) -> Option<Location<'a>> {
    let candidates = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(2);
        let (device, root, mount_point) = (fields.next()?, fields.next()?, fields.next()?);
        let path = Path::new(root).join(path.strip_prefix(mount_point).ok()?);
        Some(Location {
            mount_point: Path::new(mount_point),
            device,
            in_memory: line.contains(" - tmpfs "),
            path,
        })
    });
    // Of equal matches this takes the last, which was mounted over the others.
    candidates.max_by_key(|location| location.mount_point.as_os_str().len())
}

fn resolve_links(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACHINE: &str = "1 0 8:1 / / rw\n2 1 0:20 / /run rw\n";

    fn with_bind(source: &str) -> String {
        format!("{MACHINE}3 1 8:1 {source} /etc/resolv.conf rw\n")
    }

    fn private(own: &str, init: &str, with_init: bool) -> bool {
        is_private(Path::new("/etc/resolv.conf"), own, init, with_init)
    }

    #[test]
    fn a_file_mounted_for_the_namespace_or_the_container_is_private() {
        assert!(private(&with_bind("/etc/netns/a/resolv.conf"), MACHINE, false));
        assert!(private(&format!("{MACHINE}3 1 0:31 / /etc rw\n"), MACHINE, false));
        let sandbox = format!("{MACHINE}3 1 0:31 / /etc rw - tmpfs tmpfs rw\n");
        assert!(private(&sandbox, &sandbox, true));
        let container = with_bind("/containers/a/resolv.conf");
        assert!(private(&container, &container, true));
    }

    #[test]
    fn a_file_inherited_from_the_machine_is_not() {
        assert!(!private(MACHINE, MACHINE, false));
        assert!(!private(MACHINE, MACHINE, true), "a new process namespace has its own init");
        assert!(!private(&with_bind("/etc/resolv.conf"), MACHINE, false));
        let given_the_hosts = with_bind("/etc/resolv.conf");
        assert!(!private(&given_the_hosts, &given_the_hosts, true));
        let container = with_bind("/containers/a/resolv.conf");
        assert!(!private(&container, &container, false));
        assert!(!private(&container, "", false), "init is hidden");
    }
}

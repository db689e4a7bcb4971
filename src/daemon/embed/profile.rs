//! An embedded node's folder and settings, and the TUN device that they call for.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use anyhow::{Context, bail};
use ipnet::IpNet;
use tresse_core::config::Config;
use tresse_core::identity::{Identity, Invitation};

use super::{Error, attempt};
use crate::daemon::{exit, overlay};
use crate::folder::{Folder, FolderError};
use crate::host::split_tunnel;
use crate::settings::{self, InitialConfig};

/// How the application must set up the TUN device.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Device {
    /// Its addresses, each with no subnet: a /32 or a /128.
    pub addresses: Vec<IpAddr>,
    /// Its MTU.
    pub mtu: u16,
    /// The name servers to use. If there is none, the system keeps its own.
    pub name_servers: Vec<IpAddr>,
    /// The destinations to route into it, each an address and the length of its prefix.
    pub routes: Vec<(IpAddr, u8)>,
}

/// Stores the node that `invitation` names in `folder`, which only this application should be
/// able to read. It works offline, and does nothing if that node is there already.
pub fn join(folder: impl AsRef<Path>, invitation: &str) -> Result<(), Error> {
    attempt(|| {
        let folder = Folder::new(folder);
        let Invitation { identity, endpoints } = invitation.parse()?;
        let starter =
            InitialConfig::new(Vec::new(), endpoints).context("the invitation cannot be used")?;
        match folder.create(&identity, None, starter.text_for(&folder.config_path()).as_deref()) {
            Err(FolderError::Occupied(path)) => match folder.identity()?.member() {
                member if member == identity.member() => Ok(()),
                member => bail!(
                    "{} already holds the node {}; remove it to join as another",
                    path.display(),
                    member.name
                ),
            },
            created => Ok(created?),
        }
    })
}

/// The TUN device that the node in `folder` needs.
///
/// `settings` is text in the format of `tresse.toml`, such as `exit = "server"`, and may be empty.
/// Each key in it replaces that of the folder's own file.
pub fn device(folder: impl AsRef<Path>, settings: &str) -> Result<Device, Error> {
    attempt(|| {
        let (identity, config) = read(&Folder::new(folder), settings)?;
        let own = overlay(&identity)?.addresses();
        let routes = own.iter().map(IpNet::trunc).chain(split_tunnel::through_exit(&config));
        Ok(Device {
            addresses: own.iter().map(IpNet::addr).collect(),
            mtu: config.mtu,
            name_servers: name_server(&identity, &config).into_iter().map(Into::into).collect(),
            routes: routes.map(|prefix| (prefix.addr(), prefix.prefix_len())).collect(),
        })
    })
}

/// The address that stands for the exit's name server, since the exit's own is not known until it
/// has been met. It is the first of the subnet, which no member can have.
pub(super) fn name_server(identity: &Identity, config: &Config) -> Option<Ipv4Addr> {
    (config.dns && exit::takes_everything(config)).then(|| identity.network().ipv4.network())
}

pub(super) fn read(folder: &Folder, settings: &str) -> anyhow::Result<(Identity, Config)> {
    let identity = match folder.identity() {
        Err(FolderError::Empty(path)) => {
            bail!("there is no node in {}; join with an invitation first", path.display())
        }
        identity => identity?,
    };
    let config = settings::load_under(folder.config_path(), "the settings", settings)?;
    config.validate()?;
    let reported = "the application reports the networks";
    let routed = "routes and firewalls are the system's";
    for (key, is_set, reason) in [
        ("mesh", !config.mesh.is_empty(), "it uses uplinks alone"),
        ("uplinks", !config.uplinks.is_empty(), reported),
        ("metered", !config.metered.is_empty(), reported),
        ("overflow", !config.overflow.is_empty(), reported),
        ("share", !config.share.is_empty(), routed),
        ("publish", !config.publish.is_empty(), routed),
        ("exec_only", config.exec_only, routed),
        ("kill_switch", config.kill_switch, routed),
        ("offer_exit", config.offer_exit, routed),
        ("offer_prefixes", !config.offer_prefixes.is_empty(), routed),
    ] {
        if is_set {
            bail!("`{key}` cannot be set for an embedded node: {reason}");
        }
    }
    Ok((identity, config))
}

#[cfg(test)]
mod tests {
    use tresse_core::identity::{Authority, Grants};

    use super::*;

    fn invitation(name: &str) -> String {
        let (authority, _) = Authority::found("server", "10.7.0.1/24".parse().unwrap()).unwrap();
        let identity = authority.enrol(name, [10, 7, 0, 2].into(), Grants::default()).unwrap();
        Invitation { identity, endpoints: vec!["192.0.2.1:7373".into()] }.to_string()
    }

    fn joined() -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        join(&folder, &invitation("phone")).unwrap();
        folder
    }

    #[test]
    fn the_same_invitation_can_be_given_again_and_another_replaces_nothing() {
        let (folder, first) = (tempfile::tempdir().unwrap(), invitation("phone"));
        assert!(device(&folder, "").unwrap_err().0.ends_with("join with an invitation first"));
        join(&folder, &first).unwrap();
        let before = device(&folder, "").unwrap();
        join(&folder, &first).unwrap();
        let error = join(&folder, &invitation("tablet")).unwrap_err().0;
        assert!(error.contains("already holds the node phone"), "{error}");
        assert_eq!(device(&folder, "").unwrap(), before);
    }

    #[test]
    fn the_device_takes_the_overlay_alone_unless_there_is_an_exit() {
        let folder = joined();
        let alone = device(&folder, "").unwrap();
        assert_eq!(alone.addresses[0], IpAddr::from([10, 7, 0, 2]));
        assert_eq!((alone.routes.len(), alone.routes[0]), (2, ([10, 7, 0, 0].into(), 24)));
        assert!(alone.name_servers.is_empty());

        let settings = "exit = 'server'\nexclude = ['128.0.0.0/1']\nmtu = 1280";
        let Device { mtu, name_servers, routes, .. } = device(&folder, settings).unwrap();
        assert_eq!((mtu, name_servers), (1280, vec![[10, 7, 0, 0].into()]));
        assert_eq!(routes[2..], [([0u8; 4].into(), 1), ([0u8; 16].into(), 0)]);
    }

    #[test]
    fn settings_replace_their_own_keys_and_leave_the_invitations_endpoints() {
        let folder = joined();
        let peers = |settings| read(&Folder::new(&folder), settings).unwrap().1.peers;
        assert_eq!(peers("exit = 'server'"), ["192.0.2.1:7373"]);
        assert_eq!(peers("peers = ['192.0.2.9:1']"), ["192.0.2.9:1"]);
    }

    #[test]
    fn a_setting_that_is_wrong_or_cannot_be_honoured_is_named() {
        let folder = joined();
        for (settings, complaint) in [
            ("\nexti = 'server'", "the settings, line 2"),
            ("mtu = 7", "the settings, line 1: `mtu`"),
            ("include = ['10.0.0.0/8']", "needs an exit"),
            ("exit = 'server'\nkill_switch = true", "`kill_switch` cannot be set"),
        ] {
            let error = device(&folder, settings).unwrap_err().0;
            assert!(error.contains(complaint), "{error}");
        }
    }
}

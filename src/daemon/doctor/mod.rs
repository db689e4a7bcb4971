//! Looks for the usual causes of trouble. It sends nothing but probes to the configured peers, the
//! exit and the targets of published ports, and changes nothing that outlasts it.

mod finding;
mod machine;
#[cfg(target_os = "linux")]
mod multicast;
mod network;
#[cfg(target_os = "linux")]
mod router;
mod team;

use std::sync::Arc;

pub use finding::{Finding, Verdict};
use tresse_core::config::Config;
use tresse_core::node::{REVOKED_WARNING, check_grants};

use super::engine::{Engine, Handle};
use super::ledger::Ledger;
use super::{interfaces, overlay};
use crate::folder::Folder;
use crate::host::{self, Overlay};
use crate::settings;

/// What can be told of a node that is not running: whether it could start.
pub fn examine_stopped(folder: &Folder) -> anyhow::Result<Vec<Finding>> {
    let devices = host::devices()?;
    let tun = host::try_tun();
    let privileged = tun.is_ok();
    let mut findings = vec![Finding::of(tun, "a TUN device can be made")];
    #[cfg(target_os = "linux")]
    if host::is_blocked(folder.path())? {
        findings.push(Finding::bad(
            "the kill switch of a node that has crashed, or has failed to start, blocks the Internet",
            "start the node again, or lift the block with `sudo tresse down`",
        ));
    }
    let config =
        settings::load(folder.config_path()).map_err(anyhow::Error::from).and_then(|config| {
            config.validate()?;
            interfaces::check_names(interfaces::named(&config), &devices)?;
            Ok(config)
        });
    if let (Ok(config), true) = (&config, privileged) {
        findings.push(machine::port(config, &devices));
    }
    match folder.identity() {
        Ok(identity) => findings.extend(machine::overlaps(overlay(&identity)?, &[], &devices)?),
        Err(error) => findings.push(Finding::failure(&error.into())),
    }
    if folder.is_revoked() {
        findings.push(Finding::failure(&anyhow::anyhow!(REVOKED_WARNING)));
    }
    let config = config.and_then(|config| {
        let Ok(identity) = folder.identity() else { return Ok(()) };
        let own = folder.amendments(identity.network())?.current(identity.member().clone());
        Ok(check_grants(&own, &config)?)
    });
    findings.push(Finding::of(config, "the settings are valid"));
    findings.push(Finding::doubtful(
        "the node is not running, so its links, its exit and the firewall were not checked",
        "start it with `sudo tresse up`, and run this again",
    ));
    Ok(findings)
}

/// What a running node can tell of its machine and its links.
pub(super) async fn examine(
    (engine, ledger): (&Handle, &Ledger),
    config: Arc<Config>,
    overlay: Overlay,
) -> anyhow::Result<Vec<Finding>> {
    let mut findings = vec![Finding::good("the node is running, with its TUN device")];
    let warnings = engine.call(Engine::status).await?.warnings;
    // The exit has a check of its own.
    let others = warnings.into_iter().filter(|warning| !warning.starts_with("the exit "));
    findings.extend(others.map(|warning| Finding::failure(&anyhow::anyhow!(warning))));
    // All else would fail for that one reason.
    if engine.call(Engine::status).await?.revoked {
        return Ok(findings);
    }
    findings.extend(network::examine(engine, &config).await?);
    findings.extend(team::examine(engine, ledger, &config).await?);
    let (devices, members) = (host::devices()?, engine.directory().borrow().clone());
    findings.extend(machine::overlaps(overlay, &members, &devices)?);
    #[cfg(target_os = "linux")]
    {
        findings.extend(router::examine(engine, &config, overlay, &devices).await?);
        if let Some(tun) = devices.iter().find(|device| machine::is_tun(device, overlay)) {
            findings.extend(multicast::examine(
                &engine.call(Engine::status).await?,
                &config,
                &tun.name,
            ));
        }
        let is_leased = !engine.on_node(|node, _, _| node.leases()).await?.is_empty();
        findings.extend(machine::firewall(&config, overlay, &devices, is_leased));
    }
    Ok(findings)
}

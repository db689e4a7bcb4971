//! Looks for the usual causes of trouble. It sends nothing but probes to the configured peers and
//! the exit, and changes nothing that outlasts it.

mod machine;
mod network;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tresse_core::config::Config;

use super::engine::Handle;
use super::{interfaces, overlay};
use crate::folder::Folder;
use crate::host::{self, Overlay};
use crate::settings;

/// The outcome of one check.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub what: String,
    /// What to do about it.
    pub advice: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Good,
    /// It works less well than it could, or could not be checked.
    Doubtful,
    Bad,
}

/// What can be told of a node that is not running: whether it could start.
pub fn examine_stopped(folder: &Folder) -> anyhow::Result<Vec<Finding>> {
    let devices = host::devices()?;
    let tun = host::try_tun();
    let privileged = tun.is_ok();
    let mut findings = vec![Finding::of(tun, "a TUN device can be made")];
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
    findings.push(Finding::of(config.map(drop), "the settings are valid"));
    findings.push(Finding::doubtful(
        "the node is not running, so its links, its exit and the firewall were not checked",
        "start it with `sudo tresse up`, and run this again",
    ));
    Ok(findings)
}

/// What a running node can tell of its machine and its links.
pub(super) async fn examine(
    engine: &Handle,
    config: Arc<Config>,
    overlay: Overlay,
) -> anyhow::Result<Vec<Finding>> {
    let mut findings = vec![Finding::good("the node is running, with its TUN device")];
    findings.extend(network::examine(engine, &config).await?);
    let (devices, members) = (host::devices()?, engine.directory().borrow().clone());
    findings.extend(machine::overlaps(overlay, &members, &devices)?);
    #[cfg(target_os = "linux")]
    findings.extend(machine::firewall(&config, overlay, &devices));
    Ok(findings)
}

impl Finding {
    fn good(what: impl Into<String>) -> Self {
        Self { verdict: Verdict::Good, what: what.into(), advice: None }
    }

    fn doubtful(what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { verdict: Verdict::Doubtful, ..Self::bad(what, advice) }
    }

    fn bad(what: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { verdict: Verdict::Bad, what: what.into(), advice: Some(advice.into()) }
    }

    fn of(outcome: anyhow::Result<()>, good: &str) -> Self {
        outcome.map_or_else(|error| Self::failure(&error), |()| Self::good(good))
    }

    /// An error says what to do after its first semicolon.
    fn failure(error: &anyhow::Error) -> Self {
        let text = format!("{error:#}");
        match text.split_once("; ") {
            Some((what, advice)) => Self::bad(what, advice),
            None => Self { verdict: Verdict::Bad, what: text, advice: None },
        }
    }
}

//! What a node starts from, and why it may not.

use std::time::Instant;

use ipnet::IpNet;

use crate::config::Config;
use crate::identity::{Identity, Member};
use crate::wire::control::Capabilities;

/// What a node is made from.
pub struct Setup {
    /// Who it is.
    pub identity: Identity,
    /// Its settings.
    pub config: Config,
    /// Higher than at any earlier start of this identity.
    pub boot: u32,
    /// Decides everything random but the keys.
    pub seed: u64,
    /// The instant that [`Time::ZERO`](crate::types::Time::ZERO) stands for.
    pub epoch: Instant,
    /// What it offers its peers. Only a test that plays an older release offers less than all.
    pub capabilities: Capabilities,
}

/// Why a node cannot start.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    /// The settings offer an exit and the certificate does not allow it.
    #[error(
        "cannot offer an exit: this node's certificate does not allow it; invite the node with --allow-exit, or give it that with `tresse grant` while it runs"
    )]
    ExitNotAllowed,
    /// The settings offer a prefix that the certificate does not allow.
    #[error(
        "cannot offer {0}: this node's certificate does not allow it; invite the node with --allow-prefix {0}, or give it that with `tresse grant` while it runs"
    )]
    PrefixNotAllowed(IpNet),
    /// The settings publish a port that the certificate does not allow.
    #[error(
        "cannot publish port {0}: this node's certificate does not allow it; invite the node with --allow-port {0}, or give it that with `tresse grant` while it runs"
    )]
    PortNotAllowed(u16),
    /// The settings name the node as its own exit.
    #[error("cannot use {0} as the exit: that is this node; name another")]
    OwnExit(String),
    /// The system or the TLS library lacks something.
    #[error("cannot set up encryption: {0}")]
    Crypto(String),
}

/// Fails if `config` asks for what `member` may not do.
pub fn check_grants(member: &Member, config: &Config) -> Result<(), SetupError> {
    if config.offer_exit && !member.may_exit {
        return Err(SetupError::ExitNotAllowed);
    }
    if let Some(&prefix) = config.offer_prefixes.iter().find(|&&prefix| !member.may_offer(prefix)) {
        return Err(SetupError::PrefixNotAllowed(prefix));
    }
    if let Some(it) = config.publish.iter().find(|it| !member.may_publish(it.public.number)) {
        return Err(SetupError::PortNotAllowed(it.public.number));
    }
    if config.exit.iter().any(|exit| member.is_named(exit)) {
        return Err(SetupError::OwnExit(member.name.clone()));
    }
    Ok(())
}

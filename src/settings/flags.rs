//! The flags of `tresse up` and `tresse set`, each of which stands for a key.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tresse_core::config::{CodecKind, Config, Metered, parse_listener};

// Clap would show a doc comment here as the help of the verb.
#[derive(clap::Args, Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Flags {
    /// Find neighbours by multicast on this interface
    #[arg(long, value_name = "IF")]
    mesh: Vec<String>,
    /// Reach other nodes' endpoints through this interface [default: each with a default route]
    #[arg(long = "uplink", value_name = "IF")]
    uplinks: Vec<String>,
    /// Keep this interface on standby, optionally with a monthly cap, as in wwan0=5GB
    #[arg(long, value_name = "IF[=CAP]")]
    metered: Vec<Metered>,
    /// The code that protects what this node sends
    #[arg(long)]
    codec: Option<Codec>,
    /// Reach the Internet through this node
    #[arg(long, value_name = "NAME")]
    exit: Option<String>,
    /// Send only what `tresse exec` starts through the exit
    #[arg(long)]
    exec_only: bool,
    /// Send only these destinations through the exit
    #[arg(long, value_name = "CIDR")]
    include: Vec<IpNet>,
    /// Never send these destinations through the exit
    #[arg(long, value_name = "CIDR")]
    exclude: Vec<IpNet>,
    /// Let nothing go around the exit, even after a crash
    #[arg(long)]
    kill_switch: bool,
    /// Carry other members' Internet traffic
    #[arg(long)]
    offer_exit: bool,
    /// Open this private network to those who use this node's exit
    #[arg(long, value_name = "CIDR")]
    exit_allow: Vec<IpNet>,
    /// Offer this local network to the members
    #[arg(long = "offer-prefix", value_name = "CIDR")]
    offer_prefixes: Vec<IpNet>,
    /// Leave the machine's DNS settings alone
    #[arg(long)]
    no_dns: bool,
    /// Serve Prometheus metrics over HTTP, on loopback unless an address is given
    #[arg(long, value_name = "[IP:]PORT", value_parser = parse_listener)]
    metrics: Option<SocketAddr>,
}

/// A value of `--codec`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Codec {
    /// The systematic Mojette transform.
    Mojette,
    /// Reed-Solomon over GF(256).
    ReedSolomon,
}

impl From<Codec> for CodecKind {
    fn from(codec: Codec) -> Self {
        match codec {
            Codec::Mojette => Self::Mojette,
            Codec::ReedSolomon => Self::ReedSolomon,
        }
    }
}

impl Flags {
    /// The settings of `file`, with each flag that was given in place of its key.
    pub fn laid_over(self, file: Config) -> Config {
        Config {
            mesh: given_or(self.mesh, file.mesh),
            uplinks: given_or(self.uplinks, file.uplinks),
            metered: given_or(self.metered, file.metered),
            codec: self.codec.map_or(file.codec, CodecKind::from),
            exit: self.exit.or(file.exit),
            exec_only: self.exec_only || file.exec_only,
            include: given_or(self.include, file.include),
            exclude: given_or(self.exclude, file.exclude),
            kill_switch: self.kill_switch || file.kill_switch,
            offer_exit: self.offer_exit || file.offer_exit,
            exit_allow: given_or(self.exit_allow, file.exit_allow),
            offer_prefixes: given_or(self.offer_prefixes, file.offer_prefixes),
            metrics: self.metrics.or(file.metrics),
            dns: !self.no_dns && file.dns,
            ..file
        }
    }
}

fn given_or<T>(flags: Vec<T>, file: Vec<T>) -> Vec<T> {
    if flags.is_empty() { file } else { flags }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Up {
        #[command(flatten)]
        flags: Flags,
    }

    #[test]
    fn a_flag_replaces_its_key_and_leaves_the_others() {
        let file = Config {
            mesh: vec!["radio0".into()],
            uplinks: vec!["eth0".into()],
            exit: Some("home".into()),
            ..Config::default()
        };
        let up = Up::parse_from(["up", "--mesh", "radio1", "--exit", "office", "--no-dns"]);
        let (mesh, exit) = (vec!["radio1".into()], Some("office".into()));
        assert_eq!(up.flags.laid_over(file.clone()), Config { mesh, exit, dns: false, ..file });
    }
}

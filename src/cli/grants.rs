//! The flags that say what a member may offer.

use ipnet::IpNet;
use tresse_core::identity::Grants;
use tresse_core::types::PortRange;

// Clap would show a doc comment here as the help of the verb.
#[derive(clap::Args)]
pub struct GrantArgs {
    /// Let it carry other nodes' Internet traffic
    #[arg(long)]
    allow_exit: bool,
    /// Let it offer this LAN prefix, or any part of it; may be repeated
    #[arg(long = "allow-prefix", value_name = "CIDR")]
    prefixes: Vec<IpNet>,
    /// Let it publish these TCP and UDP ports at an exit; may be repeated
    #[arg(long = "allow-port", value_name = "PORT[-PORT]", value_delimiter = ',', num_args = 1..)]
    ports: Vec<PortRange>,
}

impl From<GrantArgs> for Grants {
    fn from(GrantArgs { allow_exit, prefixes, ports }: GrantArgs) -> Self {
        Self { exit: allow_exit, prefixes, ports }
    }
}

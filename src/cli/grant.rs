//! `tresse grant`: changes what a member may offer.

use std::process::ExitCode;

use ipnet::IpNet;
use tresse_core::identity::{Amendment, Grants};
use tresse_core::types::PortRange;

use super::args::{AuthorityArg, DirArg};
use super::output::tell;
use super::roster::{Roster, describe_grants};
use crate::folder::Folder;

#[derive(clap::Args)]
pub struct Args {
    /// The member, which then has the grants given here and no others
    name: String,
    #[command(flatten)]
    grants: GrantArgs,
    #[command(flatten)]
    authority: AuthorityArg,
    #[command(flatten)]
    dir: DirArg,
}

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

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(args.dir.path());
    let authority = folder.authority(args.authority.path())?;
    let roster = Roster::read(&folder)?;
    let (old, grants) = (roster.named(&args.name)?, args.grants.into());
    roster.amend(&folder, |serial| Amendment::grant(&authority, old, grants, serial))?;
    let new = folder.amendments(authority.network())?.current(old.clone());
    let [before, after] = [old, &new].map(|it| describe_grants(it).unwrap_or("nothing".into()));
    tell(format!("{} may now offer: {after}. Before: {before}.", new.name));
    roster.spread(&folder, "They may go by the old grants")
}

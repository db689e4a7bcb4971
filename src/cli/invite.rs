//! `tresse invite`: enrols a node.

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::process::ExitCode;

use ipnet::IpNet;

use super::{DirArg, tell};
use crate::config::Config;
use crate::identity::{Folder, Grants, Invitation};

#[derive(clap::Args)]
pub struct Args {
    /// The new node's name: letters, digits and hyphens
    name: String,
    /// Its overlay address [default: the lowest free one]
    #[arg(long, value_name = "IPV4")]
    address: Option<Ipv4Addr>,
    /// Let it carry other nodes' Internet traffic
    #[arg(long)]
    allow_exit: bool,
    /// Let it offer this LAN prefix, or any part of it; may be repeated
    #[arg(long = "allow-prefix", value_name = "CIDR")]
    prefixes: Vec<IpNet>,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(args.dir.path());
    // Comes first because its errors tell what to do about a wrong or forbidden folder.
    folder.identity()?;
    let endpoints = Config::load(folder.config_path())?.endpoints;
    let grants = Grants { exit: args.allow_exit, prefixes: args.prefixes };
    let identity = folder.invite(&args.name, args.address, grants, |identity| {
        let invitation = Invitation { identity: identity.clone(), endpoints: endpoints.clone() };
        let mut output = io::stdout();
        output.write_all(format!("{invitation}\n").as_bytes())?;
        output.flush()
    })?;
    let member = identity.member();
    tell(format!(
        "Invited {} as {}. On that machine, run `tresse join -`.",
        member.name, member.id
    ));
    tell("The invitation holds its private key, so send it privately.");
    if endpoints.is_empty() {
        tell("This node has no `endpoints`, so the new one needs --mesh or `peers` to find it.");
    }
    Ok(ExitCode::SUCCESS)
}

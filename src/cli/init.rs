//! `tresse init`: founds a network.

use std::net::Ipv4Addr;
use std::process::ExitCode;

use ipnet::Ipv4Net;
use tresse_core::config::parse_endpoint;
use tresse_core::identity::{Authority, Identity};

use super::args::DirArg;
use super::output::tell;
use crate::folder::Folder;
use crate::settings::InitialConfig;

#[derive(clap::Args)]
pub struct Args {
    /// This node's name: letters, digits and hyphens
    name: String,
    /// This node's overlay address, and with it the network's subnet
    #[arg(long, value_name = "CIDR", default_value = "10.99.0.1/24", value_parser = parse_address)]
    address: Ipv4Net,
    /// Where other nodes can reach this one, or wss://HOST[:PORT][/PATH] for a WebSocket; may be repeated
    #[arg(long = "endpoint", value_name = "HOST[:PORT]", value_parser = parse_endpoint)]
    endpoints: Vec<String>,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let starter = InitialConfig::new(args.endpoints, Vec::new())?;
    let (authority, identity) = Authority::found(&args.name, args.address)?;
    create_node(&Folder::new(args.dir.path()), &identity, Some(&authority), &starter)?;
    tell("Add a node with `tresse invite NAME`, and start this one with `sudo tresse up`.");
    Ok(ExitCode::SUCCESS)
}

/// Fills a new node's folder, and says so.
pub(super) fn create_node(
    folder: &Folder,
    identity: &Identity,
    authority: Option<&Authority>,
    starter: &InitialConfig,
) -> anyhow::Result<()> {
    let config = starter.text_for(&folder.config_path());
    folder.create(identity, authority, config.as_deref())?;
    introduce(folder, identity, config.is_none().then_some(starter));
    Ok(())
}

/// Says who a folder's new node is, and which settings were `left_out` of its file.
pub(super) fn introduce(folder: &Folder, identity: &Identity, left_out: Option<&InitialConfig>) {
    let (member, subnet) = (identity.member(), identity.network().ipv4);
    tell(format!("This is {}, at {} in {subnet}, and at {}.", member.name, member.id, member.ipv6));
    tell(format!("Its keys and settings are in {}.", folder.path().display()));
    if let Some(starter) = left_out.filter(|it| !it.lines().is_empty()) {
        tell("Your tresse.toml was left as it is. Check that it has:");
        tell(starter.lines().trim_end());
    }
}

/// An address alone is taken to be in a /24.
fn parse_address(text: &str) -> Result<Ipv4Net, &'static str> {
    let text = text.trim();
    (text.parse().ok())
        .or_else(|| text.parse::<Ipv4Addr>().ok().map(|address| Ipv4Net::new_assert(address, 24)))
        .ok_or("give an IPv4 address and a prefix length, such as 10.99.0.1/24")
}

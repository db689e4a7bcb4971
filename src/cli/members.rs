//! `tresse members`: lists the nodes of the network.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::ExitCode;

use ipnet::IpNet;
use serde::Serialize;
use tresse_core::identity::{Identity, Member, Revocation};

use super::args::DirArg;
use super::output::{print, tell};
use super::table::table;
use crate::daemon::control::{self, KnownMember};
use crate::folder::Folder;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dir: DirArg,
}

/// The field names are those of `tresse members --json`.
#[derive(Serialize)]
struct Row {
    name: String,
    address: Ipv4Addr,
    ipv6: Ipv6Addr,
    state: &'static str,
    allow_exit: bool,
    allow_prefixes: Vec<IpNet>,
    key: String,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(args.dir.path());
    let identity = folder.identity()?;
    let (network, own) = (identity.network(), identity.member());
    let seen = match control::members(&folder, network) {
        Err(error) if error.is::<control::NotRunning>() => None,
        seen => Some(seen?),
    };
    let state = |member: &Member| match &seen {
        _ if member.key() == own.key() => "self",
        Some(seen) if seen.iter().any(|it| it.reachable && it.member == *member) => "reachable",
        Some(_) => "unreachable",
        None => "unknown",
    };
    let member_row = |member: Member| Row {
        state: state(&member),
        key: member.key().to_string(),
        name: member.name,
        address: member.id.into(),
        ipv6: member.ipv6,
        allow_exit: member.may_exit,
        allow_prefixes: member.prefixes,
    };
    let revoked_row = |revocation: &Revocation| Row {
        name: revocation.name.clone(),
        address: revocation.id.into(),
        ipv6: network.ipv6_of(revocation.id.into()),
        state: "revoked",
        allow_exit: false,
        allow_prefixes: Vec::new(),
        key: revocation.key.to_string(),
    };
    let revoked = folder.revoked(network)?;
    let mut members = known(&folder, &identity, seen.as_deref().unwrap_or_default())?;
    members.retain(|member| !revoked.bars(member.key()));
    let mut rows: Vec<_> = members.into_iter().map(member_row).collect();
    rows.extend(revoked.entries().iter().map(revoked_row));

    print(&if args.json { serde_json::to_string_pretty(&rows)? + "\n" } else { render(&rows) })?;
    if seen.is_none() && !args.json {
        tell("The node is not running, so this is only what its folder records.");
    }
    Ok(ExitCode::SUCCESS)
}

/// This node, those enrolled from its folder and those that it has seen, by address.
pub(super) fn known(
    folder: &Folder,
    identity: &Identity,
    seen: &[KnownMember],
) -> anyhow::Result<Vec<Member>> {
    let mut members = folder.enrolled(identity.network())?;
    members.push(identity.member().clone());
    members.extend(seen.iter().map(|known| known.member.clone()));
    members.sort_by_key(|member| (member.id, member.key()));
    members.dedup_by_key(|member| member.key());
    Ok(members)
}

fn render(rows: &[Row]) -> String {
    let cells = |row: &Row| {
        let exit = row.allow_exit.then(|| "exit".to_owned());
        let grants: Vec<_> =
            exit.into_iter().chain(row.allow_prefixes.iter().map(IpNet::to_string)).collect();
        let grants = if grants.is_empty() { "-".into() } else { grants.join(", ") };
        [row.name.clone(), row.address.to_string(), row.state.to_owned(), grants]
    };
    table(["NAME", "ADDRESS", "STATE", "MAY OFFER"], 4, rows.iter().map(cells)).unwrap_or_default()
}

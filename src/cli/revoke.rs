//! `tresse revoke`: puts a node out of the network.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use tresse_core::identity::{Identity, Revocation};

use super::args::{AuthorityArg, DirArg};
use super::output::tell;
use super::roster::Roster;
use crate::daemon::control;
use crate::files::read_text;
use crate::folder::{Folder, parse_revoked};

#[derive(clap::Args)]
pub struct Args {
    /// The node to put out, for good; its name can then be given again
    #[arg(required_unless_present = "from")]
    name: Option<String>,
    /// Take in the revoked.toml that was made on another machine; this needs no authority
    #[arg(long, value_name = "FILE", conflicts_with_all = ["name", "force", "authority"])]
    from: Option<PathBuf>,
    /// Allow the founder or this very node to be revoked
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    authority: AuthorityArg,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(args.dir.path());
    let identity = folder.identity()?;
    let revocations = match &args.from {
        Some(file) => read_list(file, &identity)?,
        None => sign(&args, &folder, &identity)?,
    };
    let new = folder.add_revoked(identity.network(), &revocations)?;
    new.iter().for_each(|entry| tell(format!("Revoked {}, at {}.", entry.name, entry.id)));
    if new.is_empty() {
        tell("That was revoked already.");
    }
    // Even with nothing new, since an earlier command may have been killed before this point.
    match control::spread_revocations(&folder) {
        Ok(()) => tell("The running node is telling the others."),
        Err(error) if error.is::<control::NotRunning>() => {
            tell("No node is running from here, so the others have not been told. To tell them,");
            if !folder.revoked(identity.network())?.bars(identity.member().key()) {
                tell("start this node, or else");
            }
            let list = folder.revoked_path();
            tell(format!("copy {} to one that runs, for `tresse revoke --from`.", list.display()));
        }
        Err(error) => return Err(error.context("the revocation is stored, but is not spreading")),
    }
    Ok(ExitCode::SUCCESS)
}

fn read_list(file: &Path, identity: &Identity) -> anyhow::Result<Vec<Revocation>> {
    let list = parse_revoked(identity.network(), file, &read_text(file)?)?;
    Ok(list.entries().to_vec())
}

/// Gives nothing if the name's only holders are revoked already.
fn sign(args: &Args, folder: &Folder, identity: &Identity) -> anyhow::Result<Vec<Revocation>> {
    let name = args.name.as_deref().context("no node was named")?.trim();
    let authority = folder.authority(args.authority.path())?;
    // A node that does not answer must not stand in the way, and is reported later.
    let roster = Roster::read(folder)?;
    let named = Vec::from_iter(roster.members.iter().filter(|member| member.is_named(name)));
    if named.is_empty() && !roster.was_revoked(name) {
        bail!("no member is called {name:?}; see `tresse members`");
    }
    for member in named.iter().filter(|_| !args.force) {
        let advice = "a revocation cannot be undone; add --force if its key is lost or stolen";
        ensure!(member.key() != identity.member().key(), "{name} is this node, and {advice}");
        ensure!(!member.may_offer_anything(), "{name} has the founder's rights, and {advice}");
    }
    Ok(named.iter().map(|member| authority.revoke(member)).collect())
}

//! `tresse restrict`: limits what a member may open.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use tresse_core::identity::{Amendment, Rule, Scope};

use super::args::{AuthorityArg, DirArg};
use super::output::tell;
use super::roster::Roster;
use crate::files::read_text;
use crate::folder::{Folder, parse_amendments};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("change").required(true).args(["to", "none", "from"])))]
pub struct Args {
    /// The member; others can still open connections to it
    #[arg(required_unless_present = "from")]
    name: Option<String>,
    /// All that it may open, as in server:22,443 or 192.168.1.0/24 or exit; replaces its earlier rules
    #[arg(long, value_name = "MEMBER|CIDR|exit[:PORTS]", num_args = 1..)]
    to: Vec<Rule>,
    /// Lift its restriction
    #[arg(long)]
    none: bool,
    /// Take in the rules.toml that was made on another machine; this needs no authority
    #[arg(long, value_name = "FILE", conflicts_with_all = ["name", "authority"])]
    from: Option<PathBuf>,
    #[command(flatten)]
    authority: AuthorityArg,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(args.dir.path());
    let roster = Roster::read(&folder)?;
    let network = roster.identity.network();
    if let Some(file) = &args.from {
        let carried = parse_amendments(network, file, &read_text(file)?)?;
        let news = folder.amend(network, |_| Ok(carried.iter().cloned().collect()))?;
        tell(format!("Of the rules and grants in that file, {news} were new here."));
    } else {
        let authority = folder.authority(args.authority.path())?;
        let member = roster.named(args.name.as_deref().context("no node was named")?)?;
        for rule in &args.to {
            if let Scope::Member(name) = &rule.scope {
                roster.named(name)?;
            }
        }
        roster
            .amend(&folder, |serial| Amendment::restrict(&authority, member, &args.to, serial))?;
        tell(match Vec::from_iter(args.to.iter().map(Rule::to_string)).join(" ") {
            _ if args.none => format!("{} may open anything again.", member.name),
            rules => format!("{} may now open only: {rules}", member.name),
        });
    }
    roster.spread(&folder, "They stay open to every member")
}

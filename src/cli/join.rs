//! `tresse join`: becomes the node that an invitation names.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::Context;
use tresse_core::identity::Invitation;

use super::args::DirArg;
use super::init::create_node;
use super::output::tell;
use crate::files;
use crate::folder::Folder;
use crate::settings::InitialConfig;

#[derive(clap::Args)]
pub struct Args {
    /// What `tresse invite` printed, or - to read it from standard input
    // Several words, since a shell splits one that a mail program has wrapped.
    #[arg(required = true)]
    invitation: Vec<String>,
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let text = if args.invitation == ["-"] {
        if io::stdin().is_terminal() {
            tell("Paste the invitation, then press Enter and Ctrl-D.");
        }
        files::decode(io::stdin()).context("cannot read standard input")?
    } else {
        args.invitation.concat()
    };
    let folder = Folder::new(args.dir.path());
    let Invitation { identity, endpoints } = folder.read_invitation(&text)?;
    let starter =
        InitialConfig::new(Vec::new(), endpoints).context("the invitation cannot be used")?;
    create_node(&folder, &identity, None, &starter)?;
    tell("Start it with `sudo tresse up`.");
    Ok(ExitCode::SUCCESS)
}

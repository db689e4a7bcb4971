//! `tresse join`: becomes the node that an invitation names.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use tresse_core::identity::Invitation;

use super::args::DirArg;
use super::init::{create_node, introduce};
use super::output::tell;
use crate::daemon::control;
use crate::files;
use crate::folder::{Folder, FolderError};
use crate::settings::InitialConfig;

#[derive(clap::Args)]
pub struct Args {
    /// What `tresse invite` printed, or - to read it from standard input
    // Several words, since a shell splits one that a mail program has wrapped.
    #[arg(required = true)]
    invitation: Vec<String>,
    /// Take the place of the node in this folder, if that has been revoked
    #[arg(long)]
    replace: bool,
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
    if args.replace && !matches!(folder.identity(), Err(FolderError::Empty(_))) {
        ensure!(
            !control::is_running(&folder),
            "the node is still running; stop it with `tresse down` first"
        );
        folder.replace(&identity)?;
        let path = folder.config_path();
        let config = starter.text_for(&path).filter(|_| !path.exists());
        if let Some(text) = &config {
            files::write_atomically(&path, text)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        tell("The files that are replaced are kept, with names that end in .replaced.");
        introduce(&folder, &identity, config.is_none().then_some(&starter));
    } else {
        ensure!(!folder.is_revoked(), FolderError::Revoked(folder.path().into()));
        create_node(&folder, &identity, None, &starter)?;
    }
    tell("Start it with `sudo tresse up`.");
    Ok(ExitCode::SUCCESS)
}

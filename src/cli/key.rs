//! `tresse key`: prints a public key, so that a node can be enrolled without its private key
//! travelling.

use std::process::ExitCode;

use super::args::DirArg;
use super::output::{print, tell};
use crate::folder::Folder;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(args.dir.path());
    print(&format!("{}\n", folder.public_key()?))?;
    if folder.identity().is_err() {
        tell("Have the founder run `tresse invite NAME --key KEY`, then run `tresse join -` here.");
    }
    Ok(ExitCode::SUCCESS)
}

//! `tresse down`: stops the node.

use std::process::ExitCode;

use super::args::DirArg;
use crate::daemon::control;
use crate::folder::Folder;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    control::down(&Folder::new(args.dir.path()))?;
    Ok(ExitCode::SUCCESS)
}

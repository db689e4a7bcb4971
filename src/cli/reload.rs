//! `tresse reload`: has the node read `tresse.toml` again.

use std::process::ExitCode;

use super::args::DirArg;
use super::output::tell;
use crate::daemon::{self, control};
use crate::folder::Folder;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match &control::reload(&Folder::new(args.dir.path()))?[..] {
        [] => tell("Nothing has changed. A flag of `tresse up` wins over its key."),
        keys => tell(format!("Changed {}.", daemon::list(keys))),
    }
    Ok(ExitCode::SUCCESS)
}

//! `tresse trace`: how the lab takes a daemon's trace events. The first call turns tracing on.

use std::process::ExitCode;

use super::args::DirArg;
use super::output::print;
use crate::daemon::control;
use crate::folder::Folder;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    dir: DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let batch = control::trace(&Folder::new(args.dir.path()))?;
    print(&(serde_json::to_string(&batch)? + "\n"))?;
    Ok(ExitCode::SUCCESS)
}

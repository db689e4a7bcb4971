//! `tresse init`: founds a network.

use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    dir: super::DirArg,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    anyhow::bail!("cannot found a network in {}: not written yet", args.dir.path().display())
}

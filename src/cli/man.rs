//! `tresse man`: writes the manual pages, from the same text as `--help`.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Command;

#[derive(clap::Args)]
pub struct Args {
    /// Where to write tresse.1, and a page for each verb
    folder: PathBuf,
}

pub fn run(Args { folder }: Args, command: Command) -> anyhow::Result<ExitCode> {
    fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(command, &folder))
        .with_context(|| format!("cannot write the manual in {}", folder.display()))?;
    Ok(ExitCode::SUCCESS)
}

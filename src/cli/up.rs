//! `tresse up`: runs the node.

use std::process::ExitCode;

use super::args::DirArg;
use super::log;
use crate::daemon;
use crate::folder::Folder;
use crate::settings::{self, Flags};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    dir: DirArg,
    #[command(flatten)]
    flags: Flags,
}

pub fn run(Args { dir, flags }: Args) -> anyhow::Result<ExitCode> {
    let folder = Folder::new(dir.path());
    let identity = folder.identity()?;
    let config = flags.clone().laid_over(settings::load(folder.config_path())?);
    config.validate()?;
    log::start();
    daemon::run(&folder, identity, config, flags)?;
    Ok(ExitCode::SUCCESS)
}

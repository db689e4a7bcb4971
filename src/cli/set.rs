//! `tresse set`: changes the settings of the running node.

use std::process::ExitCode;

use anyhow::ensure;

use super::args::DirArg;
use super::output::tell;
use crate::daemon::{self, control};
use crate::folder::Folder;
use crate::settings::{Change, Flags, Key};

#[derive(clap::Args)]
#[command(mut_arg("no_dns", |flag| flag.hide(true)))]
pub struct Args {
    #[command(flatten)]
    dir: DirArg,
    #[command(flatten)]
    flags: Flags,
    /// Give a key of tresse.toml its default, as in `--unset exit`
    #[arg(long, value_name = "KEY", value_delimiter = ',')]
    unset: Vec<Key>,
}

pub fn run(Args { dir, flags, unset }: Args) -> anyhow::Result<ExitCode> {
    ensure!(
        flags != Flags::default() || !unset.is_empty(),
        "give a setting to change, such as --exit NAME; `tresse set --help` lists them"
    );
    match &control::set(&Folder::new(dir.path()), Change { flags, unset })?[..] {
        [] => tell("Nothing has changed: the node already runs that way."),
        keys => tell(format!(
            "Changed {} until the node stops. What should last belongs in tresse.toml.",
            daemon::list(keys)
        )),
    }
    Ok(ExitCode::SUCCESS)
}

//! Stands in for each verb whose feature this build leaves out.

use std::ffi::OsString;
use std::process::ExitCode;

#[derive(clap::Args)]
pub struct Args {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _words: Vec<OsString>,
}

pub fn run(_: Args) -> anyhow::Result<ExitCode> {
    let verb = std::env::args_os().nth(1).unwrap_or_default();
    anyhow::bail!(
        "`tresse {}` is not in this build; build Tresse with its default features",
        verb.display()
    )
}

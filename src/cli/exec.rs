//! `tresse exec`: runs one application through the exit.

use std::ffi::OsString;
use std::process::ExitCode;

use super::args::DirArg;
use crate::daemon::control;
use crate::folder::Folder;
use crate::host;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    dir: DirArg,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (namespace, name_server) = control::app_namespace(&Folder::new(args.dir.path()))?;
    Err(host::exec_app(namespace, name_server, &args.command))
}

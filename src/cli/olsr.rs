//! `tresse olsr`: runs a standard OLSRv2 router.

use std::net::Ipv4Addr;
use std::process::ExitCode;

use ipnet::Ipv4Net;
use tracing_subscriber::EnvFilter;

use crate::daemon::router::{self, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// Route on these interfaces
    #[arg(long, value_name = "IF", required = true, num_args = 1..)]
    mesh: Vec<String>,
    /// The address that names this router [default: the first of lo, or else of the interfaces]
    #[arg(long, value_name = "IPV4")]
    address: Option<Ipv4Addr>,
    /// Announce this attached network
    #[arg(long = "offer-prefix", value_name = "CIDR")]
    networks: Vec<Ipv4Net>,
}

pub fn run(Args { mesh, address, networks }: Args) -> anyhow::Result<ExitCode> {
    let filter = EnvFilter::try_from_env("TRESSE_LOG").unwrap_or_else(|_| "tresse=info".into());
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    log.with_ansi(false).with_target(false).log_internal_errors(false).init();
    router::run(Settings { mesh, address, networks })?;
    Ok(ExitCode::SUCCESS)
}

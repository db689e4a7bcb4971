//! The log of the verbs that keep running.

use std::io::{self, IsTerminal};

use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::debug_fn;

use super::table::plain;

/// What is logged unless `TRESSE_LOG` says otherwise.
const DEFAULT: &str = "error,tresse=info";

/// Logs to standard error from now on, an event to a line whatever the names in it hold.
pub fn start() {
    let filter = EnvFilter::try_from_env("TRESSE_LOG").unwrap_or_else(|_| DEFAULT.into());
    let fields =
        debug_fn(|line, field, value| match (field.name(), plain(&format!("{value:?}"))) {
            ("message", text) => write!(line, "{text}"),
            (name, text) => write!(line, "{name}={text}"),
        });
    let log = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        // Reporting a closed standard error to standard error would panic.
        .log_internal_errors(false)
        .fmt_fields(fields.delimited(" "));
    log.init();
}

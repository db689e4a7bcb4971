//! The command line, with one file per verb.

/// Runs the verb named by the process's arguments.
pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}

//! The `tresse` command.

fn main() -> std::process::ExitCode {
    tresse::cli::main()
}

//! The local channel through which commands reach a daemon.

#[cfg(unix)]
mod caller;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

#[cfg(windows)]
pub use windows::*;
#[cfg(unix)]
pub use {caller::check_caller, unix::*};

//! A transfer: one TCP connection of the kernel's, kept full, with every byte checked.

#[cfg(target_os = "linux")]
mod running;

use std::time::Duration;

use anyhow::{Result, ensure};
#[cfg(target_os = "linux")]
pub use running::{RunningTransfer, TransferReport};

/// What to transfer.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// The server sends and the client receives, and not the reverse.
    pub download: bool,
    /// How long it lasts at most, connecting and warming up included.
    pub length: Duration,
    /// The first part of it, which the goodput leaves out.
    pub warm_up: Duration,
    /// It ends early once this many bytes have arrived.
    pub bytes: Option<u64>,
    /// The name of the kernel's congestion control for the sender to use.
    pub congestion: String,
    /// The client's interface to use, whatever its routes say.
    pub interface: Option<String>,
}

impl Default for Transfer {
    /// An upload with Linux's default congestion control, whatever the machine has chosen.
    fn default() -> Self {
        Self {
            download: false,
            length: Duration::from_secs(13),
            warm_up: Duration::from_secs(3),
            bytes: None,
            congestion: "cubic".into(),
            interface: None,
        }
    }
}

impl Transfer {
    /// Fails if this transfer would measure nothing.
    pub(super) fn check(&self) -> Result<()> {
        ensure!(self.warm_up < self.length, "a transfer must last longer than its warm-up");
        Ok(())
    }
}

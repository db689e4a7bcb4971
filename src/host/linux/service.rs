//! What the service manager is told.

use sd_notify::NotifyState;

/// Says that the node is running, if systemd is waiting to hear it.
pub fn report_ready() {
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
        tracing::warn!("cannot tell the service manager that the node is ready: {error}");
    }
}

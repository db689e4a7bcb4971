//! Stand-ins for the functions that only Linux supports.

use anyhow::bail;
use tresse_core::types::ChannelReading;
use tun_rs::SyncDevice;

use crate::host::Overlay;
use crate::host::control::Descriptor;

/// Always fails.
pub fn create_app_namespace(_: Overlay, _mtu: u16) -> anyhow::Result<(Descriptor, SyncDevice)> {
    bail!("`tresse exec` needs Linux's namespaces")
}

/// There is no mesh interface to read.
pub fn read_channel(_name: &str) -> Option<ChannelReading> {
    None
}

/// No service manager waits to be told.
pub fn report_ready() {}

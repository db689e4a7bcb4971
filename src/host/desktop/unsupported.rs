//! Stand-ins for the functions that only Linux supports.

use std::collections::BTreeSet;

use anyhow::bail;
use tokio::sync::watch;
use tresse_core::types::{ChannelReading, RadioReading};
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

/// Nor is there a radio.
pub enum Radios {}

impl Radios {
    /// Always fails.
    pub fn open() -> Option<Self> {
        None
    }

    /// Cannot be called.
    pub fn read(&mut self, _name: &str) -> Option<RadioReading> {
        match *self {}
    }
}

/// No device is known to be metered.
pub fn follow_metered() -> watch::Receiver<BTreeSet<String>> {
    watch::channel(BTreeSet::new()).1
}

/// launchd does not wait to be told.
#[cfg(target_os = "macos")]
pub fn report_ready() {}

//! The kernel's network settings, named by their path under `/proc/sys/net`.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// Whether this kernel has the setting, in this network namespace.
pub fn exists(name: &str) -> bool {
    path(name).exists()
}

/// The setting's value, if there is such a setting.
pub fn read(name: &str) -> Option<String> {
    fs::read_to_string(path(name)).ok().map(|value| value.trim().to_owned())
}

/// Changes a setting.
pub fn write(name: &str, value: &str) -> io::Result<()> {
    fs::write(path(name), value)
}

fn path(name: &str) -> PathBuf {
    Path::new("/proc/sys/net").join(name)
}

//! What a process has used, from `/proc`.

use std::fs;

use anyhow::{Context, Result};
use tresse::lab::Process;

/// In user space and in the kernel, which for a veth pair includes delivery at the other end.
pub fn cpu_seconds(process: &Process) -> Result<f64> {
    Ok(over_threads(process, "schedstat", "")? / 1e9)
}

pub fn wake_ups(process: &Process) -> Result<f64> {
    over_threads(process, "status", "voluntary_ctxt_switches:")
}

pub fn resident_megabytes(process: &Process) -> Result<f64> {
    megabytes(process, "VmRSS:")
}

pub fn peak_megabytes(process: &Process) -> Result<f64> {
    megabytes(process, "VmHWM:")
}

fn megabytes(process: &Process, label: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    Ok(number_after(label, &status)? * 1024.0 / 1e6)
}

fn over_threads(process: &Process, file: &str, label: &str) -> Result<f64> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id()))?;
    // A thread may end between the listing and the reading.
    let texts =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join(file)).ok());
    texts.map(|text| number_after(label, &text)).sum()
}

fn number_after(label: &str, text: &str) -> Result<f64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(label));
    let number = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    number.with_context(|| format!("/proc gives no number after \"{label}\""))
}

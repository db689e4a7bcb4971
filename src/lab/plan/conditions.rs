//! How a lab file describes one direction of a link, or a change to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tresse_core::config::units;
use tresse_core::types::Rate;
use tresse_sim::emulator::{LinkModel, Trace};

use crate::files::read_text;

/// A hundred full packets. With no limit at all, a flood would fill the machine's memory.
const DEFAULT_QUEUE: usize = 150_000;

/// The fields of a [`LinkModel`] that a file sets. The others stay as they were.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Conditions {
    #[serde(deserialize_with = "units::rate")]
    rate: Option<Rate>,
    trace: Option<PathBuf>,
    #[serde(skip)]
    recording: Option<Arc<Trace>>,
    #[serde(deserialize_with = "units::bytes")]
    queue: Option<u64>,
    #[serde(deserialize_with = "units::duration")]
    delay: Option<Duration>,
    #[serde(deserialize_with = "units::duration")]
    jitter: Option<Duration>,
    #[serde(deserialize_with = "units::fraction")]
    loss: Option<f64>,
    #[serde(deserialize_with = "units::duration")]
    burst: Option<Duration>,
    #[serde(deserialize_with = "units::rate")]
    police: Option<Rate>,
    #[serde(deserialize_with = "units::bytes")]
    bucket: Option<u64>,
    #[serde(deserialize_with = "units::duration")]
    slot: Option<Duration>,
    #[serde(deserialize_with = "units::duration")]
    reorder: Option<Duration>,
    mtu: Option<usize>,
    dead: Option<bool>,
}

impl Conditions {
    /// A link that has these conditions and no other.
    pub fn model(&self) -> LinkModel {
        let mut model = LinkModel::default();
        model.queue = Some(DEFAULT_QUEUE);
        self.apply(&mut model);
        model
    }

    /// Lays these conditions over a model.
    pub fn apply(&self, model: &mut LinkModel) {
        if self.rate.is_some() || self.recording.is_some() {
            model.rate = self.rate;
            model.trace = self.recording.clone();
        }
        model.queue = self.queue.map(|size| size.try_into().unwrap_or(usize::MAX)).or(model.queue);
        model.delay = self.delay.unwrap_or(model.delay);
        model.jitter = self.jitter.unwrap_or(model.jitter);
        model.loss = self.loss.unwrap_or(model.loss);
        model.burst = self.burst.unwrap_or(model.burst);
        model.police = self.police.or(model.police);
        model.bucket =
            self.bucket.map_or(model.bucket, |size| size.try_into().unwrap_or(usize::MAX));
        model.slot = self.slot.unwrap_or(model.slot);
        model.reorder = self.reorder.unwrap_or(model.reorder);
        model.mtu = self.mtu.or(model.mtu);
        model.dead = self.dead.unwrap_or(model.dead);
    }

    /// Checks them, and reads the trace that they name.
    pub(super) fn prepare(&mut self, folder: &Path) -> Result<()> {
        ensure!(self.rate != Some(Rate::ZERO), "a rate cannot be 0; an outage is `dead = true`");
        ensure!(
            self.police.is_some() == self.bucket.is_some(),
            "a policer needs both `police` and `bucket`"
        );
        ensure!(
            self.police != Some(Rate::ZERO),
            "`police` cannot be 0; an outage is `dead = true`"
        );
        ensure!(
            self.bucket.is_none_or(|size| size >= 1_500),
            "`bucket` must hold a packet of 1,500 bytes"
        );
        if let Some(trace) = &self.trace {
            ensure!(self.rate.is_none(), "it has both a rate and a trace; keep one");
            let path = folder.join(trace);
            let trace = Trace::parse(&read_text(&path)?).context(path.display().to_string())?;
            self.recording = Some(Arc::new(trace));
        }
        Ok(())
    }
}

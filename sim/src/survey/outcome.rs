//! Sets what the tunnel gave on a draw against the bare links, and against what the links could give.

use std::fmt;

use tresse_core::types::Rate;

use super::draw::Draw;
use super::trial::{Figures, Trial};

/// The part of a link's rate that is payload when TCP fills its packets.
const TCP_SHARE: f64 = 1_448.0 / 1_500.0;

/// A draw, and what came of it.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub draw: Draw,
    pub tunnel: Figures,
    /// The same for each link with no tunnel.
    pub bare: Vec<Figures>,
}

impl Outcome {
    /// Runs a draw.
    pub fn of(draw: Draw) -> Self {
        let tunnel = Trial::tunnelled(&draw).run();
        let bare = (0..draw.links.len()).map(|link| Trial::bare(&draw, link).run()).collect();
        Self { draw, tunnel, bare }
    }

    /// The tunnel beside one bare link, in the measure in which it does worst. Above 1, it is better in all.
    fn beside(&self, bare: &Figures) -> f64 {
        let ours = &self.tunnel;
        let ratios = [
            ours.down.zip(bare.down).map(|(ours, bare)| ours / bare),
            ours.up.zip(bare.up).map(|(ours, bare)| ours / bare),
            ours.page.zip(bare.page).map(|(ours, bare)| bare.div_duration_f64(ours)),
            // Beside a transfer, only a call that does worse than on the bare link counts.
            (ours.in_time.zip(bare.in_time).map(|(ours, bare)| ours / bare))
                .filter(|&ratio| ratio < 1.0 || ours.down.or(ours.up).is_none()),
        ];
        // Nothing beside nothing is a tie.
        ratios
            .into_iter()
            .flatten()
            .map(|it| if it.is_nan() { 1.0 } else { it })
            .fold(f64::MAX, f64::min)
    }

    /// The tunnel beside the bare link that it compares worst with.
    pub fn beside_best_bare(&self) -> f64 {
        self.bare.iter().map(|bare| self.beside(bare)).fold(f64::MAX, f64::min)
    }

    /// The payload that it carried, as a part of what all the links could. Only transfers and floods have this.
    pub fn beside_capacity(&self) -> Option<f64> {
        let ways = [(self.tunnel.down, false), (self.tunnel.up, true)];
        let capacity =
            |upward| self.draw.links.iter().map(|link| link.capacity(upward)).sum::<Rate>();
        let used = ways.into_iter().filter_map(|(rate, upward)| Some((rate?, capacity(upward))));
        let (ours, possible) = used.reduce(|a, b| (a.0 + b.0, a.1 + b.1))?;
        Some(ours / (possible * TCP_SHARE))
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.down.map(|rate| format!("{rate} down")),
            self.up.map(|rate| format!("{rate} up")),
            self.page.map(|wait| format!("a page in {} ms", wait.as_millis())),
            self.in_time.map(|part| format!("{:.1}% in time", 100.0 * part)),
        ];
        f.pad(&parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
    }
}

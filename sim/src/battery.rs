//! A battery that drains with time, and faster while the radios work.

use std::time::Duration;

use super::radio::Usage;

#[derive(Clone, Copy, Debug)]
pub struct Battery {
    /// How full it is at first, from 0 to 1.
    pub charge: f64,
    /// How long a full one lasts in an idle machine.
    pub life: Duration,
    /// The power drawn while a radio sends, as a multiple of the idle power.
    pub sending: f64,
    /// The same while it receives.
    pub receiving: f64,
}

impl Battery {
    /// How full it is after running for `span`, in which the radios did this much.
    pub(super) fn level(&self, span: Duration, radios: impl Iterator<Item = Usage>) -> f64 {
        let extra = radios.map(|usage| {
            usage.sending.as_secs_f64() * (self.sending - 1.0)
                + usage.receiving.as_secs_f64() * (self.receiving - 1.0)
        });
        let spent = span.as_secs_f64() + extra.sum::<f64>();
        (self.charge - spent / self.life.as_secs_f64()).max(0.0)
    }
}

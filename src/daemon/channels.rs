//! Tells the node how busy its mesh interfaces are, and what their radios know.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tresse_core::config::Config;
use tresse_core::types::{ChannelReading, Rate};

use super::engine::Handle;
use crate::host::{self, Radios};

/// Each reading wakes two threads, so idle channels are read only once in a TC interval.
const WHILE_IDLE: Duration = Duration::from_secs(5);
/// More than the routing messages of a few neighbours, and less than the slowest voice stream.
const IDLE: Rate = Rate::from_mbit(0.016);

/// Runs until the engine ends. A node with no mesh interface is never woken for this.
pub async fn follow(engine: Handle, mut settings: watch::Receiver<Arc<Config>>) {
    let (mut counted, mut pause, mut radios) = (None, ChannelReading::INTERVAL, None);
    while let Ok(config) = settings.wait_for(|it| !it.mesh.is_empty()).await.map(|it| it.clone()) {
        let read = |name: &String| Some((name.clone(), host::read_channel(name)?));
        let readings: Vec<_> = config.mesh.iter().filter_map(read).collect();
        let total = readings.iter().fold(0u64, |sum, (_, it)| sum.wrapping_add(it.bytes));
        pause = next_pause(counted.replace(total).map(|before| total.abs_diff(before)), pause);
        if engine.call(move |engine| engine.read_channels(&readings)).await.is_err() {
            return;
        }
        radios = radios.or_else(Radios::open);
        let until = Instant::now() + pause;
        if let Some(radios) = &mut radios {
            follow_radios(&engine, radios, &config.mesh, until).await;
        }
        sleep_until(until).await;
    }
}

/// Reads the radios among `names` once, and again `until` then for as long as their links are in use.
async fn follow_radios(engine: &Handle, radios: &mut Radios, names: &[String], until: Instant) {
    loop {
        let readings: Vec<_> =
            names.iter().filter_map(|name| Some((name.clone(), radios.read(name)?))).collect();
        if readings.is_empty() {
            return;
        }
        match engine.call(move |engine| engine.read_radios(&readings)).await {
            Ok(Some(pause))
                if pause < ChannelReading::INTERVAL && Instant::now() + pause < until =>
            {
                sleep(pause).await
            }
            _ => return,
        }
    }
}

/// `bytes` were carried during the `last` pause, if there has been one.
fn next_pause(bytes: Option<u64>, last: Duration) -> Duration {
    let is_idle = bytes.is_some_and(|bytes| bytes < IDLE.bytes_in(last) as u64);
    if is_idle { WHILE_IDLE } else { ChannelReading::INTERVAL }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_read_every_second_and_hellos_are_not() {
        let (hellos, call) = (300, 4_000);
        for last in [ChannelReading::INTERVAL, WHILE_IDLE] {
            let after = |rate: u64| next_pause(Some(rate * last.as_secs()), last);
            assert_eq!([hellos, call].map(after), [WHILE_IDLE, ChannelReading::INTERVAL]);
        }
    }
}

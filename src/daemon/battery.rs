//! Reports the machine's battery level to the node.

use std::time::Duration;

use super::engine::Handle;
use crate::host;

/// A battery takes minutes to lose 1% of its charge, and each poll wakes the machine.
const LOOK_EVERY: Duration = Duration::from_secs(60);

/// Runs until the engine ends.
pub async fn follow(engine: Handle) -> anyhow::Result<()> {
    let mut told = None;
    loop {
        let level = host::battery_level();
        if std::mem::replace(&mut told, level) != level {
            engine.call(move |engine| engine.set_battery(level)).await?;
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

//! Tells the node on which of the ports that members broadcast to nothing listens.

use std::time::Duration;

use super::engine::Handle;
use crate::host;

/// No event tells of a new socket, so a program that starts to listen waits this long at most.
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Runs until the engine ends. It sleeps while no member broadcasts.
pub async fn follow(engine: Handle) -> anyhow::Result<()> {
    let mut directory = engine.directory();
    loop {
        let heard = engine.on_node(|node, _, _| node.broadcast_ports()).await?;
        if heard.is_empty() {
            directory.changed().await?;
            continue;
        }
        let closed = host::udp_ports().map(|open| &heard - &open).unwrap_or_default();
        engine.on_node(|node, _, _| node.set_closed_ports(closed)).await?;
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

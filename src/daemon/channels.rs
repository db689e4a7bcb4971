//! Tells the node how busy its mesh interfaces are.

use std::sync::Arc;

use tokio::sync::watch;

use super::engine::Handle;
use crate::config::Config;
use crate::host;
use crate::types::ChannelReading;

/// Runs until the engine ends. A node with no mesh interface is never woken for this.
pub async fn follow(engine: Handle, mut settings: watch::Receiver<Arc<Config>>) {
    while let Ok(config) = settings.wait_for(|it| !it.mesh.is_empty()).await.map(|it| it.clone()) {
        let read = |name: &String| Some((name.clone(), host::read_channel(name)?));
        let readings: Vec<_> = config.mesh.iter().filter_map(read).collect();
        if engine.call(move |engine| engine.read_channels(&readings)).await.is_err() {
            return;
        }
        tokio::time::sleep(ChannelReading::INTERVAL).await;
    }
}

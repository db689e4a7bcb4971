//! Resolves the configured endpoints, and does so again when they may have moved.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::sleep;
use tresse_core::config::Config;
use tresse_core::types::{Endpoints, LinkStatus};

use super::engine::{Engine, Handle};

/// A look-up that fails just after an uplink comes up often works a moment later.
const FIRST_RETRY: Duration = Duration::from_secs(1);
/// About the shortest lifetime that dynamic DNS gives a record. It applies while something fails.
const WHILE_ALONE: Duration = Duration::from_secs(30);
/// Rare enough to cost a metered link nothing.
const WHILE_LINKED: Duration = Duration::from_secs(600);

/// Keeps the engine's endpoints up to date. `moved` says that the machine's networks changed.
pub async fn follow(
    engine: Handle,
    mut settings: watch::Receiver<Arc<Config>>,
    moved: Arc<Notify>,
) -> anyhow::Result<()> {
    // Kept when the settings change, so that no link is given up while its name is looked up again.
    let mut known = BTreeMap::new();
    loop {
        let config = settings.borrow_and_update().clone();
        known.retain(|name, _| config.peers.contains(name) || config.endpoints.contains(name));
        tokio::select! {
            Err(error) = keep_resolved(&engine, &config, &mut known, &moved) => return Err(error),
            Ok(()) = settings.changed() => {}
            else => return Ok(()),
        }
    }
}

async fn keep_resolved(
    engine: &Handle,
    config: &Config,
    known: &mut BTreeMap<String, Vec<SocketAddr>>,
    moved: &Notify,
) -> anyhow::Result<()> {
    let mut names = Vec::new();
    for endpoint in config.peers.iter().chain(&config.endpoints) {
        match endpoint.parse() {
            Ok(address) => drop(known.insert(endpoint.clone(), vec![address])),
            Err(_) => names.push(endpoint),
        }
    }
    publish(engine, config, known).await?;

    let mut retry = FIRST_RETRY;
    while !names.is_empty() {
        let mut failed = false;
        for &name in &names {
            match resolve(name).await {
                Ok(addresses) if known.get(name) == Some(&addresses) => {}
                Ok(addresses) => {
                    known.insert(name.clone(), addresses);
                    publish(engine, config, known).await?;
                }
                // The addresses from before are kept: they are the best guess.
                Err(error) => {
                    if retry == FIRST_RETRY {
                        tracing::warn!("cannot resolve {name}, and will keep trying: {error}");
                    }
                    failed = true;
                }
            }
        }
        let due = async {
            match failed {
                true => sleep(retry).await,
                false => may_have_moved(engine).await,
            }
        };
        tokio::select! {
            () = due => {}
            () = moved.notified() => {}
        }
        retry = if failed { (retry * 2).min(WHILE_ALONE) } else { FIRST_RETRY };
    }
    Ok(())
}

/// Waits a short while if the node has no backbone link, and a long while if it has.
async fn may_have_moved(engine: &Handle) {
    let works = |link: &LinkStatus| link.kind == "backbone" && link.works();
    for _ in 0..WHILE_LINKED.as_secs() / WHILE_ALONE.as_secs() {
        sleep(WHILE_ALONE).await;
        if !engine.call(Engine::status).await.is_ok_and(|status| status.links.iter().any(works)) {
            return;
        }
    }
}

pub async fn resolve(name: &str) -> std::io::Result<Vec<SocketAddr>> {
    let mut addresses: Vec<_> = tokio::net::lookup_host(name).await?.collect();
    addresses.sort();
    addresses.dedup();
    Ok(addresses)
}

async fn publish(
    engine: &Handle,
    config: &Config,
    known: &BTreeMap<String, Vec<SocketAddr>>,
) -> anyhow::Result<()> {
    let addresses = |names: &[String]| {
        let addresses = names.iter().filter_map(|name| known.get(name)).flatten();
        addresses
            .map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()))
            .collect()
    };
    let (own, peers) = (addresses(&config.endpoints), addresses(&config.peers));
    let endpoints = Endpoints { own, peers, ..Endpoints::default() };
    engine.call(|engine| engine.set_endpoints(endpoints)).await
}

//! Runs a node on real devices.
//!
//! The `engine` has a thread to itself and moves packets between a TUN device, sockets and the
//! node. It knows nothing of where they came from. The `steward` runs on the calling thread and
//! does all that may be slow: it follows the interfaces, opens their sockets, keeps routes and
//! DNS in order, and answers the control socket.

mod battery;
mod channels;
pub mod control;
mod dns;
pub mod doctor;
pub mod embed;
mod endpoints;
mod engine;
mod exit;
mod flows;
mod interfaces;
mod meter;
mod metrics;
pub mod ping;
mod places;
mod revocations;
pub mod router;
mod steward;

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::{Instant, SystemTime};

use anyhow::{Context, anyhow, bail};
use ipnet::{Ipv4Net, Ipv6Net};
use tokio::signal::unix::{SignalKind, signal};

use crate::config::{Config, Flags};
use crate::host::{self, Machine, Overlay, Tun};
use crate::identity::{Folder, Identity};
use crate::node::{Node, Setup};
use crate::types::Time;
pub use steward::list;
use steward::{Settings, Steward};

/// Runs the node in `folder` until a signal stops it, then undoes its changes to the machine.
/// `config` has `flags` laid over it, and so has the file whenever it is read again.
pub fn run(
    folder: &Folder,
    identity: Identity,
    config: Config,
    flags: Flags,
) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(serve(folder, identity, Settings::new(config, flags)));
    // A name look-up cannot be interrupted, and is not worth waiting for.
    runtime.shutdown_background();
    outcome
}

async fn serve(folder: &Folder, identity: Identity, settings: Settings) -> anyhow::Result<()> {
    let latest = settings.follow();
    let config = latest.borrow().clone();
    let stop = stop_signal()?;
    let _lock = lock(folder.path())?;
    interfaces::check_names(interfaces::named(&config), &host::devices()?)?;
    let meters = meter::Meters::load(folder.path(), &config, unix_seconds())?;
    let overlay = overlay(&identity)?;
    let node = new_node(folder, identity, &config)?;

    let (mut machine, tun) = Machine::claim(folder.path(), overlay)?;
    let outcome = async {
        let (engine, thread) = engine::spawn(node, || Ok(Tun::open(tun, config.mtu)?))?;
        let steward = Steward::new(&mut machine, engine.clone(), settings, overlay, meters);
        let outcome = steward.run(folder, stop).await;
        engine.stop();
        thread.join().map_err(|_| anyhow!("the node has crashed; please report this"))?.and(outcome)
    }
    .await;
    // A failure is no reason to open what the kill switch keeps shut.
    let released = machine.release(outcome.is_err() && latest.borrow().kill_switch);
    outcome.and(released)
}

/// Listens from now on, so that a signal during the start also leads to an orderly end.
fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

fn new_node(folder: &Folder, identity: Identity, config: &Config) -> anyhow::Result<Node> {
    let revoked = revocations::load(folder, &identity)?;
    let mut node = Node::new(Setup {
        identity,
        config: config.clone(),
        boot: folder.next_boot(unix_seconds())?,
        seed: fastrand::u64(..),
        epoch: Instant::now(),
    })?;
    node.revoke(Time::ZERO, revoked);
    Ok(node)
}

fn lock(folder: &Path) -> anyhow::Result<File> {
    let path = folder.join("daemon.lock");
    let file = File::options().append(true).create(true).open(&path).with_context(|| {
        format!("cannot open {}; run as root, or as the folder's owner", path.display())
    })?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("the node in {} is already running; stop it first", folder.display())
        }
        Err(TryLockError::Error(error)) => {
            Err(error).with_context(|| format!("cannot lock {}", path.display()))
        }
    }
}

fn overlay(identity: &Identity) -> anyhow::Result<Overlay> {
    let (member, network) = (identity.member(), identity.network());
    Ok(Overlay {
        ipv4: Ipv4Net::new(member.id.into(), network.ipv4.prefix_len())?,
        ipv6: Ipv6Net::new(member.ipv6, network.ipv6.prefix_len())?,
    })
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

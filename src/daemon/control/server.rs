//! The daemon's end of the control socket.

use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::OnceCell;

use super::{PATIENCE, Request, VERSION, Verb, caller};
use crate::config::Config;
use crate::daemon::engine::{Engine, Handle};
use crate::daemon::{exit, revocations};
use crate::host::{self, Overlay, Tun};
use crate::identity::Folder;
use crate::types::Limit;

/// Far longer than any request.
const MAX_REQUEST: u64 = 4096;
/// More commands at once than this wait their turn.
const MAX_CLIENTS: usize = 16;

/// The listening socket, which is removed when this is dropped.
pub struct Server {
    path: PathBuf,
}

/// What the answers are drawn from.
struct Daemon {
    folder: Folder,
    engine: Handle,
    config: Arc<Config>,
    overlay: Overlay,
    app_namespace: OnceCell<OwnedFd>,
}

impl Server {
    /// Starts answering, in the current runtime.
    pub fn start(
        folder: &Folder,
        engine: Handle,
        config: Arc<Config>,
        overlay: Overlay,
    ) -> anyhow::Result<Self> {
        let path = folder.socket_path();
        let listener = host::control::listen(&path)
            .and_then(UnixListener::from_std)
            .with_context(|| format!("cannot listen at {}", path.display()))?;
        let folder = folder.clone();
        let daemon = Daemon { folder, engine, config, overlay, app_namespace: OnceCell::new() };
        tokio::spawn(accept(listener, Arc::new(daemon)));
        Ok(Self { path })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        std::fs::remove_file(&self.path).ok();
    }
}

async fn accept(listener: UnixListener, daemon: Arc<Daemon>) {
    let places = daemon.engine.tally.places(MAX_CLIENTS, Limit::ControlClients);
    loop {
        let place = places.take().await;
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely, and trying again at once would spin.
            tokio::time::sleep(PATIENCE).await;
            continue;
        };
        let daemon = daemon.clone();
        tokio::spawn(async move {
            tokio::time::timeout(PATIENCE, daemon.converse(stream)).await.ok();
            drop(place);
        });
    }
}

impl Daemon {
    async fn converse(&self, mut stream: UnixStream) -> anyhow::Result<()> {
        let mut request = String::new();
        BufReader::new((&mut stream).take(MAX_REQUEST)).read_line(&mut request).await?;
        let outcome = async {
            caller::check(&stream, self.folder.path())?;
            self.answer(&request).await
        };
        let (answer, descriptor) = match outcome.await {
            Ok((answer, descriptor)) => (Ok(answer), descriptor),
            Err(error) => (Err(format!("{error:#}")), None),
        };
        host::control::send_descriptor(&stream, descriptor.map(AsFd::as_fd))?;
        Ok(stream.write_all(&serde_json::to_vec(&answer)?).await?)
    }

    async fn answer(&self, request: &str) -> anyhow::Result<(serde_json::Value, Option<&OwnedFd>)> {
        let request: Request<serde_json::Value> = serde_json::from_str(request)?;
        let (VERSION, Ok(verb)) = (request.version, serde_json::from_value(request.verb)) else {
            bail!("the daemon is of another version than this command; restart it");
        };
        match verb {
            Verb::Status => {
                let status = self.engine.call(Engine::status).await?;
                Ok((serde_json::to_value(status)?, None))
            }
            Verb::Members => {
                let members = self.engine.on_node(|node, _, _| node.certificates()).await?;
                Ok((serde_json::to_value(members)?, None))
            }
            Verb::Revocations => {
                revocations::spread(&self.folder, &self.engine).await?;
                Ok((serde_json::Value::Null, None))
            }
            Verb::Exec => {
                ensure!(
                    self.config.exit.is_some(),
                    "the node has no exit; start it with `tresse up --exit NAME --exec-only`"
                );
                let exit = exit::address(&self.config, &self.engine.directory().borrow())
                    .context("the exit cannot be reached; see `tresse status`")?;
                let namespace = self.app_namespace.get_or_try_init(|| self.admit_apps()).await?;
                Ok((serde_json::to_value(exit)?, Some(namespace)))
            }
        }
    }

    async fn admit_apps(&self) -> anyhow::Result<OwnedFd> {
        let (namespace, tun) = host::create_app_namespace(self.overlay, self.config.mtu)?;
        let mtu = self.config.mtu;
        let attach =
            move |engine: &mut Engine| Tun::open(tun, mtu).map(|it| engine.attach_apps(it));
        self.engine.call(attach).await??;
        Ok(namespace)
    }
}

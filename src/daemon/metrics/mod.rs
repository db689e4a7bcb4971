//! Serves the node's status to Prometheus: one page, one request to a connection.

mod text;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tresse_core::types::Limit;

use super::engine::{Engine, Handle};

/// A few scrapers and a person. Further connections wait in the kernel's queue.
const MAX_CLIENTS: usize = 8;
/// For the whole exchange. Half of the time that Prometheus gives a scrape, so one that has had to
/// wait behind idle connections is still answered.
const TIMEOUT: Duration = Duration::from_secs(5);
/// What web servers commonly allow a request's head.
const MAX_REQUEST: u64 = 8 << 10;

/// The listening socket, which is closed when this is dropped.
pub struct Server(JoinHandle<()>);

impl Server {
    /// Starts answering, in the current runtime.
    pub fn start(address: SocketAddr, engine: Handle) -> anyhow::Result<Self> {
        let listener = std::net::TcpListener::bind(address)
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
            .and_then(TcpListener::from_std)
            .with_context(|| format!("cannot serve metrics at {address}"))?;
        tracing::info!("serving metrics at http://{address}/metrics");
        Ok(Self(tokio::spawn(accept(listener, engine))))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn accept(listener: TcpListener, engine: Handle) {
    let mut clients = JoinSet::new();
    let limit = engine.overflows.client_limit(MAX_CLIENTS, Limit::MetricsClients);
    loop {
        let permit = limit.take().await;
        while clients.try_join_next().is_some() {}
        match listener.accept().await {
            Ok((stream, _)) => {
                let exchange = timeout(TIMEOUT, serve_client(stream, engine.clone()));
                clients.spawn(async move { drop((exchange.await, permit)) });
            }
            // Out of descriptors, most likely, and trying again at once would spin.
            Err(_) => sleep(TIMEOUT).await,
        }
    }
}

async fn serve_client(mut stream: TcpStream, engine: Handle) -> anyhow::Result<()> {
    let mut head = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request = head.next_line().await?.context("no request")?;
    // Closing with headers unread would reset the connection.
    while !head.next_line().await?.context("the request is cut short")?.is_empty() {}
    let mut words = request.split(' ');
    let (method, target) = (words.next(), words.next().and_then(|it| it.split('?').next()));
    ensure!(words.next().is_some_and(|version| version.starts_with("HTTP/1.")), "not HTTP");
    let (code, body) = match (method, target) {
        (Some("GET" | "HEAD"), Some("/metrics")) => {
            ("200 OK", text::render(&engine.call(Engine::status).await?))
        }
        (Some("GET" | "HEAD"), _) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", String::new()),
    };
    let response = format!(
        "HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == Some("HEAD") { "" } else { &body }
    );
    Ok(stream.write_all(response.as_bytes()).await?)
}

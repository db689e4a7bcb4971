//! The control socket. A request is one line of JSON. The answer is one byte, which may carry a
//! descriptor, and then JSON up to the end of the stream.

mod caller;
mod server;

use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::host;
use crate::identity::{Folder, Member, Network};
use crate::types::Status;
pub(super) use server::Server;

const VERSION: u32 = 1;
/// A running daemon answers in milliseconds; this is for one that is suspended or stuck.
const PATIENCE: Duration = Duration::from_secs(5);

/// No daemon listens in the folder.
#[derive(Debug, thiserror::Error)]
#[error("no node is running from {0}; start it with `tresse up`")]
pub struct NotRunning(String);

/// A member that a running node knows of.
pub struct Sighting {
    /// What its certificate says.
    pub member: Member,
    /// Whether the node has a route to it.
    pub reachable: bool,
}

/// Asks for the members that the daemon has heard of since it started.
pub fn members(folder: &Folder, network: &Network) -> anyhow::Result<Vec<Sighting>> {
    let certificates: Vec<(Vec<u8>, bool)> = ask(folder, Verb::Members)?.0;
    let read =
        |(der, reachable): (Vec<u8>, _)| Ok(Sighting { member: network.verify(&der)?, reachable });
    certificates.into_iter().map(read).collect()
}

/// Has the daemon enforce and spread the revocations in its folder.
pub fn spread_revocations(folder: &Folder) -> anyhow::Result<()> {
    ask(folder, Verb::Revocations).map(|((), _)| ())
}

/// Asks the daemon that runs from `folder` for its status.
pub fn status(folder: &Folder) -> anyhow::Result<Status> {
    Ok(ask(folder, Verb::Status)?.0)
}

/// Asks for the network namespace that leads through the exit, and the name server to use there.
pub fn app_namespace(folder: &Folder) -> anyhow::Result<(OwnedFd, Ipv4Addr)> {
    let (name_server, namespace) = ask(folder, Verb::Exec)?;
    Ok((namespace.context("the daemon sent no namespace")?, name_server))
}

#[derive(Serialize, Deserialize)]
struct Request<V> {
    version: u32,
    verb: V,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Verb {
    Status,
    Exec,
    Members,
    Revocations,
}

fn ask<T: DeserializeOwned>(folder: &Folder, verb: Verb) -> anyhow::Result<(T, Option<OwnedFd>)> {
    let place = folder.path().display();
    let mut stream =
        host::control::connect(&folder.socket_path()).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                NotRunning(place.to_string()).into()
            }
            io::ErrorKind::PermissionDenied => {
                anyhow!("cannot reach the node in {place}: permission denied; run this with sudo")
            }
            _ => anyhow!("cannot reach the node in {place}: {error}"),
        })?;
    let request = serde_json::to_string(&Request { version: VERSION, verb })?;
    let mut exchange = || -> anyhow::Result<_> {
        stream.set_read_timeout(Some(PATIENCE))?;
        writeln!(stream, "{request}")?;
        let descriptor = host::control::receive_descriptor(&stream)?;
        let answer: Result<T, String> = serde_json::from_reader(io::BufReader::new(&stream))?;
        Ok((answer, descriptor))
    };
    let (answer, descriptor) =
        exchange().with_context(|| format!("the node in {place} does not answer"))?;
    Ok((answer.map_err(anyhow::Error::msg)?, descriptor))
}

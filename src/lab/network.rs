//! Makes hosts and joins them.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::{Host, Link, LinkModel};

/// A network under construction or in use. Its hosts and links work for as long as it lives.
#[derive(Debug)]
pub struct Network {
    program: PathBuf,
    seed: u64,
    logs: Option<PathBuf>,
    /// Kept so that a caller need hold only the parts that it uses again.
    links: RefCell<Vec<Link>>,
    hosts: RefCell<Vec<Host>>,
}

/// One end of a link or cable: an interface to be made on a host.
#[derive(Clone, Debug)]
pub struct End<'a> {
    /// Where it is.
    pub host: &'a Host,
    /// What it is called there.
    pub interface: &'a str,
    /// Its addresses, besides the IPv6 link-local one that the kernel gives it.
    pub addresses: Vec<IpNet>,
}

impl Network {
    /// An empty network whose hosts run `program` as `tresse`. The seed decides the links' losses.
    pub fn new(program: &Path, seed: u64) -> Self {
        let (links, hosts) = Default::default();
        Self { program: program.to_owned(), seed, logs: None, links, hosts }
    }

    /// Has the daemons of hosts made from now on log to `NAME.log` in this directory.
    pub fn keep_logs(&mut self, directory: &Path) {
        self.logs = Some(directory.to_owned());
    }

    /// Adds a host that has only a loopback interface.
    pub fn host(&self, name: &str) -> Result<Host> {
        let log = self.logs.as_ref().map(|directory| directory.join(format!("{name}.log")));
        let host = Host::new(name, &self.program, log)
            .with_context(|| format!("cannot make the host {name}"))?;
        self.hosts.borrow_mut().push(host.clone());
        Ok(host)
    }

    /// Joins two hosts by an emulated link that is alike in both directions.
    pub fn link(&self, near: End, far: End, model: LinkModel) -> Result<Link> {
        let tap = |end: &End| {
            let tap = end.host.namespace().add_tap(end.interface);
            tap.with_context(|| end.failure())
        };
        let taps = [tap(&near)?, tap(&far)?];
        let mut links = self.links.borrow_mut();
        let seed = fastrand::Rng::with_seed(self.seed).u64(..).wrapping_add(links.len() as u64);
        let link = Link::start(taps, model, seed).context("cannot start a link's emulator")?;
        near.bring_up()?;
        far.bring_up()?;
        links.push(link.clone());
        Ok(link)
    }

    /// Joins two hosts by a veth pair, which is perfect and as fast as the machine.
    pub fn cable(&self, near: End, far: End) -> Result<()> {
        (near.host.namespace())
            .add_veth(near.interface, far.host.namespace(), far.interface)
            .with_context(|| near.failure())?;
        near.bring_up()?;
        far.bring_up()
    }
}

impl End<'_> {
    fn bring_up(&self) -> Result<()> {
        let namespace = self.host.namespace();
        namespace.bring_up(self.interface, &self.addresses).with_context(|| self.failure())
    }

    fn failure(&self) -> String {
        format!("cannot set up the interface {} of {}", self.interface, self.host.name())
    }
}

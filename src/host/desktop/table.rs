//! The routing table, through route_manager, and notice of its changes.

use std::io;
use std::time::Duration;

use ipnet::IpNet;
use route_manager::{AsyncRouteListener, RouteManager};
use tokio::time::{Instant, sleep, timeout_at};

use super::plan::routes::{Route, Table};
use super::system;

/// Changes come in bursts, such as an address and its routes. One pass handles them all.
const BURST: Duration = Duration::from_millis(50);

/// The machine's routing table.
pub struct SystemTable(RouteManager);

/// Watches the routes. An interface or an address that comes or goes takes some with it.
pub struct Changes {
    listener: AsyncRouteListener,
    /// When the current burst of changes counts as over.
    settled: Option<Instant>,
}

impl SystemTable {
    pub fn open() -> io::Result<Self> {
        RouteManager::new().map(Self)
    }
}

impl Table for SystemTable {
    const HAS_SCOPES: bool = cfg!(target_os = "macos");

    fn list(&mut self) -> io::Result<Vec<Route>> {
        let read = |route: route_manager::Route| {
            Some(Route {
                to: IpNet::new(route.destination(), route.prefix()).ok()?,
                device: route.if_index()?,
                gateway: route.gateway().filter(|gateway| !gateway.is_unspecified()),
                scoped: system::is_scoped(&route),
            })
        };
        Ok(self.0.list()?.into_iter().filter_map(read).collect())
    }

    fn add(&mut self, route: Route) -> io::Result<()> {
        self.0.add(&entry(route))
    }

    fn remove(&mut self, route: Route) -> io::Result<()> {
        match self.0.delete(&entry(route)) {
            // The routes of a device that has just been closed go by themselves.
            Err(_) if !self.list()?.contains(&route) => Ok(()),
            deleted => deleted,
        }
    }
}

impl Changes {
    /// Starts watching, in the current runtime.
    pub fn watch(_firewall: bool) -> io::Result<Self> {
        Ok(Self { listener: AsyncRouteListener::new()?, settled: None })
    }

    /// Waits for a change. This is cancel safe.
    pub async fn next(&mut self) {
        // macOS reports each refused request as an error, and looking again would repeat ours.
        while self.settled.is_none() && self.listener.listen().await.is_err() {
            sleep(BURST).await;
        }
        let settled = *self.settled.get_or_insert_with(|| Instant::now() + BURST);
        while Instant::now() < settled {
            timeout_at(settled, self.listener.listen()).await.ok();
        }
        self.settled = None;
    }
}

fn entry(route: Route) -> route_manager::Route {
    let entry = route_manager::Route::new(route.to.addr(), route.to.prefix_len());
    system::complete(entry.with_if_index(route.device), route)
}

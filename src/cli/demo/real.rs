//! The demo's scenario, run by real daemons, in the lab.

use anyhow::{Result, bail};

use super::contender::{Contender, Player, STEP, Totals};
use crate::lab::{Lab, LinkReport, Plan};

pub fn prepare(plan: &Plan, contender: &Contender) -> Result<Player> {
    let mut plan = plan.clone();
    match contender {
        Contender::Bare(link) => plan = plan.over_bare_link(link)?,
        Contender::Tunnel(codec) => plan.codec = Some(*codec),
    }
    let receiver = plan.nodes[1].daemon.then(|| plan.nodes[1].name.clone());
    let lab = Lab::build(plan, None)?;
    Ok(Box::new(move |tell| {
        let mut report = lab.run(STEP, |run| {
            let (call, link_bytes) = (run.calls().remove(0), both_ways(&run.links()));
            // A daemon that stops answering fails the whole run, below.
            let status = receiver.as_ref().and_then(|name| run.status(name).ok());
            tell(Totals { call, link_bytes, rebuilt: status.unwrap_or_default().packets.rebuilt });
        })?;
        if let Some(failure) = report.failures().first() {
            bail!("{failure}");
        }
        let status = report.nodes.pop().and_then(|receiver| receiver.status);
        Ok(Totals {
            call: report.calls.remove(0).figures,
            link_bytes: both_ways(&report.links),
            rebuilt: status.unwrap_or_default().packets.rebuilt,
        })
    }))
}

fn both_ways(links: &[LinkReport]) -> Vec<u64> {
    links.iter().map(|link| link.forward_bytes + link.back_bytes).collect()
}

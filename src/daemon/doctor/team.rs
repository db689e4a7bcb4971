//! Checks the access rules: this node's own, and whether the members can enforce them.

use tresse_core::config::Config;
use tresse_core::identity::{Rule, Scope, Terms};

use super::Finding;
use crate::daemon::engine::{Engine, Handle};
use crate::daemon::ledger::Ledger;

pub async fn examine(
    engine: &Handle,
    ledger: &Ledger,
    config: &Config,
) -> anyhow::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    if let Some(rules) = engine.call(Engine::status).await?.restriction {
        let what = format!("this node is restricted, and may open only {}", rules.join(" "));
        // A prefix may be one of the Internet.
        let leads_out = |text: &String| {
            text.parse().is_ok_and(|it: Rule| !matches!(it.scope, Scope::Member(_)))
        };
        findings.push(if config.exit.is_empty() || rules.iter().any(leads_out) {
            Finding::good(what)
        } else {
            Finding::bad(
                format!("{what}, so its exit refuses it"),
                "have `exit` added to its rules, or leave out --exit",
            )
        });
    }
    let has_rules = engine.on_node(|node, _, _| {
        let mut all = node.amendments().iter();
        all.any(|it| matches!(&it.terms, Terms::Restriction(rules) if !rules.is_empty()))
    });
    if has_rules.await? {
        let seen = ledger.update(false).await?;
        let members = engine.on_node(|node, _, _| node.certificates()).await?;
        let is_old = |certificate: &Vec<u8>| {
            seen.members.iter().any(|it| {
                it.certificate.0 == *certificate && matches!(it.release, Some((_, false)))
            })
        };
        let old = members.iter().filter(|it| is_old(&it.0)).count();
        if old > 0 {
            findings.push(Finding::doubtful(
                format!(
                    "{old} of the members cannot enforce the access rules, and are open to all"
                ),
                "`tresse members` names them; upgrade them",
            ));
        }
    }
    Ok(findings)
}

//! An experiment: one scenario, run for each variant, each swept value and each seed.

mod metric;
#[cfg(feature = "plots")]
mod plot;
mod results;
mod scenario;
#[cfg(test)]
mod tests;
mod trial;

use std::time::Duration;

pub use metric::Metric;
pub use results::{Estimate, Results};
use scenario::Scenario;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};
use tresse_core::config::text::{Document, FileError};

use crate::PathTrace;

/// The format of an experiment's file.
const VERSION: u32 = 1;

type Table<'a> = Spanned<DeTable<'a>>;

/// The contents of an experiment's file.
pub struct Experiment {
    pub title: String,
    /// How many seeds each case is run with.
    pub seeds: u64,
    pub plots: Vec<Metric>,
    /// The key that is swept, or nothing.
    pub swept: String,
    /// For each variant, one for each swept value.
    pub cases: Vec<Case>,
}

/// One variant at one swept value.
pub struct Case {
    pub variant: String,
    /// As the file spells it, or empty.
    pub value: String,
    scenario: Scenario,
}

/// The keys that a variant or a sweep cannot change.
#[derive(Deserialize)]
#[serde(default)]
struct Heading {
    title: Option<String>,
    seeds: u64,
    plots: Vec<Metric>,
}

impl Experiment {
    /// Parses a file, which errors call `name`, and checks every case of it.
    pub fn parse(name: &str, text: &str) -> Result<Self, FileError> {
        let document = Document::new(name, text);
        let base = document.versioned_table(VERSION)?;
        let Heading { title, seeds, plots } = document.deserialize(base.clone())?;
        if !(1..=Self::MAX_SEEDS).contains(&seeds) {
            let problem = format!("`seeds`: give 1 to {}", Self::MAX_SEEDS);
            return Err(document.error_at_key("seeds", problem));
        }
        let (swept, values) = sweep(&document, &base)?;
        let mut cases = Vec::new();
        for (variant, changes) in variants(&document, &base)? {
            for (value, setting) in &values {
                let mut table = base.clone();
                overlay(table.get_mut(), setting);
                overlay(table.get_mut(), &changes);
                let scenario: Scenario = document.deserialize(table.clone())?;
                scenario.check().map_err(|(key, problem)| {
                    document.error_in(&table, &key, format!("`{key}`: {problem}"))
                })?;
                cases.push(Case { variant: variant.clone(), value: value.clone(), scenario });
            }
        }
        Ok(Self { title: title.unwrap_or_else(|| name.into()), seeds, plots, swept, cases })
    }

    /// More would narrow an interval by little, and a slip of the finger would run for weeks.
    pub const MAX_SEEDS: u64 = 10_000;

    /// The virtual time of all its runs together.
    pub fn length(&self) -> Duration {
        self.cases.iter().map(|case| case.scenario.length()).sum::<Duration>() * self.seeds as u32
    }

    /// Runs every case with each seed from `first_seed` on, and tells `progress` of the virtual
    /// time that passes. The number of threads does not change the results.
    pub fn run(
        &self,
        first_seed: u64,
        threads: usize,
        progress: impl Fn(Duration) + Sync,
    ) -> Results<'_> {
        let seeds = self.seeds as usize;
        let samples = crate::parallel::map(self.cases.len() * seeds, threads, |run| {
            let (case, seed) = (&self.cases[run / seeds], first_seed + (run % seeds) as u64);
            trial::run(&case.scenario, seed, false, &progress).0
        });
        Results { experiment: self, first_seed, samples }
    }
}

impl Case {
    /// Runs it with one seed, and records the paths from the start of the traffic.
    pub fn trace(&self, seed: u64) -> PathTrace {
        trial::run(&self.scenario, seed, true, &|_| {}).1
    }
}

impl Default for Heading {
    fn default() -> Self {
        Self {
            title: None,
            seeds: 5,
            plots: vec![Metric::Delivery, Metric::Delay, Metric::Control],
        }
    }
}

/// Names or values, each with the keys that it sets.
type Overlays<'a> = Vec<(String, DeTable<'a>)>;

fn variants<'a>(document: &Document, base: &Table<'a>) -> Result<Overlays<'a>, FileError> {
    let Some(list) = base.get_ref().get("variant") else {
        return Ok(vec![("Tresse".into(), DeTable::new())]);
    };
    let refuse = |at: &Spanned<DeValue>, problem: &str| {
        document.error_at(Some(at.span().start), problem.into())
    };
    let shape = "write each variant as a [[variant]] table with a `name` in quotes";
    let items = list.get_ref().as_array().filter(|items| !items.is_empty());
    let mut variants = Overlays::new();
    for item in items.ok_or_else(|| refuse(list, shape))?.iter() {
        let mut changes = item.get_ref().as_table().ok_or_else(|| refuse(item, shape))?.clone();
        let name = changes.remove("name");
        let name =
            name.as_ref().and_then(|name| name.get_ref().as_str()).filter(|name| !name.is_empty());
        let name = name.ok_or_else(|| refuse(item, shape))?;
        if variants.iter().any(|(other, _)| other == name) {
            return Err(refuse(item, &format!("two variants are named {name:?}")));
        }
        check_scope(document, &changes)?;
        variants.push((name.into(), changes));
    }
    Ok(variants)
}

/// The swept key, and its values.
fn sweep<'a>(document: &Document, base: &Table<'a>) -> Result<(String, Overlays<'a>), FileError> {
    let Some(top) = base.get_ref().get("sweep") else {
        return Ok((String::new(), vec![Default::default()]));
    };
    let shape = "give [sweep] one key with a list of values, such as `nodes.speed = [2, 6, 10]`";
    let refuse = || document.error_at(Some(top.span().start), shape.into());
    check_scope(document, top.get_ref().as_table().ok_or_else(refuse)?)?;
    let (mut keys, mut leaf) = (Vec::new(), top);
    while let Some(table) = leaf.get_ref().as_table() {
        let (key, value) = table.iter().next().filter(|_| table.len() == 1).ok_or_else(refuse)?;
        keys.push(key);
        leaf = value;
    }
    let values =
        leaf.get_ref().as_array().filter(|values| !values.is_empty()).ok_or_else(refuse)?;
    let mut overlays = Overlays::new();
    for value in values.iter() {
        let spelling = value.get_ref().as_str().unwrap_or(document.spelling(value.span()));
        if overlays.iter().any(|(other, _)| other == spelling) {
            return Err(
                document.error_at(Some(value.span().start), format!("{spelling} is swept twice"))
            );
        }
        let (mut table, mut inner) = (DeTable::new(), value.clone());
        for &key in keys.iter().rev() {
            table = DeTable::from_iter([(key.clone(), inner)]);
            inner = Spanned::new(key.span(), DeValue::Table(table.clone()));
        }
        overlays.push((spelling.into(), table));
    }
    let names: Vec<&str> = keys.iter().map(|key| key.get_ref().as_ref()).collect();
    Ok((names.join("."), overlays))
}

fn check_scope(document: &Document, changes: &DeTable) -> Result<(), FileError> {
    let fixed = ["title", "seeds", "plots", "sweep", "variant"];
    match changes.keys().find(|key| fixed.contains(&key.get_ref().as_ref())) {
        Some(key) => {
            let problem = format!(
                "`{}` is for the whole experiment; put it at the top of the file",
                key.get_ref()
            );
            Err(document.error_at(Some(key.span().start), problem))
        }
        None => Ok(()),
    }
}

/// Each value keeps its place in the file, so that an error names the line that it came from.
fn overlay<'a>(table: &mut DeTable<'a>, changes: &DeTable<'a>) {
    for (key, change) in changes {
        match (table.get_mut(key).map(Spanned::get_mut), change.get_ref()) {
            (Some(DeValue::Table(inner)), DeValue::Table(changes)) => overlay(inner, changes),
            _ => _ = table.insert(key.clone(), change.clone()),
        }
    }
}

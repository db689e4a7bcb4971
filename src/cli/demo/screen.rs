//! What the demo prints. It only adds lines, so a pipe gets what a terminal shows, less the bar.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use tresse_core::types::Rate;

use super::contender::{Contender, STEP, Totals};
use crate::cli::progress::{millis, percent, timeline};
use crate::cli::table::table;
use crate::lab::{Call, Plan};

/// Wide enough for any heading or figure of the progress lines, which are printed before their
/// widths could be known.
const COLUMN: usize = 14;

/// Gives the cells of a progress line, from the totals before and after a step.
type Cells = fn(&[Totals], &[Totals]) -> Vec<String>;

pub struct Screen<'a> {
    plan: &'a Plan,
    call: Call,
}

impl<'a> Screen<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self { plan, call: plan.calls[0].call(plan.length) }
    }

    /// `obstacle` is what kept the real daemons from running, if anything did.
    pub fn introduce(&self, obstacle: Option<&anyhow::Error>) -> Result<()> {
        match obstacle {
            None => say("Tresse demo: real daemons and TUN devices, on emulated links.\n")?,
            Some(obstacle) => say(format_args!(
                "Tresse demo: SIMULATED, with the daemon's own code in virtual time.\n\
                 Real daemons cannot run here: {obstacle:#}.\n"
            ))?,
        }
        let Call { size, per_second, deadline, .. } = self.call;
        let rate = Rate::of(size * per_second as usize, Duration::from_secs(1));
        let [from, to] = [0, 1].map(|node| &self.plan.nodes[node].name);
        say(format_args!(
            "A {from} sends {rate} of video to a {to}. A packet has {deadline:?} to arrive."
        ))?;
        for link in &self.plan.links {
            let model = link.both.model();
            let (rate, loss) = (model.rate.unwrap_or_default(), model.loss * 100.0);
            let (name, delay) = (&link.name, model.delay);
            say(format_args!(
                "  {name}: {rate}, {delay:?} one way, loses {loss:.0}% of its packets"
            ))?;
        }
        Ok(())
    }

    pub fn begin_alone(&self) -> Result<()> {
        say("\n1. Through Tresse\n")?;
        let links = self.plan.links.iter().map(|link| format!("ON {}", link.name.to_uppercase()));
        say(line("", links.chain(["REBUILT".into(), "IN TIME".into()])))
    }

    pub fn alone(before: &[Totals], after: &[Totals]) -> Vec<String> {
        let (before, after) = (&before[0], &after[0]);
        let links = before.link_bytes.iter().zip(&after.link_bytes);
        let rates = links.map(|(old, new)| Rate::of((new - old) as usize, STEP).to_string());
        let rebuilt = after.rebuilt.saturating_sub(before.rebuilt).to_string();
        rates.chain([rebuilt, in_time(before, after)]).collect()
    }

    pub fn begin_side_by_side(&self, rivals: &[Contender]) -> Result<()> {
        say("\n2. The same call side by side: packets in time\n")?;
        say(line("", rivals.iter().map(|rival| rival.to_string().to_uppercase())))
    }

    pub fn side_by_side(before: &[Totals], after: &[Totals]) -> Vec<String> {
        before.iter().zip(after).map(|(before, after)| in_time(before, after)).collect()
    }

    /// Prints a line for each step that `play` reports, and one for each event.
    pub fn follow<T>(
        &self,
        play: impl FnOnce(&mut dyn FnMut(Vec<Totals>) -> Result<()>) -> Result<T>,
        cells: Cells,
    ) -> Result<T> {
        let bar = timeline(self.plan.length);
        bar.tick();
        let start = Totals { link_bytes: vec![0; self.plan.links.len()], ..Totals::default() };
        let (mut before, mut now) = (Vec::new(), Duration::ZERO);
        play(&mut |after| {
            now += STEP;
            before.resize(after.len(), start.clone());
            let mut text = line(&format!("{} s", now.as_secs()), cells(&before, &after));
            for event in self.plan.events.iter().filter(|event| event.at == now) {
                text += &format!("\n        --- {} dies, without a word ---", event.link);
            }
            before = after;
            bar.set_position(now.as_millis() as u64);
            bar.suspend(|| say(text))
        })
    }

    pub fn conclude(
        &self,
        rivals: &[Contender],
        results: &[Totals],
        simulated: bool,
    ) -> Result<()> {
        let rows =
            rivals.iter().zip(results).map(|(rival, Totals { call, link_bytes, rebuilt })| {
                let cost =
                    link_bytes.iter().sum::<u64>() as f64 / (call.sent * self.call.size) as f64;
                [
                    rival.to_string(),
                    percent(call.in_time, call.sent),
                    (call.sent - call.in_time).to_string(),
                    rebuilt.to_string(),
                    millis(call.p50_ms),
                    millis(call.p99_ms),
                    millis(Some(call.longest_silence_ms)),
                    format!("{cost:.2}"),
                ]
            });
        let title = if simulated { "SIMULATED" } else { "MEASURED" };
        let headings = [title, "IN TIME", "MISSED", "REBUILT", "MEDIAN", "P99", "SILENCE", "COST"];
        say(format_args!(
            "\n{}\nMEDIAN and P99 are one-way delays, and SILENCE is the longest gap.\n\
             COST is the bytes put on the links, both ways, for each byte of video.",
            table(headings, 1, rows).unwrap_or_default()
        ))
    }
}

fn in_time(before: &Totals, after: &Totals) -> String {
    percent(after.call.in_time - before.call.in_time, after.call.sent - before.call.sent)
}

fn line(time: &str, cells: impl IntoIterator<Item = String>) -> String {
    cells.into_iter().fold(format!("{time:>5}"), |line, cell| format!("{line}{cell:>COLUMN$}"))
}

/// Unlike `println!`, this does not panic when the reader has gone.
fn say(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

//! Writes a draw as a file for the lab, so that real daemons and the kernel's TCP can run it.

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use tresse_core::types::Rate;

use super::draw::{Draw, MEASURED, WARM_UP};
use crate::emulator::LinkModel;

impl Draw {
    /// The names and texts of the lab file, which comes last, and of the traces that it needs.
    pub fn lab_files(&self) -> Result<Vec<(String, String)>> {
        ensure!(
            self.workload.page.is_empty(),
            "draw {} loads pages, which the lab cannot",
            self.seed
        );
        let (mut files, mut text) = (Vec::new(), String::new());
        writeln!(text, "# Draw {} of the survey: {self}.\n\nversion = 1", self.seed)?;
        writeln!(text, "length = {}\nseed = {}", millis(WARM_UP + MEASURED), self.seed)?;
        writeln!(text, r#"node = [{{ name = "client" }}, {{ name = "server" }}]"#)?;
        for (index, link) in self.links.iter().enumerate() {
            let name = format!("{}{index}", link.kind);
            writeln!(text, "\n[[link]]\nname = {name:?}\nbetween = [\"server\", \"client\"]")?;
            let ways = [("forward", &link.down), ("back", &link.up)];
            for (way, model) in ways {
                let capacity = match &model.trace {
                    Some(trace) => {
                        let file = format!("draw-{}.{name}.{way}", self.seed);
                        files.push((file.clone(), trace.to_text()));
                        format!("trace = {file:?}")
                    }
                    None => rate("rate", model.rate.unwrap_or_default()),
                };
                writeln!(text, "{way} = {{ {capacity}, {} }}", conditions(model))?;
            }
            for &(at, part) in link.changes.iter().filter(|it| it.0 < WARM_UP + MEASURED) {
                writeln!(text, "\n[[event]]\nat = {}\nlink = {name:?}", millis(at))?;
                for (way, model) in ways {
                    writeln!(
                        text,
                        "{way} = {{ {} }}",
                        rate("rate", model.rate.unwrap_or_default() * part)
                    )?;
                }
            }
            if link.rival {
                writeln!(text, "{}over = {name:?}", transfer("down"))?;
            }
        }
        text += &transfer("down").repeat(self.workload.downloads);
        text += &transfer("up").repeat(self.workload.uploads);
        for call in self.workload.calls.iter().chain(&self.workload.flood) {
            writeln!(text, "\n[[call]]\nfrom = \"server\"\nto = \"client\"")?;
            writeln!(text, "size = {}\nper_second = {}", call.size, call.per_second.ceil())?;
        }
        files.push((format!("draw-{}.toml", self.seed), text));
        Ok(files)
    }
}

fn conditions(model: &LinkModel) -> String {
    let mut keys = vec![format!("queue = \"{} B\"", model.queue.unwrap_or_default())];
    let spans = [
        ("delay", model.delay),
        ("jitter", model.jitter),
        ("slot", model.slot),
        ("reorder", model.reorder),
    ];
    keys.extend(
        spans
            .iter()
            .filter(|it| !it.1.is_zero())
            .map(|&(key, span)| format!("{key} = {}", millis(span))),
    );
    keys.extend((model.loss > 0.0).then(|| format!("loss = \"{:.2}%\"", 100.0 * model.loss)));
    keys.extend(
        model.police.map(|it| format!("{}, bucket = \"{} B\"", rate("police", it), model.bucket)),
    );
    keys.join(", ")
}

fn transfer(direction: &str) -> String {
    let ends = "client = \"client\"\nserver = \"server\"";
    format!("\n[[transfer]]\n{ends}\ndirection = {direction:?}\nwarm_up = {}\n", millis(WARM_UP))
}

fn rate(key: &str, rate: Rate) -> String {
    format!("{key} = \"{:.3} Mbit/s\"", rate.mbit())
}

fn millis(span: Duration) -> String {
    format!("\"{} ms\"", span.as_micros() as f64 / 1e3)
}

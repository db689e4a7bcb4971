//! Reading a lab file and the traces that it names.

use std::path::Path;

use anyhow::{Context, Result};
use tresse_core::config::text::parse_toml;

use super::Plan;
use crate::files::read_text;

impl Plan {
    /// Reads a lab file, and the traces that it names.
    pub fn load(path: &Path) -> Result<Self> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let name = path.display().to_string();
        parse_toml::<Self>(&name, &read_text(path)?)?.checked(folder).context(name)
    }

    /// Parses the text of a file, which errors call `name`.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        parse_toml::<Self>(name, text)?.checked(Path::new("")).context(name.to_owned())
    }

    /// The same plan with no daemon, and all its traffic on one link.
    pub fn over_bare_link(mut self, link: &str) -> Result<Self> {
        self.nodes.iter_mut().for_each(|node| node.daemon = false);
        self.transfers.iter_mut().for_each(|transfer| transfer.over = Some(link.to_owned()));
        self.calls.iter_mut().for_each(|call| call.over = Some(link.to_owned()));
        self.check()?;
        Ok(self)
    }

    /// Traces are looked for from `folder`.
    fn checked(mut self, folder: &Path) -> Result<Self> {
        self.check()?;
        let links = (self.links.iter_mut())
            .map(|link| (&link.name, [&mut link.both, &mut link.forward, &mut link.back]));
        let uplinks = (self.uplinks.iter_mut())
            .map(|link| (&link.name, [&mut link.both, &mut link.forward, &mut link.back]));
        let events = (self.events.iter_mut())
            .map(|event| (&event.link, [&mut event.both, &mut event.forward, &mut event.back]));
        for (name, all) in links.chain(uplinks).chain(events) {
            for conditions in all {
                conditions.prepare(folder).with_context(|| format!("link {name}"))?;
            }
        }
        Ok(self)
    }
}

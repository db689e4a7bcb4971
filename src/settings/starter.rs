//! The `tresse.toml` that a new node starts with.

use std::path::Path;

use tresse_core::config::{Config, ConfigError, VERSION};

use crate::files::read_text;

/// What `init` and `join` know about a node's settings.
pub struct InitialConfig(Config);

impl InitialConfig {
    /// Takes where the node can be reached, and where it can reach others.
    pub fn new(endpoints: Vec<String>, peers: Vec<String>) -> Result<Self, ConfigError> {
        let config = Config { endpoints, peers, ..Config::default() };
        config.validate().map(|()| Self(config))
    }

    /// The text to write at `path`, or `None` to leave the file that is there.
    ///
    /// A file that someone wrote beforehand gains [`Self::lines`], unless it has those keys.
    pub fn text_for(&self, path: &Path) -> Option<String> {
        if !path.exists() {
            return Some(self.text());
        }
        let existing = read_text(path).ok()?;
        let found = Config::parse("", &existing).ok()?;
        // Nobody has touched it: it is what a killed `init` or `join` left.
        if Self(found).text() == existing {
            return Some(self.text());
        }
        let merged = self.lines() + &existing;
        let lossless = !merged.contains(char::REPLACEMENT_CHARACTER);
        (merged != existing && lossless && Config::parse("", &merged).is_ok()).then_some(merged)
    }

    /// The settings that differ from the defaults, a line each.
    pub fn lines(&self) -> String {
        [line("endpoints", &self.0.endpoints), line("peers", &self.0.peers)]
            .into_iter()
            .flatten()
            .map(|line| line + "\n")
            .collect()
    }

    /// Has no table, so that a key added at the end means what it seems to.
    fn text(&self) -> String {
        let line_or_example = |key, list| {
            line(key, list).unwrap_or_else(|| format!("# {key} = [\"host.example:7373\"]"))
        };
        format!(
            r#"# This node's settings. A flag of `tresse up` wins over its key.
version = {VERSION}

# Where other nodes can reach this one.
{}

# Where this node can reach others.
{}

# Radios on which to look for neighbours.
# mesh = ["wlan0"]

# Interfaces to keep on standby, each with a monthly cap if you like.
# metered = ["wwan0=5GB"]

# Reach the Internet through another node, or let others reach it through this one.
# exit = "hub"
# offer_exit = true
"#,
            line_or_example("endpoints", &self.0.endpoints),
            line_or_example("peers", &self.0.peers),
        )
    }
}

fn line(key: &str, list: &[String]) -> Option<String> {
    (!list.is_empty()).then(|| format!("{key} = {}", toml::Value::from(list.to_vec())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_in_a_new_nodes_file_work_once_uncommented() {
        let scratch = tempfile::tempdir().unwrap();
        let text = InitialConfig::new(vec![], vec![])
            .unwrap()
            .text_for(&scratch.path().join("t"))
            .unwrap();
        assert_eq!(Config::parse("", &text).unwrap(), Config::default());

        let settings = text.lines().filter(|line| line.contains(" = "));
        let settings: Vec<_> = settings.map(|line| line.trim_start_matches("# ")).collect();
        let config = Config::parse("", &settings.join("\n")).unwrap();
        assert!(config.offer_exit && config.validate().is_ok());
    }
}

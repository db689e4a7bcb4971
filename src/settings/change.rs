//! Changes to the settings of a running node.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use tresse_core::config::Config;

use super::Flags;

macro_rules! keys {
    ($($variant:ident: $field:ident),* $(,)?) => {
        /// A setting that can change while the node runs.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
        #[serde(rename_all = "snake_case")]
        #[value(rename_all = "snake_case")]
        pub enum Key {
            $($variant),*
        }

        impl Key {
            fn differs(self, a: &Config, b: &Config) -> bool {
                match self {
                    $(Self::$variant => a.$field != b.$field),*
                }
            }

            fn copy(self, from: &Config, to: &mut Config) {
                match self {
                    $(Self::$variant => to.$field.clone_from(&from.$field)),*
                }
            }
        }

        impl fmt::Display for Key {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => stringify!($field)),*
                })
            }
        }
    };
}

keys! {
    Mesh: mesh, Uplinks: uplinks, Metered: metered, Endpoints: endpoints, Peers: peers,
    Codec: codec, Redundancy: redundancy,
    Exit: exit, ExecOnly: exec_only, Include: include, Exclude: exclude, KillSwitch: kill_switch,
    OfferExit: offer_exit, ExitAllow: exit_allow, OfferPrefixes: offer_prefixes,
    Overflow: overflow, Share: share, Publish: publish, Multicast: multicast,
    Metrics: metrics, Relay: relay, BehindWebServer: behind_web_server,
}

/// What `tresse set` asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    /// The settings that take new values.
    pub flags: Flags,
    /// Those that go back to their defaults first.
    pub unset: Vec<Key>,
}

/// A change to a setting that is read only at the start.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} cannot change while the node runs; restart it")]
pub struct NeedsRestart(&'static str);

impl Change {
    /// The settings that it makes of `config`.
    pub fn laid_over(self, mut config: Config) -> Config {
        self.unset.iter().for_each(|key| key.copy(&Config::default(), &mut config));
        self.flags.laid_over(config)
    }
}

/// The keys in which `new` differs from `old`, if all of them can change while the node runs.
pub fn changed_keys(old: &Config, new: &Config) -> Result<Vec<Key>, NeedsRestart> {
    let mut keys = Key::value_variants().to_vec();
    keys.retain(|key| key.differs(old, new));
    let rest = copy_keys(new, &keys, old);
    let fixed = [
        ("`port`", rest.port != old.port),
        ("`mtu`", rest.mtu != old.mtu),
        ("`dns`", rest.dns != old.dns),
        ("`routing`", rest.routing != old.routing),
        ("`capacity`", rest.capacity != old.capacity),
        ("`real_time`", rest.real_time != old.real_time),
        ("`best_effort`", rest.best_effort != old.best_effort),
        ("`transport`", rest.transport != old.transport),
        ("`olsr`", rest.olsr != old.olsr),
        ("a setting that was edited", rest != *old),
    ];
    fixed.iter().find(|(_, differs)| *differs).map_or(Ok(keys), |it| Err(NeedsRestart(it.0)))
}

/// The settings of `base`, with `keys` as they are in `other`.
pub fn copy_keys(base: &Config, keys: &[Key], other: &Config) -> Config {
    let mut config = base.clone();
    keys.iter().for_each(|key| key.copy(other, &mut config));
    config
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_names_its_keys_or_else_what_needs_a_restart() {
        let old = Config { exit: vec!["hub".into()], kill_switch: true, ..Config::default() };
        let change = Change { flags: Flags::default(), unset: vec![Key::Exit, Key::Mesh] };
        let new = change.laid_over(old.clone());
        assert_eq!(new, Config { exit: Vec::new(), ..old.clone() });
        assert_eq!(changed_keys(&old, &new), Ok(vec![Key::Exit]));
        assert_eq!(changed_keys(&old, &Config { mtu: 1280, ..new }), Err(NeedsRestart("`mtu`")));
    }
}

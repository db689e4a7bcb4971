//! Reads the machine's nftables rules, which include those of a modern `iptables`, and follows
//! the first packet of a connection through them.

use std::net::IpAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use ipnet::IpNet;
use serde_json::Value;

use super::nft::NFT;

/// The kernel's own limit on jumps from chain to chain.
const MAX_DEPTH: usize = 16;

/// What is known of a packet that opens a connection.
#[derive(Default)]
pub struct Arrival<'a> {
    /// The device that it comes in by.
    pub by: &'a str,
    /// The subnet that it comes from.
    pub source: Option<IpNet>,
    /// The device that it is forwarded to, unless it is for this machine.
    pub onward: Option<&'a str>,
    /// Its destination port, if it is UDP.
    pub udp_port: Option<u16>,
    /// Its destination has been changed by NAT.
    pub is_translated: bool,
}

/// The chains and rules, as `nft --json` lists them.
pub struct Firewall(Vec<Value>);

impl Firewall {
    /// Needs the program `nft`, and the privilege to change the network.
    pub fn read() -> anyhow::Result<Self> {
        let list = |program| {
            Command::new(program)
                .args(["--json", "list", "ruleset"])
                .stdin(Stdio::null())
                .output()
                .ok()
        };
        let output = NFT.into_iter().find_map(list).context("the `nft` program is missing")?;
        ensure!(output.status.success(), "`nft` cannot list the rules");
        Self::parse(&output.stdout)
    }

    /// The chain that drops `packet` over IPv4, if one is seen to.
    pub fn dropper(&self, packet: &Arrival) -> Option<String> {
        let hook = if packet.onward.is_some() { "forward" } else { "input" };
        // A node's own table is made to let its traffic through, by rules that are not all read here.
        let is_own =
            |chain: &&Value| chain["table"].as_str().is_some_and(|it| it.starts_with("tresse_"));
        let chains = self.0.iter().map(|item| &item["chain"]).filter(|chain| !is_own(chain));
        let mut chains = chains
            .filter(|it| it["hook"] == hook && (it["family"] == "ip" || it["family"] == "inet"));
        let chain = chains.find(|chain| {
            !self.accepts(chain, &chain["name"], packet, 0).unwrap_or(chain["policy"] != "drop")
        })?;
        let [family, table, name] =
            ["family", "table", "name"].map(|key| chain[key].as_str().unwrap_or_default());
        Some(format!("the chain {name} of the table {family} {table}"))
    }

    fn parse(json: &[u8]) -> anyhow::Result<Self> {
        let mut listing: Value = serde_json::from_slice(json).context("`nft` is not understood")?;
        let items = listing.get_mut("nftables").and_then(Value::as_array_mut);
        Ok(Self(std::mem::take(items.context("`nft` is not understood")?)))
    }

    /// The verdict of the chain called `name` in the table of `base`, if it reaches one.
    fn accepts(&self, base: &Value, name: &Value, packet: &Arrival, depth: usize) -> Option<bool> {
        let rules = self.0.iter().map(|item| &item["rule"]).filter(|rule| {
            rule["chain"] == *name
                && rule["table"] == base["table"]
                && rule["family"] == base["family"]
        });
        for rule in rules.filter(|_| depth < MAX_DEPTH) {
            let Some((verdict, detail)) = packet.verdict(rule["expr"].as_array()?) else {
                continue;
            };
            let follow = || self.accepts(base, &detail["target"], packet, depth + 1);
            match verdict {
                "jump" => match follow() {
                    None => {}
                    reached => return reached,
                },
                "goto" => return follow(),
                "return" => return None,
                _ => return Some(verdict == "accept"),
            }
        }
        None
    }
}

impl Arrival<'_> {
    /// What a rule does with the packet. One that asks what is not known here is passed over,
    /// unless it singles the packet out and does not drop it: someone has then made an opening.
    fn verdict<'a>(&self, rule: &'a [Value]) -> Option<(&'a str, &'a Value)> {
        let (mut unsure, mut singled_out) = (false, false);
        for statement in rule {
            let (mut kind, mut detail) = statement.as_object()?.iter().next()?;
            if kind == "vmap" {
                let mut entries = detail["data"]["set"].as_array()?.iter();
                let entry =
                    entries.find(|entry| self.is(&detail["key"], &entry[0]) == Some(true))?;
                (kind, detail) = entry[1].as_object()?.iter().next()?;
            }
            match kind.as_str() {
                "match" => match self.is(&detail["left"], &detail["right"]) {
                    Some(equal) if equal == (detail["op"] == "!=") => return None,
                    Some(_) => singled_out |= self.is_marked_by(&detail["left"]),
                    None => unsure = true,
                },
                "drop" | "reject" => return (!unsure).then_some((kind, detail)),
                "accept" | "jump" | "goto" | "return" => {
                    return (!unsure || singled_out).then_some((kind, detail));
                }
                "counter" | "log" => {}
                _ => unsure = true,
            }
        }
        None
    }

    fn is_marked_by(&self, field: &Value) -> bool {
        match self.udp_port {
            Some(_) => field["payload"]["field"] == "dport",
            None => field["meta"]["key"] == "iifname" || field["payload"]["field"] == "saddr",
        }
    }

    /// Whether the packet's `field` has `value`, if that is known.
    fn is(&self, field: &Value, value: &Value) -> Option<bool> {
        if let Some(set) = value.as_array().or(value["set"].as_array()) {
            return set.iter().try_fold(false, |any, value| Some(any | self.is(field, value)?));
        }
        // A named set is defined outside the rule.
        if value.as_str().is_some_and(|text| text.starts_with('@')) {
            return None;
        }
        let payload = &field["payload"];
        let key = [&field["meta"]["key"], &field["ct"]["key"], &payload["field"]];
        let is_device = |device: &str| {
            let pattern = value.as_str()?;
            Some(
                pattern
                    .strip_suffix('*')
                    .map_or(device == pattern, |start| device.starts_with(start)),
            )
        };
        match key.into_iter().find_map(Value::as_str)? {
            "iifname" | "iif" => is_device(self.by),
            "oifname" | "oif" => is_device(self.onward?),
            "state" => Some(value == "new"),
            "status" if self.is_translated => Some(value == "dnat"),
            "nfproto" => Some(value == "ipv4"),
            "l4proto" | "protocol" => self.udp_port.map(|_| value == "udp"),
            "dport" if payload["protocol"] == "udp" || payload["protocol"] == "th" => {
                let [least, most] =
                    [0, 1].map(|end| value.as_u64().or(value["range"][end].as_u64()));
                Some((least?..=most?).contains(&self.udp_port?.into()))
            }
            "dport" => self.udp_port.map(|_| false),
            "saddr" if payload["protocol"] == "ip" => {
                let address: IpAddr =
                    value.as_str().or(value["prefix"]["addr"].as_str())?.parse().ok()?;
                let length = value["prefix"]["len"].as_u64().unwrap_or(32).try_into().ok()?;
                let (theirs, ours) = (IpNet::new(address, length).ok()?, self.source?);
                Some(theirs.contains(&ours) || ours.contains(&theirs))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A forward chain that drops by default and jumps to `user`, which has these rules.
    fn drops(rules: &[Value]) -> bool {
        let rule = |chain, expr| json!({"rule": {"family": "ip", "table": "t", "chain": chain, "expr": expr}});
        let base = json!({"family": "ip", "table": "t", "name": "base", "hook": "forward", "policy": "drop"});
        let mut items =
            vec![json!({ "chain": base }), rule("base", json!([{"jump": {"target": "user"}}]))];
        items.extend(rules.iter().map(|expr| rule("user", expr.clone())));
        let source = "10.99.0.0/24".parse().ok();
        let packet = Arrival { by: "tresse0", source, onward: Some("eth0"), ..Arrival::default() };
        Firewall(items).dropper(&packet).is_some()
    }

    #[test]
    fn only_a_rule_that_lets_new_connections_from_the_tunnel_pass_is_an_opening() {
        let by = |op, name| json!({"match": {"op": op, "left": {"meta": {"key": "iifname"}}, "right": name}});
        let (accept, opaque) = (json!({"accept": null}), json!({"xt": null}));
        let answers = json!({"match": {"op": "in", "left": {"ct": {"key": "state"}}, "right": ["established", "related"]}});
        for closed in [
            json!([answers, accept]),
            json!([opaque, accept]),
            json!([by("==", "docker0"), accept]),
            json!([by("!=", "tresse*"), accept]),
            json!([by("==", "tresse0"), answers, accept]),
            json!([{"jump": {"target": "user"}}]),
        ] {
            assert!(drops(std::slice::from_ref(&closed)), "{closed}");
        }
        let open = json!([by("==", "tresse*"), opaque, {"counter": {}}, accept]);
        assert!(!drops(&[json!([opaque, {"drop": null}]), open.clone()]));
        assert!(drops(&[json!([{"return": null}]), open]));
    }
}

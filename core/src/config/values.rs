//! Settings that are written as text: endpoints, prefixes, metered interfaces, and lists of them.

use std::fmt::{self, Display};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;
use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};

use super::{Capacity, parse_endpoint, units};
use crate::types::Rate;

/// An interface whose bytes are paid for.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Metered {
    /// Its name.
    pub interface: String,
    /// The bytes that it may carry in a period, both ways together.
    #[serde(rename = "monthly_cap")]
    pub cap: Option<u64>,
    /// When its count starts again.
    #[serde(default)]
    pub period: Period,
}

/// The time that a cap is for, in UTC.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Period {
    Day,
    /// From this day of each month, or from the last day of a month that is shorter.
    Month(u8),
}

/// A text that is not what its place calls for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    /// Not `HOST[:PORT]` or `wss://HOST[:PORT][/PATH]`.
    #[error(
        "{0:?} is not an endpoint such as hub.example, 192.0.2.1:7373, [2001:db8::1]:7373 or wss://hub.example"
    )]
    Endpoint(String),
    /// Not in CIDR notation.
    #[error("{0:?} is not a prefix such as 192.168.1.0/24")]
    Prefix(String),
    /// Not what the system would call an interface.
    #[error("{0:?} is not an interface's name; give one of those that `ip link` lists")]
    Interface(String),
    /// Not `[IP:]PORT`.
    #[error("{0:?} is not a port such as 9373, or an address such as [::]:9373")]
    Listener(String),
    /// Not a size.
    #[error("the cap {0}")]
    Cap(units::UnitError),
    /// Not what a cap can be for.
    #[error(
        "{0:?} is not a cap's period; give day, month, or month@15 for a billing day from 1 to 31"
    )]
    Period(String),
    /// Not `[udp:]PORT=[HOST:]PORT`.
    #[error(
        "{0:?} is not a port to publish, such as 8080=80, udp:5000=5000 or 8080=192.168.1.2:80"
    )]
    Publication(String),
    /// An address that no visitor's packet can be sent to.
    #[error(
        "a published port cannot lead to {0}; for a program on this node, leave the address out and have it listen on all addresses"
    )]
    PublishedHost(IpAddr),
    /// Not `INTERFACE=RATE`.
    #[error("{0:?} is not an interface with a rate above zero, such as \"wlan0=54 Mbit/s\"")]
    Capacity(String),
}

/// Reads `[IP:]PORT`. A port alone is on loopback.
pub fn parse_listener(text: &str) -> Result<SocketAddr, ValueError> {
    let on_loopback = text.parse().map(|port| SocketAddr::new(Ipv4Addr::LOCALHOST.into(), port));
    let address = on_loopback.or_else(|_| text.parse()).ok();
    address.filter(|address| address.port() != 0).ok_or_else(|| ValueError::Listener(text.into()))
}

/// Applies Linux's rules, and refuses what would need escaping in a firewall rule.
pub fn check_interface(name: &str) -> Result<(), ValueError> {
    let allowed = |c: char| c.is_ascii_graphic() && !"/:=,\"'\\".contains(c);
    let is_unix = (1..16).contains(&name.len()) && name.chars().all(allowed);
    // Windows has names such as "Ethernet 2", in the user's language.
    let is_windows = cfg!(windows) && !name.is_empty() && !name.contains(char::is_control);
    if (is_unix || is_windows) && !matches!(name, "." | "..") {
        Ok(())
    } else {
        Err(ValueError::Interface(name.to_owned()))
    }
}

impl Metered {
    /// One whose cap, if it has any, is for a calendar month.
    pub fn monthly(interface: &str, cap: Option<u64>) -> Self {
        Self { interface: interface.into(), cap, period: Period::default() }
    }
}

impl Default for Period {
    fn default() -> Self {
        Self::Month(1)
    }
}

impl FromStr for Period {
    type Err = ValueError;

    fn from_str(text: &str) -> Result<Self, ValueError> {
        let word = text.to_ascii_lowercase().replace(' ', "");
        let day = || word.strip_prefix("month@")?.parse().ok().filter(|day| (1..=31).contains(day));
        match &*word {
            "day" => Ok(Self::Day),
            "month" => Ok(Self::default()),
            _ => day().map(Self::Month).ok_or_else(|| ValueError::Period(text.into())),
        }
    }
}

impl Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Day => f.write_str("day"),
            Self::Month(1) => f.write_str("month"),
            Self::Month(day) => write!(f, "month@{day}"),
        }
    }
}

impl FromStr for Metered {
    type Err = ValueError;

    /// Reads `wwan0`, or one with a cap: `wwan0=5GB`, `wwan0=500MB/day` or `wwan0=5GB/month@15`.
    fn from_str(text: &str) -> Result<Self, ValueError> {
        let (interface, cap) = text.split_once('=').map_or((text, None), |(a, b)| (a, Some(b)));
        let interface = interface.trim().to_owned();
        check_interface(&interface)?;
        let Some(cap) = cap else { return Ok(Self::monthly(&interface, None)) };
        let (bytes, period) = cap.split_once('/').unwrap_or((cap, "month"));
        let cap = Some(units::parse_bytes(bytes).map_err(ValueError::Cap)?);
        Ok(Self { interface, cap, period: period.parse()? })
    }
}

impl FromStr for Capacity {
    type Err = ValueError;

    /// Reads `wlan0=54 Mbit/s`.
    fn from_str(text: &str) -> Result<Self, ValueError> {
        let read = text.split_once('=').and_then(|(interface, rate)| {
            let rate = units::parse_rate(rate).ok().filter(|&rate| rate > Rate::ZERO)?;
            Some(Self { interface: interface.trim().to_owned(), rate })
        });
        read.ok_or_else(|| ValueError::Capacity(text.to_owned()))
    }
}

pub fn list<'de, D, T>(input: D) -> Result<Vec<T>, D::Error>
where
    D: Deserializer<'de>,
    T: FromStr<Err: Display>,
{
    input.deserialize_any(List(T::from_str))
}

pub fn endpoints<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    input.deserialize_any(List(parse_endpoint))
}

pub fn prefixes<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<IpNet>, D::Error> {
    input.deserialize_any(List(parse_prefix))
}

pub fn listener<'de, D: Deserializer<'de>>(input: D) -> Result<Option<SocketAddr>, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    parse_listener(&text).map(Some).map_err(de::Error::custom)
}

/// A lone address is a prefix of one, and bits past the length are dropped.
fn parse_prefix(text: &str) -> Result<IpNet, ValueError> {
    (text.parse().map(|prefix: IpNet| prefix.trunc()).ok())
        .or_else(|| text.parse::<IpAddr>().map(IpNet::from).ok())
        .ok_or_else(|| ValueError::Prefix(text.to_owned()))
}

/// Hands each string of a list, or a lone string, to a parser.
struct List<T, P>(fn(&str) -> Result<T, P>);

impl<'de, T, P: Display> Visitor<'de> for List<T, P> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of strings")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![self.0(text).map_err(E::custom)?])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let mut list = Vec::new();
        while let Some(text) = items.next_element::<String>()? {
            list.push(self.0(&text).map_err(de::Error::custom)?);
        }
        Ok(list)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_metered_interface_may_have_a_cap() {
        let wwan0 = |cap| Ok(Metered::monthly("wwan0", cap));
        assert_eq!("wwan0".parse(), wwan0(None));
        assert_eq!("wwan0 = 5GB".parse(), wwan0(Some(5_000_000_000)));
        for (text, period) in [("a=1MB/day", Period::Day), ("a=1 MB / Month@31", Period::Month(31))]
        {
            assert_eq!(text.parse::<Metered>().map(|it| it.period), Ok(period));
        }
        for text in ["=5GB", "wwan0=", "wwan0=lots", "wwan0 5GB", "a=1GB/week", "a=1GB/month@32"] {
            assert!(text.parse::<Metered>().is_err(), "{text}");
        }
    }
}

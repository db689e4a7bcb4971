//! Quantities as people spell them.
//!
//! The functions named after a quantity are for serde's `deserialize_with`. Each fills a `T` or,
//! together with `#[serde(default)]`, an `Option<T>`.

use std::fmt;
use std::time::Duration;

use serde::de::{self, Deserializer, Visitor};

use crate::types::Rate;

/// A quantity that could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct UnitError {
    text: String,
    expected: &'static str,
}

/// Deserializes with [`parse_rate`].
pub fn rate<'de, D: Deserializer<'de>, T: From<Rate>>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(Quantity(RATE, parse_rate)).map(T::from)
}

/// Deserializes with [`parse_duration`].
pub fn duration<'de, D: Deserializer<'de>, T: From<Duration>>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(Quantity(DURATION, parse_duration)).map(T::from)
}

/// Deserializes with [`parse_bytes`].
pub fn bytes<'de, D: Deserializer<'de>, T: From<u64>>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(Quantity(SIZE, parse_bytes)).map(T::from)
}

/// Deserializes with [`parse_fraction`].
pub fn fraction<'de, D: Deserializer<'de>, T: From<f64>>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(Quantity(FRACTION, parse_fraction)).map(T::from)
}

/// Deserializes with [`parse_ratio`].
pub fn ratio<'de, D: Deserializer<'de>, T: From<f64>>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(Quantity(RATIO, parse_ratio)).map(T::from)
}

/// Deserializes `250`, `250 m` or `1.5 km`, as metres.
pub fn distance<'de, D: Deserializer<'de>, T: From<f64>>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(Quantity(DISTANCE, parse_distance)).map(T::from)
}

/// Deserializes `10`, `10 m/s` or `36 km/h`, as metres a second.
pub fn speed<'de, D: Deserializer<'de>, T: From<f64>>(input: D) -> Result<T, D::Error> {
    input.deserialize_any(Quantity(SPEED, parse_speed)).map(T::from)
}

/// Reads `50 Mbit/s`, `50mbps` or `50M` as bits, and `6 MB/s` as bytes. Only 0 needs no unit.
pub fn parse_rate(text: &str) -> Result<Rate, UnitError> {
    checked(text, RATE, |number, unit| {
        let (scale, unit) = split_prefix(unit);
        let bits = match (unit, unit.to_lowercase().as_str()) {
            ("B/s" | "B/sec" | "Bps", _) | (_, "byte/s" | "bytes/s") => 8.0,
            ("", _) if scale > 1.0 || number == 0.0 => 1.0,
            ("b" | "b/s" | "b/sec" | "bps", _) => 1.0,
            (_, "bit" | "bits" | "bit/s" | "bits/s" | "bit/sec" | "bits/sec") => 1.0,
            _ => return None,
        };
        let bits = number * scale * bits;
        bits.is_finite().then(|| Rate::from_bits_per_second(bits))
    })
}

/// Reads `20ms`, `1.5 s` or `1m30s`. Only 0 needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    checked(text, DURATION, |mut number, mut rest| {
        let mut nanos = 0.0;
        loop {
            let (unit, tail) = rest.split_at(rest.find(char::is_numeric).unwrap_or(rest.len()));
            nanos += number
                * match unit.trim().to_lowercase().as_str() {
                    "" if number == 0.0 => 0.0,
                    "ns" => 1.0,
                    "us" | "µs" | "μs" | "usec" => 1e3,
                    "ms" | "msec" | "millisecond" | "milliseconds" => 1e6,
                    "s" | "sec" | "secs" | "second" | "seconds" => 1e9,
                    "m" | "min" | "mins" | "minute" | "minutes" => 60e9,
                    "h" | "hr" | "hour" | "hours" => 3_600e9,
                    "d" | "day" | "days" => 86_400e9,
                    _ => return None,
                };
            if tail.is_empty() {
                return whole(nanos).map(Duration::from_nanos);
            }
            (number, rest) = split_number(tail)?;
        }
    })
}

/// Reads `1500`, `250 kB` (powers of 1,000) or `2GiB` (powers of 1,024).
pub fn parse_bytes(text: &str) -> Result<u64, UnitError> {
    checked(text, SIZE, |number, unit| {
        let (scale, unit) = split_prefix(unit);
        let known = matches!(unit.to_lowercase().as_str(), "" | "b" | "byte" | "bytes");
        whole(number * scale).filter(|_| known)
    })
}

/// Reads `0.05` or `5%`, from 0 to 1.
pub fn parse_fraction(text: &str) -> Result<f64, UnitError> {
    checked(text, FRACTION, |number, unit| proportion(number, unit).filter(|&value| value <= 1.0))
}

/// Reads `1.5` or `150%`.
pub fn parse_ratio(text: &str) -> Result<f64, UnitError> {
    checked(text, RATIO, proportion)
}

fn parse_distance(text: &str) -> Result<f64, UnitError> {
    checked(text, DISTANCE, |number, unit| match unit.to_lowercase().as_str() {
        "" | "m" | "metre" | "metres" | "meter" | "meters" => Some(number),
        "km" => Some(number * 1e3),
        _ => None,
    })
}

fn parse_speed(text: &str) -> Result<f64, UnitError> {
    checked(text, SPEED, |number, unit| match unit.to_lowercase().as_str() {
        "" | "m/s" | "mps" => Some(number),
        "km/h" | "kmh" | "kph" => Some(number / 3.6),
        _ => None,
    })
}

const DISTANCE: &str = r#"a distance such as "250 m" or "1.5 km""#;
const SPEED: &str = r#"a speed such as "10 m/s" or "36 km/h""#;
const RATE: &str = r#"a rate such as "50 Mbit/s" or "1.5 MB/s""#;
const DURATION: &str = r#"a duration such as "20 ms" or "1.5 s""#;
const SIZE: &str = r#"a size such as "250 kB" or "1.5 GiB""#;
const FRACTION: &str = r#"a fraction from 0 to 1, such as 0.05 or "5%""#;
const RATIO: &str = r#"a ratio such as 0.25 or "25%""#;

fn checked<T>(
    text: &str,
    expected: &'static str,
    read: impl FnOnce(f64, &str) -> Option<T>,
) -> Result<T, UnitError> {
    split_number(text.trim())
        .and_then(|(number, unit)| read(number, unit))
        .ok_or_else(|| UnitError { text: text.to_owned(), expected })
}

/// Takes no comma, which means a thousand to some and a decimal point to others.
fn split_number(text: &str) -> Option<(f64, &str)> {
    let end = text.find(|c: char| !matches!(c, '0'..='9' | '.' | '_')).unwrap_or(text.len());
    let number: f64 = text[..end].replace('_', "").parse().ok()?;
    number.is_finite().then_some((number, text[end..].trim_start()))
}

fn split_prefix(unit: &str) -> (f64, &str) {
    let first = unit.chars().next().map(|c| c.to_ascii_lowercase());
    let Some(power) = first.and_then(|c| "kmgt".find(c)) else { return (1.0, unit) };
    let (base, rest) = match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024_u64, rest),
        None => (1000, &unit[1..]),
    };
    (base.pow(power as u32 + 1) as f64, rest)
}

fn proportion(number: f64, unit: &str) -> Option<f64> {
    match unit {
        "" => Some(number),
        "%" => Some(number / 100.0),
        _ => None,
    }
}

fn whole(number: f64) -> Option<u64> {
    (number < u64::MAX as f64).then(|| number.round() as u64)
}

/// Hands a string or a bare number to a parser.
struct Quantity<T>(&'static str, fn(&str) -> Result<T, UnitError>);

impl<T> Visitor<'_> for Quantity<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.1(text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::config::text::parse_toml;

    #[test]
    fn the_usual_spellings_agree() {
        for text in ["50 Mbit/s", "50mbps", "50M", "50mbit", " 50_000 kb/s", "6.25 MB/s", ".05G"] {
            assert_eq!(parse_rate(text), Ok(Rate::from_mbit(50.0)), "{text}");
        }
        for text in ["90s", "1.5 min", "1m30s", "1 min 30 s", "90000 MS", "90000000µs"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["2048000", "2048 kB", "2.048mb", "2000KiB", "2048k", "2048000 bytes"] {
            assert_eq!(parse_bytes(text), Ok(2_048_000), "{text}");
        }
        for text in ["0.05", "5%", "5 %"] {
            assert_eq!(parse_fraction(text), Ok(0.05), "{text}");
        }
        assert_eq!(parse_ratio("150%"), Ok(1.5));
    }

    #[test]
    fn what_is_ambiguous_or_out_of_range_is_refused() {
        for text in ["50", "1,5 Mbit/s", "-1M", "5 MB", "5 MBPS", "fast", ""] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
        for text in ["20", "1,5 s", "-1s", "1m30", "999999999 days", "nan s"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        for text in ["5 Gbit", "1,000", "99999999 TB"] {
            assert!(parse_bytes(text).is_err(), "{text}");
        }
        for text in ["5", "101%", "-0.1"] {
            assert!(parse_fraction(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_deserializer_fills_plain_and_optional_fields() {
        #[derive(Debug, PartialEq, serde::Deserialize)]
        struct Link {
            #[serde(deserialize_with = "fraction")]
            loss: f64,
            #[serde(default, deserialize_with = "rate")]
            rate: Option<Rate>,
            #[serde(default, deserialize_with = "bytes")]
            queue: Option<u64>,
        }
        let link: Link = parse_toml("a", "loss = 0.5\nqueue = 9000").unwrap();
        assert_eq!(link, Link { loss: 0.5, rate: None, queue: Some(9000) });
        let error = parse_toml::<Link>("a", "loss = 0\nrate = 50").unwrap_err();
        assert_eq!(error.to_string(), format!("a, line 2: \"50\" is not {RATE}"));
    }

    proptest! {
        #[test]
        fn a_printed_duration_reads_back(nanos in 0..1_000_000_000_000_u64) {
            let span = Duration::from_nanos(nanos);
            prop_assert_eq!(parse_duration(&format!("{span:?}")), Ok(span));
        }

        #[test]
        fn any_text_is_refused_or_in_range(text in "[0-9._]{0,6}[ kMiBbs/%µ²0-9]{0,5}\\PC?") {
            prop_assert!((0.0..f64::INFINITY).contains(&parse_rate(&text).unwrap_or_default().mbit()));
            prop_assert!((0.0..=1.0).contains(&parse_fraction(&text).unwrap_or_default()));
            let _ = (parse_duration(&text), parse_bytes(&text));
        }
    }
}

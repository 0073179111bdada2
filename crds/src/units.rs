//! Sizes and durations as people write them. Both keep their spelling, so an object reads back as it was applied.

use regex::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::{borrow::Cow, fmt, str::FromStr, sync::LazyLock, time::Duration};

/// Kubernetes' notation, without what would only be a mistake here. `m`, `u` and `n` need seven digits: kubectl prints
/// 1.2Gi as `1288490188800m`, but whoever writes `512m` does not mean half a byte.
const QUANTITY_PATTERN: &str =
    r"^\+?(([0-9]{1,19}(\.[0-9]{0,18})?|\.[0-9]{1,18})([kMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?|[0-9]{7,27}[mun])$";
/// Go's notation, without the negative.
pub(crate) const SPAN_PATTERN: &str = r"^\+?(0|(([0-9]{1,18}(\.[0-9]{0,18})?|\.[0-9]{1,18})([nuµμm]?s|m|h))+)$";

/// What the API server refuses by a pattern is refused here by the same one.
static QUANTITY: LazyLock<Regex> = LazyLock::new(|| Regex::new(QUANTITY_PATTERN).expect("it is a constant"));
static SPAN: LazyLock<Regex> = LazyLock::new(|| Regex::new(SPAN_PATTERN).expect("it is a constant"));

/// Text that is not a size or not a duration.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UnitError {
    #[error("{0} is not a size; write a number of bytes with an optional suffix, such as 512Mi or 10G")]
    Quantity(String),
    #[error("{0} is not a duration; write a number and one of ms, s, m and h, such as 500ms or 1m30s")]
    Span(String),
}

/// A number of bytes in Kubernetes' notation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Quantity {
    written: Value,
    bytes: u64,
}

impl Quantity {
    pub(crate) fn gibibytes(count: u64) -> Self {
        Self { written: format!("{count}Gi").into(), bytes: count << 30 }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The bytes, rounded up to whole blocks.
    pub fn block_bytes(&self) -> u64 {
        self.bytes.next_multiple_of(gemel_control::BLOCK_BYTES)
    }
}

fn is_numeral(letter: char) -> bool {
    letter.is_ascii_digit() || letter == '.'
}

/// Takes a decimal number off the front of `text`. Returns its digits, the power of ten that they count, and the rest.
fn split_number(text: &str) -> Option<(u128, i32, &str)> {
    let (number, rest) = text.split_at(text.find(|letter| !is_numeral(letter)).unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let fraction = fraction.trim_end_matches('0');
    Some((format!("0{whole}{fraction}").parse().ok()?, -(fraction.len() as i32), rest))
}

/// `digits` times ten to the `power`, rounded up.
fn shift(digits: u128, power: i32) -> Option<u128> {
    let factor = 10u128.saturating_pow(power.unsigned_abs());
    if power < 0 { Some(digits.div_ceil(factor)) } else { digits.checked_mul(factor) }
}

/// Like Kubernetes, stays within a signed 64-bit integer.
fn narrow(amount: u128) -> Option<u64> {
    i64::try_from(amount).ok().map(i64::unsigned_abs)
}

fn parse_bytes(text: &str) -> Option<u64> {
    let (digits, power, suffix) = split_number(QUANTITY.find(text)?.as_str().trim_start_matches('+'))?;
    let place = |suffixes: &[&str]| suffixes.iter().position(|known| *known == suffix);
    let decimal = place(&["n", "u", "m", "", "k", "M", "G", "T", "P", "E"]);
    narrow(match (decimal, place(&["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"])) {
        (Some(place), _) => shift(digits, power + 3 * (place as i32 - 3)),
        (_, Some(place)) => shift(digits.checked_mul(1024 << (10 * place))?, power),
        _ => shift(digits, power + suffix[1..].parse::<i32>().ok()?),
    }?)
}

impl TryFrom<Value> for Quantity {
    type Error = UnitError;

    fn try_from(written: Value) -> Result<Self, UnitError> {
        let bytes = match &written {
            Value::String(text) => parse_bytes(text),
            other => other.as_i64().and_then(|bytes| bytes.try_into().ok()),
        };
        let bytes = bytes.ok_or_else(|| UnitError::Quantity(written.to_string()))?;
        Ok(Self { written, bytes })
    }
}

impl From<Quantity> for Value {
    fn from(quantity: Quantity) -> Value {
        quantity.written
    }
}

impl FromStr for Quantity {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        Value::from(text).try_into()
    }
}

impl fmt::Display for Quantity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.written {
            Value::String(text) => text.fmt(f),
            _ => self.bytes.fmt(f),
        }
    }
}

impl JsonSchema for Quantity {
    fn schema_name() -> Cow<'static, str> {
        "Quantity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "x-kubernetes-int-or-string": true, "pattern": QUANTITY_PATTERN })
    }
}

/// A length of time in Go's notation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span {
    written: String,
    duration: Duration,
}

impl Span {
    pub(crate) fn seconds(count: u64) -> Self {
        Self { written: format!("{count}s"), duration: Duration::from_secs(count) }
    }

    /// Rounded up.
    pub fn millis(&self) -> u64 {
        self.duration.as_nanos().div_ceil(1_000_000) as u64
    }

    pub fn duration(&self) -> Duration {
        self.duration
    }
}

fn parse_duration(text: &str) -> Option<Duration> {
    let (mut text, mut nanos) = (SPAN.find(text)?.as_str().trim_start_matches('+'), 0u128);
    while !text.is_empty() {
        let (digits, power, rest) = split_number(text)?;
        let (unit, rest) = rest.split_at(rest.find(is_numeral).unwrap_or(rest.len()));
        let (factor, unit_power) = match unit {
            "h" => (3600, 9),
            "m" => (60, 9),
            "s" => (1, 9),
            "ms" => (1, 6),
            "ns" => (1, 0),
            // Microseconds in their three spellings, or the lone zero.
            _ => (1, 3),
        };
        nanos = nanos.checked_add(shift(digits.checked_mul(factor)?, power + unit_power)?)?;
        text = rest;
    }
    narrow(nanos.div_ceil(1_000_000)).map(|_| Duration::from_nanos_u128(nanos))
}

impl TryFrom<String> for Span {
    type Error = UnitError;

    fn try_from(written: String) -> Result<Self, UnitError> {
        let duration = parse_duration(&written).ok_or_else(|| UnitError::Span(format!("{written:?}")))?;
        Ok(Self { written, duration })
    }
}

impl From<Span> for String {
    fn from(span: Span) -> String {
        span.written
    }
}

impl FromStr for Span {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.written.fmt(f)
    }
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Span".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "maxLength": 32, "pattern": SPAN_PATTERN })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_follow_kubernetes_notation() {
        for (text, bytes) in [("0", 0), ("4096", 4096), ("1k", 1000), ("1.5Gi", 3 << 29), ("2T", 2_000_000_000_000)] {
            assert_eq!(text.parse::<Quantity>().unwrap().bytes(), bytes, "{text}");
        }
        for text in ["+1500M", "1.5e9", "15E+8", "01.50G", "1500000.k", ".0015T", "1500000000000m", "1499999999.5"] {
            assert_eq!(text.parse::<Quantity>().unwrap().bytes(), 1_500_000_000, "{text}");
        }
        for (text, bytes) in [("1E", 10u64.pow(18)), ("1Ei", 1 << 60), ("0e99", 0), ("1288490188800m", 1_288_490_189)] {
            assert_eq!(text.parse::<Quantity>().unwrap().bytes(), bytes, "{text}");
        }
        assert_eq!("1G".parse::<Quantity>().unwrap().block_bytes(), 1_000_001_536);
        for text in ["", "Gi", "-1Gi", "1GB", "1 Gi", ".Gi", "1e99", "1.2.3", "512m", "99999999Pi", "１Gi"] {
            assert!(text.parse::<Quantity>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_add_up_their_parts() {
        for (text, millis) in [("0", 0), ("40ms", 40), ("1.5s", 1500), ("1h2m3s4ms", 3_723_004)] {
            assert_eq!(text.parse::<Span>().unwrap().millis(), millis, "{text}");
        }
        for text in ["+.5s", "500.ms", "0h0m0.5s", "500000us", "500000µs", "500000μs", "499ms1000000ns", "499.1ms"] {
            assert_eq!(text.parse::<Span>().unwrap().millis(), 500, "{text}");
        }
        for text in ["", "5", "s", "-1s", "1d", "1s2", "999999999999999999h"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}

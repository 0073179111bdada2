//! Sizes and durations as people write them. Both keep their spelling, so an object reads back as it was applied.

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::{borrow::Cow, fmt, str::FromStr, time::Duration};

/// Text that is not a size or not a duration.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UnitError {
    #[error("{0} is not a size; write a number of bytes with an optional suffix, such as 512Mi or 10G")]
    Quantity(String),
    #[error("{0:?} is not a duration; write a number and one of ms, s, m and h, such as 500ms or 1m30s")]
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

/// Splits the decimal number off the front of `text`.
fn split_number(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()))
}

/// `number` times `unit`, rounded up.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    if whole.len() > 18 || fraction.len() > 9 {
        return None;
    }
    let (unit, denominator) = (u128::from(unit), 10u128.pow(fraction.len() as u32));
    let scaled = whole.parse::<u128>().ok()? * unit + (fraction.parse::<u128>().ok()? * unit).div_ceil(denominator);
    // Like Kubernetes, stay within a signed 64-bit integer.
    i64::try_from(scaled).ok().map(i64::unsigned_abs)
}

fn parse_bytes(text: &str) -> Option<u64> {
    let (number, suffix) = split_number(text);
    let power = |suffixes: [&str; 6]| suffixes.iter().position(|known| *known == suffix).map(|power| power as u32);
    let decimal = power(["", "k", "M", "G", "T", "P"]).map(|power| 1000u64.pow(power));
    let binary = power(["", "Ki", "Mi", "Gi", "Ti", "Pi"]).map(|power| 1024u64.pow(power));
    scale(number, decimal.or(binary)?)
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
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "pattern": r"^[0-9]{1,18}(\.[0-9]{1,9})?([kMGTP]|[KMGTP]i)?$",
        })
    }
}

/// A length of time in Go's notation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span {
    written: String,
    millis: u64,
}

impl Span {
    pub(crate) fn seconds(count: u64) -> Self {
        Self { written: format!("{count}s"), millis: count * 1000 }
    }

    pub fn millis(&self) -> u64 {
        self.millis
    }

    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.millis)
    }
}

fn parse_millis(mut text: &str) -> Option<u64> {
    let mut millis = 0u64;
    loop {
        let (number, rest) = split_number(text);
        let units = [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000)];
        let (rest, unit) = units.iter().find_map(|(name, unit)| Some((rest.strip_prefix(name)?, *unit)))?;
        millis = millis.checked_add(scale(number, unit)?)?;
        if rest.is_empty() {
            return Some(millis);
        }
        text = rest;
    }
}

impl TryFrom<String> for Span {
    type Error = UnitError;

    fn try_from(written: String) -> Result<Self, UnitError> {
        match parse_millis(&written).or((written == "0").then_some(0)) {
            Some(millis) => Ok(Self { written, millis }),
            None => Err(UnitError::Span(written)),
        }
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
        json_schema!({ "type": "string", "maxLength": 32, "pattern": r"^([0-9]{1,18}(\.[0-9]{1,9})?(ms|s|m|h))+$" })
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
        assert_eq!("1G".parse::<Quantity>().unwrap().block_bytes(), 1_000_001_536);
        for text in ["", "Gi", "-1Gi", "1GB", "1 Gi", "1.Gi", ".5Gi", "1.2.3", "1m", "99999999Pi", "１Gi"] {
            assert!(text.parse::<Quantity>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_add_up_their_parts() {
        for (text, millis) in [("0", 0), ("40ms", 40), ("1.5s", 1500), ("1h2m3s4ms", 3_723_004)] {
            assert_eq!(text.parse::<Span>().unwrap().millis(), millis, "{text}");
        }
        for text in ["", "5", "s", "-1s", "1d", "1s2", "999999999999999999h"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}

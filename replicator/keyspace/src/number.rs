//! Numbers, read and written as Redis does.

use crate::reply::{Error, Outcome};
use rustc_apfloat::{Float, Round, Status, ieee::X87DoubleExtended};
use std::ops::Range;

/// Redis takes no longer text for a float.
const MAX_FLOAT_BYTES: usize = 5 * 1024;
const NOT_A_FLOAT: &str = "ERR value is not a valid float";

/// Only the shortest spelling counts: no plus sign, no leading zeros, no `-0`.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

pub(crate) fn integer(text: &[u8]) -> Outcome<i64> {
    parse_integer(text).ok_or(Error::fixed("ERR value is not an integer or out of range"))
}

/// An integer of at least `least`, with one message for every way to get it wrong.
pub(crate) fn at_least(text: &[u8], least: i64, message: &'static str) -> Outcome<usize> {
    parse_integer(text).filter(|&number| number >= least).map(|number| number as usize).ok_or(message.into())
}

pub(crate) fn count(text: &[u8]) -> Outcome<usize> {
    at_least(text, 0, "ERR value is out of range, must be positive")
}

/// An integer whose sign can be changed.
pub(crate) fn signed_count(text: &[u8]) -> Outcome<i64> {
    match integer(text)? {
        i64::MIN => Err(format!("ERR value is out of range, value must between {} and {}", -i64::MAX, i64::MAX).into()),
        number => Ok(number),
    }
}

pub(crate) fn add(left: i64, right: i64) -> Outcome<i64> {
    left.checked_add(right).ok_or("ERR increment or decrement would overflow".into())
}

/// The indexes from `start` to `stop`, both included, where a negative one counts from the end.
pub(crate) fn span(start: i64, stop: i64, length: usize) -> Range<usize> {
    let length = length as i64;
    let start = if start < 0 { (start + length).max(0) } else { start };
    let stop = if stop < 0 { stop + length } else { stop.min(length - 1) };
    if start > stop { 0..0 } else { start as usize..stop as usize + 1 }
}

/// What C's `strtod` makes of the whole text, unless that is NaN. It may have overflowed.
pub(crate) fn parse_any_double(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_FLOAT_BYTES)?;
    text.parse().ok().or_else(|| hexadecimal(text)).filter(|number: &f64| !number.is_nan())
}

fn hexadecimal(text: &str) -> Option<f64> {
    let (sign, rest) =
        text.strip_prefix('-').map_or((1.0, text.strip_prefix('+').unwrap_or(text)), |rest| (-1.0, rest));
    let digits = rest.strip_prefix("0x").or(rest.strip_prefix("0X")).filter(|digits| !digits.starts_with('+'))?;
    Some(sign * u64::from_str_radix(digits, 16).ok()? as f64)
}

fn spells_infinity(text: &[u8]) -> bool {
    text.iter().any(|byte| byte.eq_ignore_ascii_case(&b'i'))
}

/// Refuses what is too large or too small for a double.
pub(crate) fn parse_double(text: &[u8]) -> Option<f64> {
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let number = parse_any_double(text)?;
    let overflowed = number.is_infinite() && !spells_infinity(text);
    let vanished = number == 0.0 && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!overflowed && !vanished).then_some(number)
}

pub(crate) fn double(text: &[u8]) -> Outcome<f64> {
    parse_double(text).ok_or(NOT_A_FLOAT.into())
}

pub(crate) fn format_double(number: f64) -> String {
    format_general(number, 17)
}

/// As C's `%.{digits}g`, for 14 digits or more.
pub(crate) fn format_general(number: f64, digits: usize) -> String {
    if number.is_nan() {
        return "nan".into();
    }
    if number.fract() == 0.0 && number != 0.0 && number.abs() < 1e14 {
        return (number as i64).to_string();
    }
    if number.is_infinite() || number == 0.0 {
        return number.to_string();
    }
    let scientific = format!("{number:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is an integer");
    if (-4..digits as i32).contains(&exponent) {
        trim_fraction(&format!("{number:.*}", (digits as i32 - 1 - exponent) as usize)).into()
    } else {
        format!("{}e{exponent:+03}", trim_fraction(mantissa))
    }
}

fn trim_fraction(text: &str) -> &str {
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
}

/// The `long double` of x86, in which Redis increments by floats. In software, so that both sites agree on any CPU.
#[derive(Clone, Copy)]
pub(crate) struct Extended(X87DoubleExtended);

impl Extended {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// About the work of reading this number and adding it. Many digits, or an exponent, take long arithmetic.
    pub fn units(text: &[u8]) -> usize {
        if text.len() > 40 || text.iter().any(|byte| byte.eq_ignore_ascii_case(&b'e')) { 30_000 } else { 200 }
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let rough = parse_any_double(text)?;
        if spells_infinity(text) {
            return Some(Self(X87DoubleExtended::INFINITY));
        }
        let text = str::from_utf8(text).ok()?;
        let parsed = if text.contains(['x', 'X']) {
            X87DoubleExtended::from_i128(rough as i128)
        } else {
            X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?
        };
        let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    pub fn argument(text: &[u8]) -> Outcome<Self> {
        Self::parse(text).ok_or(NOT_A_FLOAT.into())
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum as text, rounded to 17 decimals and without trailing zeros.
    pub fn plus(self, other: Self) -> Outcome<String> {
        const SCALE: u128 = 10u128.pow(17);
        let sum = (self.0 + other.0).value;
        if !sum.is_finite() {
            return Err("ERR increment would produce NaN or Infinity".into());
        }
        let bits = sum.to_bits();
        let (mantissa, exponent) = (bits as u64, (bits >> 64 & 0x7fff) as i32 - 16383 - 63);
        let digits = match exponent.unsigned_abs() {
            shift if exponent >= 0 => shifted_decimal(mantissa, shift),
            128.. => "0".into(),
            shift => {
                let exact = u128::from(mantissa) * SCALE;
                let (floor, rest, half) = (exact >> shift, exact & ((1 << shift) - 1), 1 << (shift - 1));
                let rounded = floor + u128::from(rest > half || (rest == half && floor % 2 == 1));
                trim_fraction(&format!("{}.{:017}", rounded / SCALE, rounded % SCALE)).into()
            }
        };
        Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// `mantissa << shift` in decimal.
fn shifted_decimal(mantissa: u64, mut shift: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let mut limbs = vec![u128::from(mantissa) % BASE, u128::from(mantissa) / BASE];
    while shift > 0 {
        let (step, mut carry) = (shift.min(60), 0);
        for limb in &mut limbs {
            let wide = (*limb << step) + carry;
            (*limb, carry) = (wide % BASE, wide / BASE);
        }
        limbs.extend((carry > 0).then_some(carry));
        shift -= step;
    }
    limbs.iter().rev().map(|limb| format!("{limb:019}")).collect::<String>().trim_start_matches('0').into()
}

//! The kinds of rule that a field can have, each able to check a value and to state itself in CEL.

use crate::{Quantity, Span};
use gemel_control::{is_label, is_subdomain};
use serde_json::{Value, json};

/// A spec that breaks a rule. The message names the field.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

/// A rule that is written out in CEL, and checked in Rust by the caller.
pub(crate) struct Rule {
    pub cel: &'static str,
    pub message: &'static str,
}

impl Rule {
    pub fn cel(&self) -> Value {
        json!({ "rule": self.cel, "message": self.message })
    }

    pub fn check(&self, holds: bool) -> Result<(), Invalid> {
        if holds { Ok(()) } else { Err(Invalid(self.message.into())) }
    }
}

pub(crate) const fn immutable(message: &'static str) -> Rule {
    Rule { cel: "self == oldSelf", message }
}

/// Inclusive bounds on a field, written as a user would write its value.
pub(crate) struct Bounds {
    pub field: &'static str,
    pub min: &'static str,
    pub max: &'static str,
}

impl Bounds {
    fn message(&self) -> String {
        format!("{} must be between {} and {}", self.field, self.min, self.max)
    }

    fn bytes(&self) -> [u64; 2] {
        [self.min, self.max].map(|bound| bound.parse::<Quantity>().expect("bounds are constants").bytes())
    }

    fn check<T: PartialOrd>(&self, value: T, [min, max]: [T; 2]) -> Result<(), Invalid> {
        if (min..=max).contains(&value) { Ok(()) } else { Err(Invalid(self.message())) }
    }

    pub fn size_cel(&self) -> Value {
        let (Self { min, max, .. }, [min_bytes, max_bytes]) = (self, self.bytes());
        let rule = format!(
            "type(self) == int ? self >= {min_bytes} && self <= {max_bytes} : \
             quantity(self).compareTo(quantity('{min}')) >= 0 && quantity(self).compareTo(quantity('{max}')) <= 0"
        );
        json!({ "rule": rule, "message": self.message() })
    }

    pub fn check_size(&self, size: &Quantity) -> Result<(), Invalid> {
        self.check(size.bytes(), self.bytes())
    }

    pub fn span_cel(&self) -> Value {
        let rule = format!("duration(self) >= duration('{}') && duration(self) <= duration('{}')", self.min, self.max);
        json!({ "rule": rule, "message": self.message() })
    }

    pub fn check_span(&self, span: &Span) -> Result<(), Invalid> {
        let duration = |bound: &str| bound.parse::<Span>().expect("bounds are constants").duration();
        self.check(span.duration(), [self.min, self.max].map(duration))
    }
}

pub(crate) const LABEL_PATTERN: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";

pub(crate) fn check_label(field: &str, name: &str) -> Result<(), Invalid> {
    if is_label(name) {
        return Ok(());
    }
    Err(Invalid(format!(
        "{field} is {name:?}, but must be 1 to 63 lowercase letters, digits and '-', with no '-' at either end"
    )))
}

pub(crate) const SUBDOMAIN_PATTERN: &str = r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";

/// Checks the name of an object of another `kind`.
pub(crate) fn check_subdomain(field: &str, name: &str, kind: &str) -> Result<(), Invalid> {
    if is_subdomain(name) {
        Ok(())
    } else {
        Err(Invalid(format!("{field} is {name:?}, which is not the name of a {kind}")))
    }
}

//! Exit codes. clap gives 2 for a command line that it cannot parse.

use gemel_operator::local;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Failed = 1,
    /// `doctor` or `status --check` found something wrong.
    Unhealthy = 3,
    /// The request was refused, backed out or declined, and all is as it was.
    Refused = 4,
    /// The wait has ended, and the request stands.
    TimedOut = 5,
    Missing = 6,
    /// The API server or the supervisor does not answer, or Gemel is not installed.
    Unreachable = 7,
    Differs = 8,
}

/// An error, or the context of one, that has an exit code of its own.
#[derive(Debug)]
pub struct Failure(Exit, String);

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.1)
    }
}

impl Exit {
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure(self, message.into())
    }

    /// Scripts may compare the code of a failure with 1, so the causes that always gave 1 differ only if `detailed`.
    pub fn of(error: &anyhow::Error, detailed: bool) -> Self {
        let exit = match (error.downcast_ref(), error.downcast_ref()) {
            (Some(Failure(exit, _)), _) => *exit,
            (None, Some(local::Error::NotRunning(_))) => Self::Unreachable,
            (None, _) => Self::Failed,
        };
        if detailed || exit == Self::Unhealthy { exit } else { Self::Failed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use anyhow::anyhow;

    #[test]
    fn a_cause_shows_through_context_and_only_when_asked_for() {
        let error = anyhow!(Exit::Unreachable.because("no answer")).context("the outcome is not known");
        assert_eq!((Exit::of(&error, true), Exit::of(&error, false)), (Exit::Unreachable, Exit::Failed));
        assert_eq!(Exit::of(&anyhow!(Exit::Unhealthy.because("a check failed")), false), Exit::Unhealthy);
        assert_eq!(Exit::of(&anyhow!("anything else"), true), Exit::Failed);
    }
}

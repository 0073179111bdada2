//! Asking before a step that destroys something.

use crate::exit::Exit;
use crate::output::plain;
use anyhow::{Result, ensure};
use std::io::{self, IsTerminal, Write};

#[derive(Clone, Copy, PartialEq)]
pub enum Consent {
    /// By `--yes`.
    Given,
    Ask,
    /// Standard input is no terminal, so there is nobody to ask, and the command line is the answer.
    Implied,
}

impl Consent {
    pub fn new(yes: bool) -> Self {
        match (yes, io::stdin().is_terminal()) {
            (true, _) => Self::Given,
            (false, true) => Self::Ask,
            (false, false) => Self::Implied,
        }
    }

    /// Says what a step costs, and fails if the user declines it. Nothing is asked about a step that costs nothing.
    pub fn obtain(self, costs: &[String]) -> Result<()> {
        let warnings: String = costs.iter().map(|cost| format!("warning: {}\n", plain(cost))).collect();
        let _ = io::stderr().write_all(warnings.as_bytes());
        if self != Self::Ask || costs.is_empty() {
            return Ok(());
        }
        const QUESTION: &str = "Go on? [y/N] ";
        // A question in a log file would look like a hang. A terminal is usually open both ways.
        if io::stderr().is_terminal() || rustix::io::write(io::stdin(), (warnings + QUESTION).as_bytes()).is_err() {
            io::stderr().write_all(QUESTION.as_bytes())?;
        }
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        let agreed = ["y", "yes"].contains(&answer.trim().to_lowercase().as_str());
        ensure!(agreed, Exit::Refused.because("nothing was changed"));
        Ok(())
    }
}

//! `gemel completions`.

use crate::args::Arguments;
use clap::{Command, CommandFactory};
use clap_complete::Shell;

pub fn print(shell: Shell) -> anyhow::Result<()> {
    // The generators would offer the hidden roles too.
    let all = Arguments::command();
    let shown = all.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let mut command = Command::new("gemel").args(all.get_arguments().cloned()).subcommands(shown);
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "gemel", &mut script);
    crate::output::print(String::from_utf8(script)?.trim_end())
}

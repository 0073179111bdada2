//! What kubectl runs for `kubectl gemel`. It only becomes `gemel`, so it links none of Gemel and stays small.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    // The one that was installed along with this goes before any other on the PATH.
    let beside = std::env::current_exe().map(|own| own.with_file_name("gemel")).ok().filter(|path| path.is_file());
    let program = beside.unwrap_or_else(|| "gemel".into());
    let error = Command::new(&program).arg0("kubectl gemel").args(std::env::args_os().skip(1)).exec();
    eprintln!("error: cannot run {program:?}, which belongs beside kubectl-gemel or on the PATH: {error}");
    ExitCode::FAILURE
}

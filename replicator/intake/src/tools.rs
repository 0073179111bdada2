//! Running the programs of e2fsprogs and util-linux.

use crate::Error;
use std::path::Path;
use std::process::{Command, Output};

/// What blkid finds.
pub struct Signature {
    pub kind: String,
    pub uuid: Option<String>,
}

/// Runs a program on `image`, and fails unless it does so with one of the `expected` statuses.
pub fn run(program: &'static str, arguments: &[&str], image: &Path, expected: &[i32]) -> Result<Output, Error> {
    let output = Command::new(program).args(arguments).arg(image).env("LC_ALL", "C").output();
    let output = output.map_err(|cause| Error::Tool { program, output: cause.to_string() })?;
    if output.status.code().is_some_and(|code| expected.contains(&code)) {
        return Ok(output);
    }
    let said = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    let lines: Vec<_> = said.iter().flat_map(|text| text.lines()).filter(|line| !line.is_empty()).collect();
    let last = lines[lines.len().saturating_sub(4)..].join("; ");
    Err(Error::Tool { program, output: format!("{last} ({})", output.status) })
}

pub fn signature(image: &Path) -> Result<Option<Signature>, Error> {
    const NOTHING_FOUND: i32 = 2;
    let output = run("blkid", &["--probe", "--output", "export"], image, &[0, NOTHING_FOUND])?;
    let text = String::from_utf8_lossy(&output.stdout);
    let value = |key| text.lines().find_map(|line| line.strip_prefix(key)).map(String::from);
    let kind = value("TYPE=").or_else(|| Some(format!("a {} partition table", value("PTTYPE=")?)));
    Ok(kind.map(|kind| Signature { kind, uuid: value("UUID=") }))
}

//! Reading the files that `-f` names.

use anyhow::{Context, Result, bail, ensure};
use gemel_crds::Object;
use std::path::{Path, PathBuf};
use std::{fs, io::Read};

const MAX_BYTES: u64 = 16 << 20;

/// The objects in `paths`, all valid. As with kubectl, a folder stands for its manifests and `-` for standard input.
pub fn read(paths: &[PathBuf]) -> Result<Vec<Object>> {
    let mut objects = Vec::new();
    for path in paths {
        let before = objects.len();
        for file in files(path).with_context(|| path.display().to_string())? {
            objects.extend(parse(&file).with_context(|| file.display().to_string())?);
        }
        ensure!(objects.len() > before, "{} holds no objects", path.display());
    }
    Ok(objects)
}

fn files(path: &Path) -> Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.into()]);
    }
    let mut files = fs::read_dir(path)?.map(|file| Ok(file?.path())).collect::<Result<Vec<_>>>()?;
    files
        .retain(|file| file.extension().is_some_and(|ending| ["yaml", "yml", "json"].iter().any(|own| ending == *own)));
    files.sort();
    Ok(files)
}

fn parse(file: &Path) -> Result<Vec<Object>> {
    let source: Box<dyn Read> = if file == "-" { Box::new(std::io::stdin()) } else { Box::new(fs::File::open(file)?) };
    let mut bytes = Vec::new();
    source.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "a manifest can have at most {} MiB", MAX_BYTES >> 20);
    Ok(Object::parse_all(&decode(&bytes)?)?)
}

/// UTF-8, or UTF-16 as Windows saves it. YAML begins with an ASCII character, which shows the order of the bytes.
fn decode(bytes: &[u8]) -> Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>());
        text.ok().filter(|_| rest.is_empty()).context("the file is damaged UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            bail!("the file is UTF-32 or not text; save it as UTF-8")
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => match str::from_utf8(bytes) {
            Ok(text) => text.into(),
            Err(error) => {
                let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
                bail!("line {line} is not UTF-8; save the file as UTF-8")
            }
        },
    };
    // Files that were joined have a mark at the start of each.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}

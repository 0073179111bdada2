//! The text of a file, in whichever encoding it was saved.

use super::ManifestError;

/// UTF-8, or UTF-16 as Windows saves it. YAML begins with an ASCII character, which shows the order of the bytes.
pub fn decode(bytes: &[u8], warnings: &mut Vec<String>) -> Result<String, ManifestError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>());
        text.ok().filter(|_| rest.is_empty()).ok_or(ManifestError::Encoding("damaged UTF-16"))
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(ManifestError::Encoding("UTF-32 or not text"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => {
            // kubectl goes on too, so a comment in an old Windows code page stops nothing.
            if let Err(error) = str::from_utf8(bytes) {
                let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
                warnings.push(format!("line {line} is not UTF-8, so some letters are lost; save the file as UTF-8"));
            }
            String::from_utf8_lossy(bytes).into()
        }
    };
    // Files that were joined have a mark at the start of each.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n"))
}

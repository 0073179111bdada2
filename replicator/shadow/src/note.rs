//! What a shadow remembers across restarts: the sealed file `shadow` in its journal's folder.

use gemel_control::shadow::{Orders, Split};
use gemel_store::Error;
use serde::{Deserialize, Serialize};
use std::path::Path;

const FILE: &str = "shadow";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Note {
    /// The last that were acted on.
    pub orders: Option<Orders>,
    /// What the volume was last copied from, as `GROUP/PAIR`.
    pub of: String,
    pub was_whole: bool,
    /// Stored after the volume's last write from the source, and cleared before the next.
    pub split: Option<Split>,
    pub restored: Option<String>,
}

impl Note {
    pub fn load(folder: &Path) -> Result<Self, Error> {
        Ok(gemel_store::load_json(folder, FILE)?.unwrap_or_default())
    }

    pub fn save(&self, folder: &Path) -> Result<(), Error> {
        gemel_store::save_json(folder, FILE, self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use gemel_control::shadow::{State, Task, Together};

    fn full() -> Note {
        let orders = Orders {
            uid: "5d1c".into(),
            generation: 3,
            revision: 9,
            size_bytes: 1 << 30,
            state: State::Split,
            together: Some(Together { name: "drill".into(), count: 2 }),
            commit: Some("00000000000000ab".into()),
            was_split: true,
            restore: Some(Task { id: "second".into(), serial: "00000000000000ab".into(), begun: true }),
            copy_bytes_per_second: Some(1 << 20),
            fence: Some(gemel_control::Generation(7)),
        };
        let split = Split { serial: "00000000000000ab".into(), number: 41, time_micros: 1 << 50, committed: true };
        let (of, restored) = ("bank/data".into(), Some("first".into()));
        Note { orders: Some(orders), of, was_whole: true, split: Some(split), restored }
    }

    #[test]
    fn a_note_of_format_1_opens_whole() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(FILE), include_bytes!("../tests/fixtures/format-1/shadow")).unwrap();
        assert_eq!(Note::load(folder.path()).unwrap(), full());
    }

    #[test]
    fn a_damaged_note_is_not_taken_for_none() {
        let folder = tempfile::tempdir().unwrap();
        full().save(folder.path()).unwrap();
        assert_eq!(Note::load(folder.path()).unwrap(), full());
        let mut bytes = std::fs::read(folder.path().join(FILE)).unwrap();
        bytes[40] ^= 1;
        std::fs::write(folder.path().join(FILE), bytes).unwrap();
        assert!(matches!(Note::load(folder.path()), Err(Error::Damaged(_))));
    }
}

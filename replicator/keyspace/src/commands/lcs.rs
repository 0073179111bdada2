//! The longest common subsequence of two strings.

use super::Word;
use crate::{
    number::integer,
    reply::{Error, Outcome, Reply},
    run::Run,
    spec::{Access::Read, Keys::Leading, Spec},
};
use bytes::Bytes;

pub(super) const SPECS: &[Spec] = &[Spec::new("lcs", -3, Read, Leading(2), lcs)];

/// The positions in both texts of each byte of the subsequence, the last first.
fn common(left: &[u8], right: &[u8]) -> Vec<(usize, usize)> {
    let width = right.len() + 1;
    let mut lengths = vec![0u16; (left.len() + 1) * width];
    for (row, column) in (0..left.len()).flat_map(|row| (0..right.len()).map(move |column| (row, column))) {
        let corner = row * width + column;
        lengths[corner + width + 1] = if left[row] == right[column] {
            lengths[corner] + 1
        } else {
            lengths[corner + 1].max(lengths[corner + width])
        };
    }
    let (mut row, mut column, mut positions) = (left.len(), right.len(), Vec::new());
    while row > 0 && column > 0 {
        if left[row - 1] == right[column - 1] {
            (row, column) = (row - 1, column - 1);
            positions.push((row, column));
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    positions
}

fn lcs(run: &mut Run, args: &[Bytes]) -> Outcome {
    let text = |key| run.text(key).map_err(|_| "ERR The specified keys must contain string values");
    let [left, right] = [text(&args[1])?, text(&args[2])?].map(|text| text.map_or(&[][..], |text| text));
    let (mut only_length, mut indexes, mut match_lengths, mut shortest) = (false, false, false, 0);
    let mut options = args[3..].iter();
    while let Some(word) = options.next() {
        match word {
            _ if word.is("len") => only_length = true,
            _ if word.is("idx") => indexes = true,
            _ if word.is("withmatchlen") => match_lengths = true,
            _ => shortest = integer(options.next().filter(|_| word.is("minmatchlen")).ok_or_else(Error::syntax)?)?,
        }
    }
    if only_length && indexes {
        return Err("ERR If you want both the length and indexes, please just use IDX.".into());
    }
    // This also keeps the shorter text, and so every length, within 16 bits.
    run.budget.spend((left.len() + 1) * (right.len() + 1))?;
    let positions = common(left, right);
    if only_length {
        return Ok(positions.len().into());
    }
    if !indexes {
        return Ok(Reply::bulk(positions.iter().rev().map(|(at, _)| left[*at]).collect::<Vec<_>>()));
    }
    let stretches = positions.chunk_by(|later, earlier| *later == (earlier.0 + 1, earlier.1 + 1));
    let matches = stretches.filter(|stretch| stretch.len() as i64 >= shortest).map(|stretch| {
        let (last, first) = (stretch[0], stretch[stretch.len() - 1]);
        let spans = [Reply::array([first.0, last.0]), Reply::array([first.1, last.1])];
        Reply::array(spans.into_iter().chain(match_lengths.then(|| stretch.len().into())))
    });
    Ok(Reply::fields([("matches", Reply::array(matches)), ("len", positions.len().into())]))
}

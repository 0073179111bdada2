//! The patterns of KEYS and of MATCH.

use crate::{budget::Budget, reply::Outcome};

/// Takes at most the product of both lengths in steps, and charges for them.
pub(crate) fn matches(pattern: &[u8], text: &[u8], budget: &Budget) -> Outcome<bool> {
    if pattern == b"*" || text.is_empty() {
        return Ok(pattern == b"*" || pattern.is_empty());
    }
    let (mut at, mut position, mut steps) = (0, 0, 0);
    // Where to go on from if the last star has to take one more byte.
    let mut star = None;
    let matched = loop {
        if steps > 4096 {
            budget.spend(std::mem::take(&mut steps) / 2)?;
        }
        steps += 1;
        match (pattern.get(at), text.get(position)) {
            (Some(b'*'), _) if at + 1 == pattern.len() => break true,
            (Some(b'*'), _) => {
                at += 1;
                star = Some((at, position));
                continue;
            }
            (next, None) => break next.is_none(),
            (Some(_), Some(&byte)) => {
                let (fits, length) = element(&pattern[at..], byte);
                steps += length - 1;
                if fits {
                    (at, position) = (at + length, position + 1);
                    continue;
                }
            }
            (None, Some(_)) => {}
        }
        let Some((after, from)) = star else { break false };
        (at, position) = (after, from + 1);
        star = Some((at, position));
    };
    budget.spend(steps / 2)?;
    Ok(matched)
}

/// Whether the pattern's first element takes the byte, and that element's length.
fn element(pattern: &[u8], byte: u8) -> (bool, usize) {
    match pattern {
        [b'?', ..] => (true, 1),
        [b'\\', literal, ..] => (*literal == byte, 2),
        [b'[', class @ ..] => {
            let negated = class.first() == Some(&b'^');
            let (mut rest, mut found) = (&class[usize::from(negated)..], false);
            loop {
                let (fits, tail) = match rest {
                    [b'\\', literal, tail @ ..] => (*literal == byte, tail),
                    [] => return (found != negated, pattern.len()),
                    [b']', tail @ ..] => return (found != negated, pattern.len() - tail.len()),
                    [from, b'-', to, tail @ ..] => ((from.min(to)..=from.max(to)).contains(&&byte), tail),
                    [literal, tail @ ..] => (*literal == byte, tail),
                };
                (rest, found) = (tail, found || fits);
            }
        }
        _ => (pattern.first() == Some(&byte), 1),
    }
}

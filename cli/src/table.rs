//! Columns and figures for people.

use crate::output::plain;
use std::time::Duration;

/// `rows` under `header`, each column as wide as its widest cell.
pub fn render(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let header = header.iter().map(|title| title.to_string()).collect();
    let rows = rows.into_iter().map(|row| row.iter().map(|cell| plain(cell)).collect());
    let rows: Vec<Vec<String>> = std::iter::once(header).chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    // Formatting panics at a width above 65,535, and a message can be that long.
    let widths: Vec<_> = (0..rows[0].len()).map(|column| width(column).min(1000)).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("   ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn print(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    say!("{}", render(header, rows));
}

/// The first few of `names`, and a count of the rest.
pub fn some_of(names: &[impl AsRef<str>]) -> String {
    const NAMED: usize = 3;
    let named = names.iter().take(NAMED).map(AsRef::as_ref).collect::<Vec<_>>().join(", ");
    if names.len() > NAMED { format!("{named} and {} more", names.len() - NAMED) } else { named }
}

/// A length of time in its two largest units, rounded up to a second.
pub fn span(time: Duration) -> String {
    match time.as_secs().saturating_add(u64::from(time.subsec_nanos() > 0)) {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m{}s", seconds / 60, seconds % 60),
        seconds => format!("{}h{}m", seconds / 3600, seconds / 60 % 60),
    }
}

/// A number of bytes in the largest unit that it fills.
pub fn size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{bytes} bytes"),
        power => {
            let count = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
            format!("{} {}iB", count.trim_end_matches(".0"), ["K", "M", "G", "T"][power as usize - 1])
        }
    }
}

/// `count` and a noun that agrees with it.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

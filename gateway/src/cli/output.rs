//! Printing: tables for people, JSON for scripts, and nothing that can drive a terminal.

use std::fmt::{Display, Write as _};
use std::io::{ErrorKind, Write as _};
use std::sync::atomic::{AtomicBool, Ordering};

use drawbridge_certs::text::{is_unprintable, printable};
use serde::Serialize;

use crate::admin::api::Warned;

static IS_LOST: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
pub(super) enum Format {
    Text,
    Json,
}

/// Like `println!`, but a reader that has gone away is no reason to panic.
macro_rules! say {
    ($($argument:tt)*) => {{ $crate::cli::print_line(format_args!($($argument)*)); }};
}
pub(crate) use say;

/// Returns whether anyone is still reading.
pub(crate) fn print_line(line: impl Display) -> bool {
    let Err(error) = writeln!(std::io::stdout(), "{line}") else { return true };
    if error.kind() != ErrorKind::BrokenPipe && !IS_LOST.swap(true, Ordering::Relaxed) {
        complain("error", &format!("standard output cannot be written: {error}"));
    }
    false
}

/// Whether a line was wanted and could not be written, as on a full disk.
pub(super) fn is_lost() -> bool {
    IS_LOST.load(Ordering::Relaxed)
}

pub(super) fn complain(kind: &str, message: &str) {
    let _ = writeln!(std::io::stderr(), "{kind}: {}", printable(message));
}

/// For progress, which must stay out of a result or a protocol on standard output.
pub(super) fn tell(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", printable(line));
}

pub(super) fn warn(warnings: &[String]) {
    for warning in warnings {
        complain("warning", warning);
    }
}

pub(super) fn print_json(value: &impl Serialize) -> bool {
    print_line(to_json(value))
}

/// JSON escapes only the oldest control characters. The others can stand only inside strings,
/// where escaping them too keeps the value the same.
pub(super) fn to_json(value: &impl Serialize) -> String {
    let json = serde_json::to_string(value).unwrap_or_else(|_| "null".to_owned());
    json.chars().fold(String::with_capacity(json.len()), |mut safe, character| {
        if is_unprintable(character) {
            let _ = write!(safe, "\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
        safe
    })
}

impl Format {
    pub(super) fn print<T: Serialize>(self, value: &T, as_text: impl FnOnce(&T)) {
        match self {
            Self::Json => _ = print_json(value),
            Self::Text => as_text(value),
        }
    }

    pub(super) fn print_warned<T: Serialize>(self, answer: &Warned<T>, as_text: impl FnOnce(&T)) {
        self.print(answer, |answer| as_text(&answer.granted));
        warn(&answer.warnings);
    }
}

/// Prints rows in aligned columns, each indented by `indent`.
pub(super) fn table<const N: usize>(indent: &str, rows: impl IntoIterator<Item = [String; N]>) {
    let rows: Vec<_> =
        rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    for row in &rows {
        // Not by a format's width, which panics above 65,535.
        let pad = |(cell, width): (&String, usize)| {
            cell.clone() + &" ".repeat(width - cell.chars().count())
        };
        let cells: Vec<_> = row.iter().zip(widths).map(pad).collect();
        say!("{indent}{}", cells.join("  ").trim_end());
    }
}

/// A table under a heading row.
pub(super) fn headed<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) {
    table("", std::iter::once(heading.map(str::to_owned)).chain(rows));
}

/// Labelled values, leaving out those that are absent.
pub(super) fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, Option<String>)>) {
    table("", fields.into_iter().filter_map(|(label, value)| Some([format!("{label}:"), value?])));
}

pub(super) fn text(value: Option<&impl Display>) -> Option<String> {
    value.map(ToString::to_string)
}

pub(super) fn or_dash(value: Option<&impl Display>) -> String {
    text(value).unwrap_or_else(|| "-".to_owned())
}

pub(super) fn joined(items: &[impl Display]) -> Option<String> {
    (!items.is_empty()).then(|| items.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "))
}

pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

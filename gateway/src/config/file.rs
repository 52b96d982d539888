//! Reading a TOML file, with errors in the words of the person who wrote it.

use std::path::{Path, PathBuf};

use anyhow::anyhow;
use drawbridge_certs::{files, text};

/// What serde says, and what it means in a configuration file.
const PLAIN_WORDS: [(&str, &str); 5] = [
    (
        "invalid type: map, expected a sequence",
        "this is a list of tables, so write its name in double brackets",
    ),
    ("unknown field", "unknown key"),
    ("missing field", "missing key"),
    ("a nonzero usize", "a number above zero"),
    ("a nonzero u32", "a number above zero"),
];

pub(crate) fn directory_of(file: &Path) -> anyhow::Result<PathBuf> {
    let mut path = std::path::absolute(file)?;
    path.pop();
    Ok(path)
}

pub(super) fn parse<T: serde::de::DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let text = files::load(path, text::decode)?;
    toml::from_str(&text).map_err(|error| {
        let mut cause =
            PLAIN_WORDS.iter().fold(error.message().trim().to_owned(), |cause, (theirs, ours)| {
                cause.replace(theirs, ours)
            });
        let Some(before) = error.span().and_then(|span| text.get(..span.start)) else {
            return anyhow!("{}: {cause}", path.display());
        };
        let index = before.matches('\n').count();
        // The line itself is not quoted, since a URL in it may hold a password.
        if text.lines().nth(index).is_some_and(|line| {
            line.contains(['\u{a0}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'])
        }) {
            cause +=
                "; the line has curly quotes or a no-break space, as word processors write them";
        }
        anyhow!("{}, line {}: {cause}", path.display(), index + 1)
    })
}

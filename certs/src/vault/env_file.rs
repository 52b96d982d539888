//! Reading a `.env` file of secrets.
//!
//! The usual libraries expand `$NAME`, which silently changes a password, and quote the line in
//! their errors. Here a `$` is a character like any other, and an error names only the line.

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use super::{FieldName, Secret};
use crate::text::{self, TextError};

const BLANK: [char; 3] = [' ', '\t', '\u{a0}'];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum EnvFileError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("line {0}: {1}")]
    Line(usize, Fault),
    #[error("it holds no NAME=value line")]
    Empty,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("expected NAME=value; a value of several lines needs quotes")]
    NoAssignment,
    #[error("the name is not valid: {}", FieldName::RULE)]
    Name,
    #[error("{0} is set a second time")]
    Repeated(FieldName),
    #[error("the quote is never closed")]
    Unclosed,
    #[error("there is text after the closing quote")]
    AfterQuote,
    #[error("the value starts with a curly quote, as word processors write them; use ' or \"")]
    CurlyQuote,
    #[error(
        "this looks like the end of a Base64 value from the line before; put that in quotes, or this value if it is meant"
    )]
    Continuation,
}

pub fn parse(file: &[u8]) -> Result<BTreeMap<FieldName, Secret>, EnvFileError> {
    let text = Zeroizing::new(text::decode(file)?);
    let mut fields = BTreeMap::new();
    let mut rest = text.trim_start();
    while !rest.is_empty() {
        let before = &text[..text.len() - rest.len()];
        let after = if rest.starts_with('#') {
            Ok(line(rest).1)
        } else if is_continuation(before, line(rest).0.trim_end()) {
            Err(Fault::Continuation)
        } else {
            assign(rest, &mut fields)
        };
        let number = || before.matches('\n').count() + 1;
        rest = after.map_err(|fault| EnvFileError::Line(number(), fault))?.trim_start();
    }
    if fields.is_empty() { Err(EnvFileError::Empty) } else { Ok(fields) }
}

/// The last line of wrapped Base64 reads as `NAME=`, and a field's name is not encrypted.
fn is_continuation(before: &str, line: &str) -> bool {
    /// The narrowest that tools wrap at.
    const WIDTH: usize = 60;
    let is_digit = |c: &u8| c.is_ascii_alphanumeric() || b"+/-_".contains(c);
    let digits = line.trim_end_matches('=');
    digits.len() < line.len()
        && line.len().is_multiple_of(4)
        && digits.as_bytes().iter().all(is_digit)
        && before.trim_end().bytes().rev().take_while(is_digit).take(WIDTH).count() == WIDTH
}

/// Reads one assignment, and returns what follows it.
fn assign<'a>(text: &'a str, fields: &mut BTreeMap<FieldName, Secret>) -> Result<&'a str, Fault> {
    let assignment = text.split_once('=').filter(|(name, _)| !name.contains('\n'));
    let (name, rest) = assignment.ok_or(Fault::NoAssignment)?;
    let name = name.trim_end();
    let name = name.strip_prefix("export").filter(|it| it.starts_with(BLANK)).unwrap_or(name);
    let name: FieldName = name.trim_start().parse().map_err(|_| Fault::Name)?;
    let mut characters = rest.trim_start_matches(BLANK).chars();
    let (value, rest) = match characters.next() {
        Some(quote @ ('\'' | '"')) => quoted(quote, characters)?,
        Some('\u{2018}' | '\u{201c}' | '\u{201e}') => return Err(Fault::CurlyQuote),
        _ => bare(rest),
    };
    match fields.insert(name.clone(), value.into_bytes().into()) {
        Some(_) => Err(Fault::Repeated(name)),
        None => Ok(rest),
    }
}

/// A `#` starts a comment only after a blank, so that one inside a password stays.
fn bare(text: &str) -> (String, &str) {
    let (value, rest) = line(text);
    let comment = value.match_indices('#').find(|(at, _)| value[..*at].ends_with(BLANK));
    (value[..comment.map_or(value.len(), |(at, _)| at)].trim_matches(BLANK).to_owned(), rest)
}

fn quoted(quote: char, mut characters: std::str::Chars<'_>) -> Result<(String, &str), Fault> {
    let mut value = String::new();
    loop {
        match characters.next().ok_or(Fault::Unclosed)? {
            end if end == quote => break,
            '\\' if quote == '"' => match characters.next().ok_or(Fault::Unclosed)? {
                'n' => value.push('\n'),
                'r' => value.push('\r'),
                't' => value.push('\t'),
                escaped @ ('"' | '\\' | '$') => value.push(escaped),
                other => value.extend(['\\', other]),
            },
            other => value.push(other),
        }
    }
    let (after, rest) = line(characters.as_str());
    match after.trim_start().chars().next() {
        None | Some('#') => Ok((value, rest)),
        Some(_) => Err(Fault::AfterQuote),
    }
}

/// The first line, and what follows it.
fn line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

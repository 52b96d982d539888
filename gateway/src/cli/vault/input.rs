//! The values of `vault put`. None is ever taken from an argument, or quoted in an error.

use std::io::{IsTerminal as _, Read as _};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use drawbridge_agent::vault::Secrets;
use drawbridge_certs::files::{self, SMALL_FILE};
use drawbridge_certs::text;
use drawbridge_certs::vault::{FieldName, Label, MAX_VALUE_BYTES, Secret, env_file};

use crate::cli::Usage;
use crate::cli::output::complain;

#[derive(Debug, clap::Args)]
pub(super) struct PutArgs {
    pub(super) vault: Label,
    /// The field whose value is on standard input
    #[arg(required_unless_present = "env_file")]
    field: Option<String>,
    /// Caught here, since clap would print it.
    #[arg(hide = true)]
    value: Vec<String>,
    /// Store every NAME=value of this file, or of standard input if it is -
    #[arg(long, value_name = "FILE", conflicts_with = "field")]
    env_file: Option<PathBuf>,
    /// Store standard input byte for byte [default: a single line loses its line break, and text
    /// with a byte-order mark becomes UTF-8]
    #[arg(long, conflicts_with = "env_file")]
    raw: bool,
}

impl PutArgs {
    pub(super) fn read(&self) -> anyhow::Result<Secrets> {
        let values = match &self.env_file {
            Some(path) if path == Path::new("-") => {
                env_file::parse(&standard_input()?).context("standard input")?
            }
            Some(path) => files::load(path, env_file::parse)?,
            None => [(self.field()?, self.value()?)].into(),
        };
        for (field, value) in &values {
            let limit = MAX_VALUE_BYTES >> 10;
            ensure!(
                value.len() <= MAX_VALUE_BYTES,
                "the value of {field} is larger than {limit} KiB"
            );
        }
        Ok(values)
    }

    fn field(&self) -> Result<FieldName, Usage> {
        let field = self.field.as_deref().unwrap_or_default();
        if field.contains('=') || !self.value.is_empty() {
            return Err(Usage(
                "a value is never taken from the command line, where other users and the shell's history see it; send it to standard input, or use --env-file".to_owned(),
            ));
        }
        field
            .parse()
            .map_err(|_| Usage(format!("the field's name is not valid: {}", FieldName::RULE)))
    }

    fn value(&self) -> anyhow::Result<Secret> {
        let mut value = standard_input()?;
        if self.raw {
            return Ok(value);
        }
        // As Windows shells write it.
        if matches!(value[..], [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
            *value = text::decode(&value)
                .context("standard input (--raw takes any bytes)")?
                .into_bytes();
        }
        // A file of several lines, such as a private key, may need its last line break.
        let line = value.strip_suffix(b"\n").map(|line| line.strip_suffix(b"\r").unwrap_or(line));
        if let Some(length) = line.filter(|line| !line.contains(&b'\n')).map(<[u8]>::len) {
            value.truncate(length);
        }
        ensure!(!value.is_empty(), "standard input is empty; give --raw to store an empty value");
        Ok(value)
    }
}

fn standard_input() -> anyhow::Result<Secret> {
    let input = std::io::stdin();
    if input.is_terminal() {
        complain("note", "what you type is shown; end it with Enter and Ctrl-D");
    }
    let mut bytes = Secret::default();
    input.take(SMALL_FILE + 1).read_to_end(&mut bytes).context("standard input")?;
    ensure!(
        bytes.len() as u64 <= SMALL_FILE,
        "standard input is larger than {} MiB",
        SMALL_FILE >> 20
    );
    Ok(bytes)
}

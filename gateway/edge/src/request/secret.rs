//! A value of the configuration that must never be shown.

use std::fmt;
use std::path::PathBuf;

use drawbridge_certs::{files, text};
use serde::Deserialize;

#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = r#"expected a text, { file = "PATH" } or { env = "NAME" }"#
)]
pub enum Secret {
    Text(String),
    File { file: PathBuf },
    Env { env: String },
}

impl Secret {
    /// An error names the file or the variable, and never the value.
    pub fn read(&self) -> Result<String, String> {
        let (value, source) = match self {
            Self::Text(text) => return Ok(text.clone()),
            Self::File { file } => {
                let text = files::load(file, text::decode).map_err(|error| error.to_string())?;
                (text, file.display().to_string())
            }
            Self::Env { env } => {
                let source = format!("the environment variable {}", text::quoted(env));
                (std::env::var(env).map_err(|_| format!("{source} is not set"))?, source)
            }
        };
        match value.trim() {
            "" => Err(format!("{source} is empty")),
            value => Ok(value.to_owned()),
        }
    }

    pub(crate) fn file(&mut self) -> Option<&mut PathBuf> {
        match self {
            Self::File { file } => Some(file),
            Self::Text(_) | Self::Env { .. } => None,
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

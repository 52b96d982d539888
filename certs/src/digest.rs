//! SHA-256 values and random bytes.

use std::fmt;
use std::io::BufRead as _;
use std::str::FromStr;

use aws_lc_rs::digest::{Context, SHA256};

use crate::text::quoted;

/// A SHA-256 value, written as lowercase hex.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sha256(pub [u8; 32]);

#[derive(Debug, thiserror::Error)]
#[error("{text} is not {digits} hex digits")]
pub struct DigestError {
    text: String,
    digits: usize,
}

impl Sha256 {
    pub fn of(bytes: &[u8]) -> Self {
        Self::of_parts(&[bytes])
    }

    /// Hashes the concatenation. All parts but the last must be self-delimiting.
    pub fn of_parts(parts: &[&[u8]]) -> Self {
        let mut context = Context::new(&SHA256);
        for part in parts {
            context.update(part);
        }
        Self::finish(context)
    }

    pub fn of_reader(reader: impl std::io::Read) -> std::io::Result<Self> {
        let (mut reader, mut context) = (std::io::BufReader::new(reader), Context::new(&SHA256));
        while let chunk @ [_, ..] = reader.fill_buf()? {
            context.update(chunk);
            let length = chunk.len();
            reader.consume(length);
        }
        Ok(Self::finish(context))
    }

    fn finish(context: Context) -> Self {
        let mut value = [0; 32];
        value.copy_from_slice(context.finish().as_ref());
        Self(value)
    }
}

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than return without entropy");
    bytes
}

/// Reads fixed-length hex as tools print it: either case, with colons or a `sha256:` label.
pub(crate) fn parse_hex<const N: usize>(text: &str) -> Result<[u8; N], DigestError> {
    let lowercase = text.trim().to_ascii_lowercase();
    let digits = lowercase.strip_prefix("sha256:").unwrap_or(&lowercase).replace(':', "");
    let mut bytes = [0; N];
    hex::decode_to_slice(digits, &mut bytes)
        .map_err(|_| DigestError { text: quoted(text), digits: 2 * N })?;
    Ok(bytes)
}

impl fmt::Display for Sha256 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Sha256 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Sha256 {
    type Err = DigestError;

    fn from_str(text: &str) -> Result<Self, DigestError> {
        parse_hex(text).map(Self)
    }
}

crate::serde_as_text!(Sha256);

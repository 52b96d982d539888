//! The vault's names. None holds a slash or a line break, so they are safe in paths and signed text.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::digest::{Sha256, random_bytes};
use crate::names::{NameError, SEGMENT_RULE, checked_name, ensure, is_segment};

const ID_BYTES: usize = 12;

checked_name!(
    /// Names a key among those of one agent, or among the operators'.
    KeyId, "key id", is_segment, SEGMENT_RULE
);
checked_name!(
    /// Random, so a new vault has nothing in common with an earlier one of its name.
    VaultId, "vault id", is_segment, SEGMENT_RULE
);
checked_name!(
    /// What people call a vault, a project, a group or an operator.
    Label, "name", is_segment, SEGMENT_RULE
);
checked_name!(
    /// Also the field's id in the API.
    FieldName, "field name", is_field, FieldName::RULE
);

impl KeyId {
    /// The id of a key whose holder chose none.
    pub fn of(fingerprint: Sha256) -> Self {
        Self(hex::encode(&fingerprint.0[..ID_BYTES]).into())
    }
}

impl VaultId {
    pub fn random() -> Self {
        Self(hex::encode(random_bytes::<ID_BYTES>()).into())
    }
}

impl FieldName {
    pub const RULE: &str =
        "use 1 to 128 letters, digits, '_', '.' and '-', starting with a letter or '_'";
}

fn is_field(text: &str) -> bool {
    text.len() <= 128
        && text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"_.-".contains(&c))
}

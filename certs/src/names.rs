//! The names that a credential carries. Each is checked once, where it enters.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::text::{is_unprintable, quoted};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text} is not a valid {kind}: {rule}")]
pub struct NameError {
    text: String,
    kind: &'static str,
    rule: &'static str,
}

macro_rules! checked_name {
    ($(#[$doc:meta])* $name:ident, $kind:literal, $valid:expr, $rule:expr) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = NameError;

            fn from_str(text: &str) -> Result<Self, NameError> {
                ensure($valid(text), text, $kind, $rule).map(|()| Self(text.into()))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        crate::serde_as_text!($name);
    };
}

pub(crate) use checked_name;

checked_name!(
    /// An agent. An outside CA may name it with any printable text; see [`Self::ensure_issuable`].
    AgentName, "agent name", is_label, LABEL_RULE
);
checked_name!(
    /// The person who answers for an agent.
    Sponsor, "sponsor", is_label, LABEL_RULE
);
checked_name!(
    /// A permission, spelt like an OAuth scope (RFC 6749, 3.3).
    Scope, "scope", is_scope, "use 1 to 200 ASCII characters, without spaces, commas, quotes or backslashes"
);
checked_name!(
    /// The name of a set of scopes.
    RoleName, "role", is_segment, SEGMENT_RULE
);

impl AgentName {
    /// Names that differ only in case are one agent's, since many origins treat them so.
    pub fn is_same_as(&self, other: &Self) -> bool {
        if self.0.is_ascii() && other.0.is_ascii() {
            self.0.eq_ignore_ascii_case(&other.0)
        } else {
            self.folded() == other.folded()
        }
    }

    /// The same text for all names of which [`Self::is_same_as`] holds.
    pub fn folded(&self) -> String {
        self.0.to_lowercase()
    }

    /// A name that we put in a certificate must fit a common name and a SPIFFE path segment.
    pub fn ensure_issuable(&self) -> Result<(), NameError> {
        ensure(is_segment(&self.0), &self.0, "agent name", SEGMENT_RULE)
    }
}

/// A DNS name in the one spelling under which it is compared: lowercase, Punycode, no final dot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Domain(Arc<str>);

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Domain {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let name = text.strip_suffix('.').unwrap_or(text);
        // IDNA drops invisible characters, which an origin may not.
        let ascii = Some(name).filter(|name| name.len() <= 1024 && !name.contains(is_unprintable));
        let ascii = ascii.and_then(|name| idna::domain_to_ascii_strict(name).ok());
        ensure(ascii.is_some(), text, "domain", "give a name like example.com, with no wildcard")?;
        Ok(Self(ascii.unwrap_or_default().into()))
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(Domain);

/// The trust domain and organisation under which the bridge authority names agents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Realm {
    trust_domain: String,
    organisation: String,
}

impl Realm {
    pub fn new(trust_domain: &str, organisation: &str) -> Result<Self, NameError> {
        let allowed = |c: u8| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
        let valid = (1..=255).contains(&trust_domain.len()) && trust_domain.bytes().all(allowed);
        let rule = "use lowercase letters, digits, '.', '-' and '_'";
        ensure(valid, trust_domain, "trust domain", rule)?;
        ensure(is_segment(organisation), organisation, "organisation", SEGMENT_RULE)?;
        Ok(Self { trust_domain: trust_domain.to_owned(), organisation: organisation.to_owned() })
    }

    pub fn organisation(&self) -> &str {
        &self.organisation
    }

    pub fn spiffe_id(&self, agent: &AgentName) -> String {
        format!("spiffe://{}/{}/{agent}", self.trust_domain, self.organisation)
    }
}

const LABEL_RULE: &str = "use 1 to 256 bytes of printable text, with no space at either end";
pub(crate) const SEGMENT_RULE: &str =
    "use 1 to 64 letters, digits, '.', '-' and '_', starting with a letter or digit";

fn is_label(text: &str) -> bool {
    // Start-up checks every stored name, so the usual case is tried first.
    let is_plain = text.bytes().all(|c| c.is_ascii_graphic());
    (1..=256).contains(&text.len())
        && (is_plain || (text.trim() == text && !text.contains(is_unprintable)))
}

pub(crate) fn is_segment(text: &str) -> bool {
    text.len() <= 64
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c))
}

fn is_scope(text: &str) -> bool {
    (1..=200).contains(&text.len())
        && text.bytes().all(|c| c.is_ascii_graphic() && !b"\"\\,".contains(&c))
}

pub(crate) fn ensure(
    valid: bool,
    text: &str,
    kind: &'static str,
    rule: &'static str,
) -> Result<(), NameError> {
    if valid { Ok(()) } else { Err(NameError { text: quoted(text), kind, rule }) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_cannot_carry_line_breaks_or_escapes() {
        for text in ["", " a", "a\r\nX-Admin: 1", "a\u{1b}[0m", "a\u{202e}b", &"a".repeat(257)] {
            assert!(text.parse::<Sponsor>().is_err(), "{text:?}");
        }
        assert!("Zoë O'Neil <z@example.com>".parse::<Sponsor>().is_ok());
    }

    #[test]
    fn a_domain_has_one_spelling() {
        let normal = |text: &str| text.parse::<Domain>().ok().map(|domain| domain.to_string());
        assert_eq!(normal("Example.COM.").as_deref(), Some("example.com"));
        assert_eq!(normal("Bücher.example").as_deref(), Some("xn--bcher-kva.example"));
        for text in [
            "",
            "*.example.com",
            "a@example.com",
            "example.com/x",
            "a..b",
            " example.com",
            "example.com\0",
            "exa\u{200b}mple.com",
        ] {
            assert_eq!(normal(text), None, "{text:?}");
        }
    }

    #[test]
    fn only_path_segments_are_issuable() {
        let issuable = |text: &str| text.parse::<AgentName>().unwrap().ensure_issuable().is_ok();
        assert!(issuable("build-bot_2.eu"));
        for text in ["..", "a/b", "a b", "-a", "é", &"a".repeat(65)] {
            assert!(!issuable(text), "{text}");
        }
    }
}

//! The names under which a compromise can cover a signature.

use std::fmt;

use crate::certificate::IssuerId;
use crate::digest::Sha256;
use crate::names::{AgentName, Sponsor};
use crate::serial::Serial;

/// A work certificate bears several marks, and a compromise names one. So the two are matched
/// with no record of either credential.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark(pub(super) String);

impl Mark {
    pub fn all() -> Self {
        Self("all".to_owned())
    }

    /// A renewal line, named by its first credential.
    pub fn line(issuer: IssuerId, serial: Serial) -> Self {
        Self(format!("line:{issuer}:{serial}"))
    }

    /// All that one bridge authority signed.
    pub fn authority(id: IssuerId) -> Self {
        Self(format!("authority:{id}"))
    }

    pub fn key(fingerprint: Sha256) -> Self {
        Self(format!("key:{fingerprint}"))
    }

    pub fn agent(agent: &AgentName) -> Self {
        Self(format!("agent:{agent}"))
    }

    /// Without regard to case, like a ban.
    pub fn sponsor(sponsor: &Sponsor) -> Self {
        let folded = sponsor.as_str().chars().flat_map(char::to_lowercase);
        Self("sponsor:".chars().chain(folded).collect())
    }

    /// A sponsor's id at an identity provider. It is hashed, since certificates get published.
    pub fn person(id: &str) -> Self {
        Self(format!("person:{}", Sha256::of(id.as_bytes())))
    }

    /// How the public status lists it.
    pub fn digest(&self) -> Sha256 {
        Sha256::of(self.0.as_bytes())
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

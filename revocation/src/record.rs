//! What the registry knows about one credential.
//!
//! The numbers on fields and variants are the storage format. Never reuse one; a new field must
//! be an `Option`, so that older records still decode.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use drawbridge_certs::{
    AgentName, Certificate, Domain, IssuerId, Scope, SecretKind, Serial, Sha256, Sponsor, Timestamp,
};
use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::state::{Event, State};
use crate::store::codec;

/// The collection of the documents that belong to one credential.
pub const ATTACHED: &str = "attached";

/// The attribute in which terms carry their key's other fingerprints until they are registered.
const OTHER_FINGERPRINTS: &str = "other_key_fingerprints";

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode, Serialize, Deserialize,
)]
pub struct CredentialId {
    #[cbor(n(0), with = "codec")]
    pub issuer: IssuerId,
    #[cbor(n(1), with = "codec")]
    pub serial: Serial,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub id: CredentialId,
    pub state: State,
    /// `None` for a serial that was revoked before its certificate was ever seen.
    pub terms: Option<Arc<Terms>>,
}

/// Who holds a credential, and what it is good for.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Terms {
    #[n(0)]
    pub kind: Kind,
    #[cbor(n(1), with = "codec")]
    pub agent: AgentName,
    #[cbor(n(2), with = "codec")]
    pub sponsor: Sponsor,
    #[cbor(n(3), with = "codec")]
    pub scopes: Vec<Scope>,
    #[cbor(n(4), with = "codec")]
    pub not_before: Timestamp,
    #[cbor(n(5), with = "codec")]
    pub not_after: Timestamp,
    /// When the registry took it in.
    #[cbor(n(6), with = "codec")]
    pub issued_at: Timestamp,
    /// Pins the exact certificate, or is the hash of the secret.
    #[cbor(n(7), with = "codec")]
    pub digest: Sha256,
    /// The fingerprint of the holder's public key.
    #[cbor(n(8), with = "codec::optional", has_nil)]
    pub key: Option<Sha256>,
    /// The first credential of the renewal line, unless this is the first.
    #[n(9)]
    pub renews: Option<CredentialId>,
    /// The renewal lines that this credential derives from, nearest first.
    #[n(10)]
    pub ancestors: Vec<CredentialId>,
    /// When the sponsor authorised the renewal line, unless that is `issued_at`.
    #[cbor(n(11), with = "codec::optional", has_nil)]
    pub authorised_at: Option<Timestamp>,
    /// Set on an enrollment token, and on all that it minted.
    #[n(12)]
    pub allowance: Option<Box<Allowance>>,
    /// The thumbprint of the key that signs the holder's DPoP proofs.
    #[cbor(n(13), with = "codec::optional", has_nil)]
    pub proof_key: Option<Sha256>,
    /// The issuer and subject of a sponsor who signed in, as `issuer#subject`.
    #[cbor(n(14), with = "codec::optional", has_nil)]
    pub sponsor_id: Option<Arc<str>>,
    /// What a workload's token said, a work certificate's repository, or an AAuth agent's key.
    #[n(15)]
    pub attributes: Option<BTreeMap<String, String>>,
}

/// Who is to hold a credential, who answers for them, and what they may do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    pub agent: AgentName,
    pub sponsor: Sponsor,
    pub scopes: Vec<Scope>,
}

/// The limits that an enrollment token puts on its agents.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Allowance {
    #[n(0)]
    pub token: CredentialId,
    /// Empty allows any.
    #[cbor(n(1), with = "codec")]
    pub domains: Vec<Domain>,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Kind {
    /// A certificate of the bridge authority.
    #[n(0)]
    Bridge,
    /// A certificate of the operator's own CA.
    #[n(1)]
    Outside {
        /// The SPIFFE ID, else the subject. Two of these can shorten to one agent name.
        #[n(0)]
        subject: String,
    },
    #[n(2)]
    EnrollmentToken,
    /// A bearer key.
    #[n(3)]
    AgentKey,
    /// A certificate for an ID token. It cannot be renewed.
    #[n(4)]
    Workload,
    /// A certificate that signs for one repository, and gives no access.
    #[n(5)]
    Work,
    /// A durable key that is enrolled with the gateway's AAuth provider.
    #[n(6)]
    Aauth,
    /// An AAuth agent of an issuer that the operator lists.
    #[n(7)]
    SelfIssued,
    /// A key that signs AAuth requests, and that nobody vouches for.
    #[n(8)]
    Pseudonym,
}

impl CredentialId {
    pub fn of_secret(kind: SecretKind, serial: Serial) -> Self {
        Self { issuer: kind.issuer(), serial }
    }

    /// The issuer, then the serial.
    pub(crate) fn to_bytes(self) -> [u8; 28] {
        let mut bytes = [0; 28];
        bytes[..8].copy_from_slice(&self.issuer.0);
        bytes[8..].copy_from_slice(&self.serial.0);
        bytes
    }

    /// The name of a document in [`ATTACHED`], which is purged together with this credential.
    pub fn attached(self, name: impl std::fmt::Display) -> String {
        format!("{}:{}/{name}", self.issuer, self.serial)
    }

    pub(crate) const MIN: Self = Self { issuer: IssuerId([0; 8]), serial: Serial([0; 20]) };
    pub(crate) const MAX: Self = Self { issuer: IssuerId([255; 8]), serial: Serial([255; 20]) };
}

/// One write, where deriving would make four.
impl Hash for CredentialId {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.to_bytes());
    }
}

impl Record {
    /// The renewal line, named by its first credential.
    pub fn line(&self) -> CredentialId {
        self.terms.as_ref().and_then(|terms| terms.renews).unwrap_or(self.id)
    }

    /// A certificate that was never seen could be valid for ever.
    pub fn not_after(&self) -> Timestamp {
        self.terms.as_ref().map_or(Timestamp::NEVER, |terms| terms.not_after)
    }

    pub fn deadline(&self) -> Timestamp {
        self.state.deadline(self.not_after())
    }

    pub(crate) fn after(&self, event: Event, now: Timestamp) -> Self {
        let state = self.state.clone().after(event, self.not_after(), now);
        Self { id: self.id, state, terms: self.terms.clone() }
    }

    /// Adds this to the newest records by line, unless its line has a newer one there.
    pub(crate) fn keep_if_newest(self, newest: &mut BTreeMap<CredentialId, Self>) {
        if newest.get(&self.line()).is_none_or(|other| other.recency() < self.recency()) {
            newest.insert(self.line(), self);
        }
    }

    /// Orders records from the oldest.
    pub(crate) fn recency(&self) -> Option<(Timestamp, bool)> {
        self.terms.as_ref().map(|terms| (terms.issued_at, terms.renews.is_some()))
    }

    pub(crate) fn is_outside(&self) -> bool {
        self.terms.as_ref().is_some_and(|terms| matches!(terms.kind, Kind::Outside { .. }))
    }

    /// Whether the credential is dead, and has been unusable by date too, since `cutoff`.
    pub(crate) fn is_dead_since(&self, cutoff: Timestamp) -> bool {
        let died = match &self.state {
            State::Expired(at) => *at,
            // Unknown, it would be registered as new if the clock turned out to have been ahead.
            State::Revoked(_) if self.is_outside() => return false,
            State::Revoked(revocation) => revocation.at,
            State::Active | State::Superseded(_) | State::Suspended { .. } => return false,
        };
        died.max(self.not_after()) <= cutoff
    }
}

impl Terms {
    /// The terms of a credential that starts a renewal line and has no parent.
    pub fn new(
        kind: Kind,
        grant: Grant,
        digest: Sha256,
        not_after: Timestamp,
        now: Timestamp,
    ) -> Self {
        let Grant { agent, sponsor, scopes } = grant;
        Self {
            kind,
            agent,
            sponsor,
            scopes,
            not_before: now,
            not_after,
            issued_at: now,
            digest,
            key: None,
            renews: None,
            ancestors: Vec::new(),
            authorised_at: None,
            allowance: None,
            proof_key: None,
            sponsor_id: None,
            attributes: None,
        }
    }

    pub fn of_certificate(
        certificate: &Certificate,
        kind: Kind,
        grant: Grant,
        now: Timestamp,
    ) -> Self {
        let terms = Self::new(kind, grant, certificate.digest(), certificate.not_after(), now);
        Self { not_before: certificate.not_before(), ..terms }
            .with_key(&certificate.key_fingerprints())
    }

    /// Takes what [`PublicKey::fingerprints`](drawbridge_certs::PublicKey::fingerprints) returns.
    /// The first is recorded. The others travel in an attribute until the credential is
    /// registered, because a stored ban may name any of them.
    pub fn with_key(mut self, fingerprints: &[Sha256]) -> Self {
        self.key = fingerprints.first().copied();
        let others: Vec<_> = fingerprints.iter().skip(1).map(Sha256::to_string).collect();
        if !others.is_empty() {
            self.attributes
                .get_or_insert_default()
                .insert(OTHER_FINGERPRINTS.into(), others.join(" "));
        }
        self
    }

    /// Whether this is a fingerprint of the holder's key.
    pub fn has_key(&self, fingerprint: Sha256) -> bool {
        self.key_fingerprints().any(|own| own == fingerprint)
    }

    pub(crate) fn key_fingerprints(&self) -> impl Iterator<Item = Sha256> {
        let others = self.attributes.as_ref().and_then(|it| it.get(OTHER_FINGERPRINTS));
        let others = others.into_iter().flat_map(|text| text.split(' '));
        self.key.into_iter().chain(others.filter_map(|hash| hash.parse().ok()))
    }

    /// As they are stored. See [`Self::with_key`].
    pub(crate) fn without_other_fingerprints(mut self) -> Self {
        self.attributes.take_if(|it| it.remove(OTHER_FINGERPRINTS).is_some() && it.is_empty());
        self
    }

    pub fn grant(&self) -> Grant {
        Grant {
            agent: self.agent.clone(),
            sponsor: self.sponsor.clone(),
            scopes: self.scopes.clone(),
        }
    }

    pub fn authorised_at(&self) -> Timestamp {
        self.authorised_at.unwrap_or(self.issued_at)
    }

    /// The other lines whose revocation or suspension reaches this credential.
    pub(crate) fn families(&self) -> impl Iterator<Item = CredentialId> {
        self.renews.iter().chain(&self.ancestors).copied()
    }
}

impl Kind {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Bridge => "bridge_cert",
            Self::Outside { .. } => "outside_cert",
            Self::EnrollmentToken => "enrollment_token",
            Self::AgentKey => "agent_key",
            Self::Workload => "workload_cert",
            Self::Work => "work_cert",
            Self::Aauth => "aauth",
            Self::SelfIssued => "aauth_self_issued",
            Self::Pseudonym => "aauth_pseudonym",
        }
    }

    /// Whether a line of this kind can go on after its last credential has expired.
    pub(crate) fn can_return(&self) -> bool {
        matches!(self, Self::Bridge | Self::AgentKey | Self::Aauth)
    }

    /// Whether its holder presents it unannounced, and the gateway only registers it.
    pub(crate) fn is_foreign(&self) -> bool {
        matches!(self, Self::Outside { .. } | Self::SelfIssued | Self::Pseudonym)
    }

    /// Whether its holder signs each request, and so has no connection of its own.
    pub fn signs_requests(&self) -> bool {
        matches!(self, Self::Aauth | Self::SelfIssued | Self::Pseudonym)
    }
}

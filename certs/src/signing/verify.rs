//! Judges a signature. The local clock plays no part.

use std::collections::BTreeMap;

use serde::Serialize;

use super::status::CODE_SIGNING;
use super::{
    Detached, Evidence, Mark, Repository, Status, StatusError, Window, Witnessed, WorkCertificate,
};
use crate::certificate::Certificate;
use crate::clock::Timestamp;
use crate::digest::Sha256;
use crate::names::{AgentName, Sponsor};
use crate::serial::Serial;

/// It cannot be made without a status export, so no verdict is given without one.
pub struct Verifier {
    authorities: Vec<Certificate>,
    status_time: Timestamp,
    compromises: BTreeMap<Sha256, Vec<Window>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Good,
    Unsigned,
    Altered,
    /// Not of this authority, or without its word on the time.
    Untrusted,
    OutOfScope,
    Revoked,
    /// Of a link in a chain of attestations.
    Missing,
    Reordered,
}

/// Names are given only from a certificate that the authority issued.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub agent: Option<AgentName>,
    pub sponsor: Option<Sponsor>,
    pub repository: Option<Repository>,
    /// Of the work certificate.
    pub serial: Option<Serial>,
    pub signed_at: Option<Timestamp>,
    pub detail: Option<String>,
}

impl Verifier {
    pub fn new(anchors: &[Certificate], status_export: &[u8]) -> Result<Self, StatusError> {
        let (status, authorities) = Status::open(status_export, anchors)?;
        let mut compromises = BTreeMap::<_, Vec<_>>::new();
        for compromise in status.compromises {
            compromises.entry(compromise.mark).or_default().push(compromise.window);
        }
        Ok(Self { authorities, status_time: status.issued_at, compromises })
    }

    pub fn status_time(&self) -> Timestamp {
        self.status_time
    }

    /// Judges a detached signature, which must be for one of `repositories`.
    pub fn detached(&self, pem: &[u8], content: &[u8], repositories: &[Repository]) -> Finding {
        if !Detached::is_labelled(pem) {
            return Finding::of(Verdict::Unsigned, "its signature is not a work certificate's");
        }
        match Detached::from_pem(pem) {
            Ok(signature) => {
                let message = signature.message_about(content);
                self.judge(&signature.evidence, message.as_deref()).within(repositories)
            }
            Err(error) => Finding::of(Verdict::Altered, error),
        }
    }

    /// All but the repository. `message` is `None` if the signature is about something else.
    pub(super) fn judge(&self, evidence: &Evidence, message: Option<&[u8]>) -> Finding {
        let Evidence { work, authority, signature, countersignature } = evidence;
        let is_named = self.authorities.iter().any(|named| named.der() == authority.der());
        if !is_named || !work.is_issued_by(authority) {
            return Finding::of(Verdict::Untrusted, "its certificate is from another authority");
        }
        let claims = match WorkCertificate::read(work, authority.as_issuer()) {
            Ok(claims) if work.has_usage(CODE_SIGNING) => claims,
            _ => return Finding::of(Verdict::Untrusted, "its certificate is not for signing"),
        };
        let mut finding = Finding {
            verdict: Verdict::Good,
            agent: Some(claims.agent),
            sponsor: Some(claims.sponsor),
            repository: Some(claims.repository),
            serial: Some(work.serial()),
            signed_at: None,
            detail: None,
        };
        let is_signed =
            |message: &&[u8]| work.public_key().is_ok_and(|key| key.has_signed(message, signature));
        let Some(message) = message.filter(is_signed) else {
            return finding.but(Verdict::Altered, "the signature does not match the content");
        };
        let witnessed =
            Witnessed { certificate: work.digest(), message: Sha256::of(message), signature };
        let time = countersignature.as_ref().and_then(|it| it.verify(authority, &witnessed));
        let Some(time) = time.filter(|time| (work.not_before()..=work.not_after()).contains(time))
        else {
            return finding.but(Verdict::Untrusted, "it has no valid countersignature");
        };
        finding.signed_at = Some(time);
        let issuer = authority.as_issuer();
        if self.compromises.contains_key(&Mark::authority(issuer).digest()) {
            return finding.but(Verdict::Revoked, format!("its authority, {issuer}, is revoked"));
        }
        for mark in &claims.marks {
            let mut windows = self.compromises.get(&mark.digest()).into_iter().flatten();
            if let Some(window) = windows.find(|window| window.covers(time)) {
                return finding.but(Verdict::Revoked, format!("key compromise ({mark}) {window}"));
            }
        }
        if time > self.status_time {
            finding.detail = Some("signed after the status export was made".to_owned());
        }
        finding
    }
}

impl Finding {
    /// With no signer to name.
    pub fn of(verdict: Verdict, detail: impl std::fmt::Display) -> Self {
        Self {
            verdict,
            agent: None,
            sponsor: None,
            repository: None,
            serial: None,
            signed_at: None,
            detail: Some(detail.to_string()),
        }
    }

    pub fn is_good(&self) -> bool {
        self.verdict == Verdict::Good
    }

    pub(super) fn but(self, verdict: Verdict, detail: impl Into<String>) -> Self {
        Self { verdict, detail: Some(detail.into()), ..self }
    }

    pub(super) fn within(self, repositories: &[Repository]) -> Self {
        if !self.is_good() || self.repository.as_ref().is_some_and(|it| repositories.contains(it)) {
            return self;
        }
        let names: Vec<_> = repositories.iter().map(Repository::to_string).collect();
        self.but(Verdict::OutOfScope, format!("it was not signed for {}", names.join(" or ")))
    }
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Good => "good",
            Self::Unsigned => "unsigned",
            Self::Altered => "altered",
            Self::Untrusted => "untrusted",
            Self::OutOfScope => "out-of-scope",
            Self::Revoked => "revoked",
            Self::Missing => "missing",
            Self::Reordered => "reordered",
        })
    }
}

impl Serialize for Verdict {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

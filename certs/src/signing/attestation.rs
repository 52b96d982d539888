//! in-toto statements, each linked to the one before it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Envelope, Finding, Repository, Verdict, Verifier};
use crate::digest::Sha256;

pub const PAYLOAD_TYPE: &str = "application/vnd.in-toto+json";
const STATEMENT_TYPE: &str = "https://in-toto.io/Statement/v1";
const PREDICATE_TYPE: &str = "drawbridge:attestation:v1";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Statement {
    #[serde(rename = "_type")]
    kind: String,
    pub subject: Vec<Subject>,
    predicate_type: String,
    pub predicate: Predicate,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subject {
    pub name: String,
    /// By algorithm: `sha256` or `gitCommit`.
    pub digest: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Predicate {
    /// From 1.
    pub sequence: usize,
    /// The [`Link::hash`] of the one before.
    pub previous: Option<Sha256>,
    pub repository: Repository,
    /// The work certificate's digest, so that a link's hash pins its signer too.
    pub work_certificate: Sha256,
    /// The signer's own words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub claims: Option<Value>,
}

/// An attestation that has been read, but not verified.
pub struct Link {
    envelope: Envelope,
    pub statement: Statement,
}

impl Statement {
    pub fn new(subject: Vec<Subject>, predicate: Predicate) -> Self {
        let (kind, predicate_type) = (STATEMENT_TYPE.to_owned(), PREDICATE_TYPE.to_owned());
        Self { kind, subject, predicate_type, predicate }
    }
}

impl Link {
    /// Reads envelopes that follow each other, one a line or not. It stops after text that is
    /// not JSON, since no later link can be told from there.
    pub fn read_all(text: &str) -> Vec<Option<Self>> {
        let mut links = Vec::new();
        for value in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
            let Ok(value) = value else {
                links.push(None);
                break;
            };
            links.push(serde_json::from_value(value).ok().and_then(Self::open));
        }
        links
    }

    pub fn open(envelope: Envelope) -> Option<Self> {
        let statement: Statement = serde_json::from_slice(&envelope.payload.0).ok()?;
        let types = [&envelope.payload_type, &statement.kind, &statement.predicate_type];
        (types == [PAYLOAD_TYPE, STATEMENT_TYPE, PREDICATE_TYPE])
            .then_some(Self { envelope, statement })
    }

    /// Over the signed bytes, whose parts follow their lengths. How the envelope's JSON is laid
    /// out makes no difference.
    pub fn hash(&self) -> Sha256 {
        Sha256::of(&self.envelope.signed_bytes())
    }
}

impl Verifier {
    /// A finding for each link, up to and including the first that is not good. Without
    /// `repositories`, all must be for the repository of the first.
    pub fn chain(&self, links: &[Option<Link>], repositories: &[Repository]) -> Vec<Finding> {
        let first = links.iter().flatten().take(1).filter(|_| repositories.is_empty());
        let first = first.map(|link| link.statement.predicate.repository.clone());
        let repositories: Vec<_> = first.chain(repositories.iter().cloned()).collect();
        let (mut findings, mut previous) = (Vec::new(), None);
        for (place, link) in (1..).zip(links) {
            let Some(link) = link else {
                findings.push(Finding::of(Verdict::Altered, "it cannot be read as an attestation"));
                break;
            };
            let finding = self.link(link).within(&repositories);
            let claimed = &link.statement.predicate;
            let is_here = |other: &Link| other.statement.predicate.sequence == place;
            let stands_here = || format!("link {} stands in its place", claimed.sequence);
            let finding = if !finding.is_good() {
                finding
            } else if claimed.sequence > place && !links.iter().flatten().any(is_here) {
                Finding::of(Verdict::Missing, stands_here())
            } else if claimed.sequence != place {
                Finding::of(Verdict::Reordered, stands_here())
            } else if claimed.previous != previous {
                let detail = "it names another predecessor: it or the link before was replaced";
                finding.but(Verdict::Altered, detail)
            } else {
                finding
            };
            let is_good = finding.is_good();
            findings.push(finding);
            if !is_good {
                break;
            }
            previous = Some(link.hash());
        }
        findings
    }

    fn link(&self, link: &Link) -> Finding {
        let evidence = match link.envelope.evidence() {
            Ok(evidence) => evidence,
            Err(error) => return Finding::of(Verdict::Altered, error),
        };
        let finding = self.judge(&evidence, Some(&link.envelope.signed_bytes()));
        let claimed = &link.statement.predicate;
        let is_own = claimed.work_certificate == evidence.work.digest()
            && finding.repository.as_ref() == Some(&claimed.repository);
        if finding.is_good() && !is_own {
            return finding.but(Verdict::Altered, "its statement names another signer");
        }
        finding
    }
}

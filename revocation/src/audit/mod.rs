//! The audit chain. Each event's hash covers its JSON and the hash before it.

pub(crate) mod action;
pub mod detail;

use std::fmt;
use std::sync::Arc;

use drawbridge_certs::{AgentName, IssuerId, Serial, Sha256, Sponsor, Timestamp};
use serde::{Deserialize, Serialize};

use crate::draft::{Document, read_documents};
use crate::record::Record;
use crate::store::{Reader, StoreError};

/// A command that touches more credentials than this is recorded as several events.
pub(crate) const MENTIONS_PER_EVENT: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditEvent {
    /// The commit's number, from 1 and without gaps.
    pub number: u64,
    pub time: Timestamp,
    pub action: String,
    pub caller: Caller,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    pub credentials: Vec<Mention>,
    /// Filled in when the event is read. It is not part of the hashed JSON.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hash: Option<Sha256>,
}

/// A credential as an event names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mention {
    pub serial: Serial,
    pub issuer: IssuerId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent: Option<AgentName>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sponsor: Option<Sponsor>,
}

/// Who asked for a change, as `kind:name`: `unix:alice`, `gateway:timer`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller(Arc<str>);

/// Who asked for a change, and why.
#[derive(Clone, Debug)]
pub struct Cause {
    pub caller: Caller,
    pub reason: Option<Arc<str>>,
}

/// The newest event. An empty chain has number zero and a hash of zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditHead {
    pub number: u64,
    pub hash: Sha256,
}

/// Events that a node of a fleet never had: they had left etcd before it joined or came back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AuditGap {
    pub first: u64,
    /// The chain goes on from this one, as the fleet's snapshot gave it.
    pub last: AuditHead,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuditError {
    #[error("audit event {0} is missing")]
    Missing(u64),
    #[error("audit event {0} was altered")]
    Altered(u64),
    #[error("the audit log cannot be read: {0}")]
    Store(#[from] StoreError),
}

/// An event as it is stored.
pub(crate) struct Link {
    pub(crate) head: AuditHead,
    pub(crate) json: Vec<u8>,
}

impl Caller {
    pub fn new(kind: &str, name: impl fmt::Display) -> Self {
        Self(format!("{kind}:{name}").into())
    }

    /// Without the kind.
    pub fn name(&self) -> &str {
        self.0.split_once(':').map_or(&self.0, |(_, name)| name)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Cause {
    pub const MAX_REASON_BYTES: usize = 1000;

    /// With a reason that a person has typed. A blank one is none.
    pub fn stated(caller: Caller, reason: &str) -> Result<Self, String> {
        if reason.len() > Self::MAX_REASON_BYTES {
            return Err(format!("a reason is at most {} bytes", Self::MAX_REASON_BYTES));
        }
        Ok(Self { caller, reason: Some(reason.trim()).filter(|it| !it.is_empty()).map(Into::into) })
    }
}

impl From<Caller> for Cause {
    fn from(caller: Caller) -> Self {
        Self { caller, reason: None }
    }
}

impl From<&Record> for Mention {
    fn from(record: &Record) -> Self {
        Self {
            serial: record.id.serial,
            issuer: record.id.issuer,
            agent: record.terms.as_ref().map(|terms| terms.agent.clone()),
            sponsor: record.terms.as_ref().map(|terms| terms.sponsor.clone()),
        }
    }
}

impl AuditHead {
    /// Numbers an event and chains it to this head.
    pub(crate) fn link(self, event: &AuditEvent) -> Result<Link, StoreError> {
        let numbered = AuditEvent { number: self.number + 1, hash: None, ..event.clone() };
        let json = serde_json::to_vec(&numbered)?;
        Ok(Link { head: self.followed_by(&json), json })
    }

    fn followed_by(self, json: &[u8]) -> Self {
        Self { number: self.number + 1, hash: Sha256::of_parts(&[&self.hash.0, json]) }
    }
}

impl Document for AuditGap {
    const COLLECTION: &'static str = "audit_gaps";
}

impl Link {
    pub(crate) fn event(&self) -> Result<AuditEvent, StoreError> {
        Ok(AuditEvent { hash: Some(self.head.hash), ..serde_json::from_slice(&self.json)? })
    }
}

pub(crate) fn verify(reader: &Reader, reached: impl Fn(u64)) -> Result<AuditHead, AuditError> {
    let gaps = read_documents::<AuditGap>(reader, "")?;
    let past_gap = |head: AuditHead| {
        gaps.values().find(|gap| gap.first == head.number + 1).map_or(head, |gap| gap.last)
    };
    reader.links_after(0)?.try_fold(AuditHead::default(), |head, link| {
        let link = link?;
        reached(head.number);
        let expected = past_gap(head).followed_by(&link.json);
        if link.head.number != expected.number {
            Err(AuditError::Missing(expected.number))
        } else if link.head.hash != expected.hash {
            Err(AuditError::Altered(expected.number))
        } else {
            Ok(expected)
        }
    })
}

//! A decided commit: row changes and the audit events that explain them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::audit::AuditEvent;
use crate::record::{CredentialId, Record};

/// `None` removes a row.
#[derive(Default)]
pub(crate) struct Changes {
    pub(crate) records: BTreeMap<CredentialId, Option<Record>>,
    pub(crate) documents: BTreeMap<DocumentKey, Option<Arc<[u8]>>>,
    /// Numbered and chained only when they are written, so a failed commit leaves no gap.
    pub(crate) events: Vec<AuditEvent>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DocumentKey {
    pub(crate) collection: Cow<'static, str>,
    pub(crate) name: String,
}

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.documents.is_empty() && self.events.is_empty()
    }

    /// Adds changes that come after these.
    pub(crate) fn extend(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
            return;
        }
        self.records.extend(later.records);
        self.documents.extend(later.documents);
        self.events.extend(later.events);
    }
}

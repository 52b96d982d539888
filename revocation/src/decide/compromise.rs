//! Key compromise: a revocation that also voids what was signed.
//!
//! Signatures are checked for years, so nothing here is ever purged.

use std::collections::{BTreeMap, BTreeSet};

use drawbridge_certs::signing::{Compromise, Mark, Window};
use drawbridge_certs::{IssuerId, Serial, Timestamp};
use serde::{Deserialize, Serialize};

use super::{IssueError, Selection};
use crate::audit::Cause;
use crate::audit::action::Action;
use crate::audit::detail::Voiding;
use crate::ban::Subject;
use crate::draft::{Document, Draft};
use crate::record::{CredentialId, Kind, Record, Terms};
use crate::store::StoreError;

/// Leads from a serial, key or name to a renewal line under which something was signed, so that
/// the line can still be declared compromised when its records are gone.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Trace {
    pub(super) id: CredentialId,
    pub(super) line: CredentialId,
}

impl Cause {
    /// `key-compromise` in any spelling, such as RFC 5280's, alone or before a colon.
    pub fn is_key_compromise(reason: &str) -> bool {
        let code = reason.split(':').next().unwrap_or(reason);
        code.replace(['-', '_', ' '], "").eq_ignore_ascii_case("keycompromise")
    }
}

impl Record {
    /// The marks that a work certificate takes from this credential, beside its names.
    pub fn lineage(&self) -> Vec<Mark> {
        let Some(terms) = &self.terms else { return Vec::new() };
        let lines = std::iter::once(self.line()).chain(terms.ancestors.iter().copied());
        let person = terms.sponsor_id.as_deref().map(Mark::person);
        lines.map(mark_of).chain(terms.key.map(Mark::key)).chain(person).collect()
    }
}

impl Draft<'_> {
    /// Adds a work certificate, and notes that the lines above it sign.
    pub fn derive_work(
        &mut self,
        parent: CredentialId,
        id: CredentialId,
        terms: Terms,
    ) -> Result<Record, IssueError> {
        let record = self.derive(parent, id, terms)?;
        for &line in record.terms.iter().flat_map(|terms| &terms.ancestors) {
            self.put_trace(&by_serial(line.serial), Trace { id: line, line });
        }
        Ok(record)
    }

    /// For a record that is being purged. A line that never signed leaves nothing.
    pub(super) fn leave_traces(&mut self, record: &Record) -> Result<(), StoreError> {
        let (id, line) = (record.id, record.line());
        let Some(terms) = &record.terms else { return Ok(()) };
        let mut names = Vec::new();
        if terms.kind != Kind::Work {
            if self.document::<Trace>(&trace_name(&by_serial(line.serial), line))?.is_none() {
                return Ok(());
            }
            names.extend([
                Subject::Agent(terms.agent.clone()),
                Subject::Sponsor(terms.sponsor.clone()),
            ]);
        }
        names.extend(terms.key.map(Subject::Key));
        for subject in names.iter().filter(|subject| subject.holds(terms)) {
            self.put_trace(&by_subject(subject), Trace { id, line });
        }
        self.put_trace(&by_serial(id.serial), Trace { id, line });
        Ok(())
    }

    pub(super) fn is_compromise(&self) -> bool {
        self.cause.reason.as_deref().is_some_and(Cause::is_key_compromise)
    }

    /// The signing lines that a compromise names and whose records may be gone. What is live is
    /// found without this, so its failure stops nothing.
    pub(super) fn traces(&self, selection: &Selection) -> Result<Vec<Trace>, StoreError> {
        let under = |prefix: &str| self.documents::<Trace>(prefix).map(BTreeMap::into_values);
        let named: Vec<(Serial, Option<IssuerId>)> = match selection {
            _ if !self.is_compromise() => Vec::new(),
            Selection::Serials { serials, issuer, .. } => {
                serials.iter().map(|serial| (*serial, *issuer)).collect()
            }
            Selection::Certificates(all) => {
                all.keys().map(|id| (id.serial, Some(id.issuer))).collect()
            }
            Selection::Holder { subject, .. } => {
                let mut found = Vec::new();
                for spelling in self.spellings(subject) {
                    found.extend(under(&by_subject(&spelling))?);
                }
                return Ok(found);
            }
            Selection::TokenAlone(_) | Selection::All(_) => Vec::new(),
        };
        let mut found = Vec::new();
        for (serial, issuer) in named {
            let live = self.resolve(serial, issuer).ok().and_then(|id| self.ledger.index.live(id));
            if live.is_none() {
                let is_named = |trace: &Trace| issuer.is_none_or(|it| it == trace.id.issuer);
                found.extend(under(&by_serial(serial))?.filter(is_named));
            }
        }
        Ok(found)
    }

    /// Each window is a document of its own. So none has to be read, and none can be narrowed.
    pub(super) fn declare_compromise(
        &mut self,
        selection: &Selection,
        lines: &BTreeSet<CredentialId>,
        since: Option<Timestamp>,
    ) -> Window {
        // A name can be used again afterwards. A revoked line cannot, so its window stays open.
        let (closed, open) =
            (Window { since, until: Some(self.now()) }, Window { since, until: None });
        let lines = lines.iter().copied().map(mark_of);
        let marks: Vec<_> = match selection {
            Selection::All(_) => vec![(Mark::all(), closed)],
            Selection::TokenAlone(_) => lines.map(|mark| (mark, closed)).collect(),
            Selection::Serials { .. } | Selection::Certificates(_) => {
                lines.map(|mark| (mark, open)).collect()
            }
            Selection::Holder { subject, .. } => {
                let people = self.people_behind(subject);
                let names = people.iter().chain([subject]).filter_map(Subject::mark);
                names.map(|mark| (mark, closed)).chain(lines.map(|mark| (mark, open))).collect()
            }
        };
        for (mark, window) in &marks {
            let compromise = Compromise { mark: mark.digest(), window: *window };
            let voiding = Voiding { mark: mark.to_string(), window: *window };
            self.put_document(&voiding.name(), &compromise);
            self.log(&Action::Compromise(voiding), &[]);
        }
        closed
    }

    fn put_trace(&mut self, prefix: &str, trace: Trace) {
        self.put_document(&trace_name(prefix, trace.line), &trace);
    }
}

impl Selection {
    /// Whether a named record needs a compromise of its own line. One that was never seen has
    /// signed nothing, and a work certificate bears its holder's marks.
    pub(super) fn voids_line_of(&self, record: &Record) -> bool {
        let by_holder = matches!(self, Self::Holder { .. });
        record.terms.as_ref().is_some_and(|terms| !by_holder || terms.kind != Kind::Work)
    }
}

impl Subject {
    fn mark(&self) -> Option<Mark> {
        match self {
            Self::Agent(agent) => Some(Mark::agent(agent)),
            Self::Sponsor(sponsor) => Some(Mark::sponsor(sponsor)),
            Self::Person(id) => Some(Mark::person(id)),
            Self::Key(key) => Some(Mark::key(*key)),
            Self::Unseen => None,
        }
    }
}

impl Document for Compromise {
    const COLLECTION: &'static str = "compromises";
}

impl Document for Trace {
    const COLLECTION: &'static str = "signing_lines";
}

fn mark_of(line: CredentialId) -> Mark {
    Mark::line(line.issuer, line.serial)
}

/// No name holds a line break.
fn by_subject(subject: &Subject) -> String {
    subject.document_name() + "\n"
}

fn by_serial(serial: Serial) -> String {
    format!("serial:{serial}\n")
}

fn trace_name(prefix: &str, line: CredentialId) -> String {
    format!("{prefix}{}", mark_of(line))
}

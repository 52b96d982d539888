//! The cases in which agents' names are stored.
//!
//! Bans, watches and traces are filed under a name as it was typed, and the store cannot search
//! without regard to case. So the ledger remembers each stored name that is not in lower case.

use std::collections::{BTreeMap, BTreeSet};

use drawbridge_certs::AgentName;

use crate::ban::{Ban, Subject};
use crate::changes::Changes;
use crate::decide::{Stamp, Trace};
use crate::draft::{Document as _, Draft};
use crate::store::{Reader, StoreError};

const COLLECTIONS: [&str; 3] = [Ban::COLLECTION, Stamp::COLLECTION, Trace::COLLECTION];
/// See [`Subject::document_name`].
const PREFIX: &str = "agent:";

/// By folded name. One whose documents are gone stays, and only costs a lookup.
#[derive(Default)]
pub(crate) struct Spellings(BTreeMap<String, BTreeSet<AgentName>>);

impl Spellings {
    pub(crate) fn load(&mut self, reader: &Reader) -> Result<(), StoreError> {
        COLLECTIONS.into_iter().try_for_each(|collection| {
            reader.each_document(collection, PREFIX, |name, _| {
                self.extend(agent_in(name));
                Ok(())
            })
        })
    }

    pub(crate) fn note(&mut self, changes: &Changes) {
        self.extend(agents_in(changes));
    }

    fn extend(&mut self, agents: impl IntoIterator<Item = AgentName>) {
        for agent in agents.into_iter().filter(|agent| agent.folded() != agent.as_str()) {
            self.0.entry(agent.folded()).or_default().insert(agent);
        }
    }
}

impl Draft<'_> {
    /// A subject in every spelling under which a document may name it.
    pub(crate) fn spellings(&self, subject: &Subject) -> Vec<Subject> {
        let Subject::Agent(agent) = subject else { return vec![subject.clone()] };
        let folded = agent.folded();
        let mut all = self.ledger.spellings.0.get(&folded).cloned().unwrap_or_default();
        all.extend(self.unapplied().flat_map(agents_in).filter(|other| other.is_same_as(agent)));
        all.extend(folded.parse::<AgentName>());
        all.insert(agent.clone());
        all.into_iter().map(Subject::Agent).collect()
    }

    /// The ban on a subject, in any spelling.
    pub(crate) fn ban_on(&self, subject: &Subject) -> Result<Option<Ban>, StoreError> {
        let mut spellings = self.spellings(subject).into_iter();
        spellings.find_map(|it| self.document(&it.document_name()).transpose()).transpose()
    }
}

fn agents_in(changes: &Changes) -> impl Iterator<Item = AgentName> {
    let documents = COLLECTIONS.into_iter().flat_map(|it| changes.documents_under(it, PREFIX));
    documents.filter_map(|(name, _)| agent_in(name))
}

/// A trace's name goes on after a line break.
fn agent_in(document: &str) -> Option<AgentName> {
    document.strip_prefix(PREFIX)?.split('\n').next()?.parse().ok()
}

//! Who came from whom, and what has been withdrawn.

use std::collections::BTreeSet;
use std::sync::Arc;

use drawbridge_certs::IssuerId;
use proptest::sample::Index as Pick;

use crate::{CredentialId, Kind, Record, Subject, Terms};

#[derive(Default)]
pub(super) struct Model {
    /// From the oldest.
    pub(super) all: Vec<Credential>,
    /// These two hold renewal lines.
    pub(super) revoked: BTreeSet<CredentialId>,
    pub(super) suspended: BTreeSet<CredentialId>,
    /// In lower case.
    pub(super) suspended_agents: BTreeSet<String>,
    pub(super) banned: Vec<Subject>,
    pub(super) revoked_authorities: BTreeSet<IssuerId>,
    /// The client CAs.
    pub(super) trusted: BTreeSet<IssuerId>,
}

#[derive(Clone)]
pub(super) struct Credential {
    pub(super) id: CredentialId,
    pub(super) line: CredentialId,
    /// The line that it derives from.
    pub(super) parent: Option<CredentialId>,
    pub(super) terms: Arc<Terms>,
}

impl Model {
    pub(super) fn add(
        &mut self,
        granted: Option<Record>,
        line: CredentialId,
        parent: Option<CredentialId>,
    ) {
        if let Some(Record { id, terms: Some(terms), .. }) = granted {
            self.all.push(Credential { id, line, parent, terms });
        }
    }

    /// One of the last few, since older ones are mostly dead.
    pub(super) fn pick(
        &self,
        pick: Pick,
        wanted: impl Fn(&Credential) -> bool,
    ) -> Option<Credential> {
        let recent: Vec<_> = self.all.iter().rev().filter(|it| wanted(it)).take(3).collect();
        (!recent.is_empty()).then(|| recent[pick.index(recent.len())].clone())
    }

    pub(super) fn unban(&mut self, subject: &Subject) {
        let folded = |subject: &Subject| subject.to_string().to_lowercase();
        self.banned.retain(|other| folded(other) != folded(subject));
    }

    pub(super) fn resume(&mut self, named: &Credential) {
        self.suspended.remove(&named.line);
        if !named.is_token() {
            self.suspended_agents.remove(&named.terms.agent.as_str().to_lowercase());
        }
    }

    /// Why a credential must not be admitted, if it must not.
    pub(super) fn objection_to(&self, id: CredentialId) -> Option<&'static str> {
        let find = |id| self.all.iter().find(|it| it.id == id);
        let own = find(id)?;
        let lineage: Vec<_> = std::iter::successors(Some(own), |it| find(it.parent?)).collect();
        let is_untrusted = |it: &&Credential| {
            matches!(it.terms.kind, Kind::Outside { .. }) && !self.trusted.contains(&it.id.issuer)
        };
        let name = own.terms.agent.as_str().to_lowercase();
        let objections = [
            (lineage.iter().any(|it| self.revoked.contains(&it.line)), "revoked"),
            (lineage.iter().any(|it| self.suspended.contains(&it.line)), "suspended"),
            (lineage.iter().any(is_untrusted), "not trusted"),
            (self.revoked_authorities.contains(&id.issuer), "its authority is revoked"),
            (self.banned.iter().any(|subject| own.belongs_to(subject)), "banned"),
            (!own.is_token() && self.suspended_agents.contains(&name), "its agent is suspended"),
        ];
        objections.into_iter().find_map(|(holds, why)| holds.then_some(why))
    }
}

impl Credential {
    pub(super) fn is_token(&self) -> bool {
        self.terms.kind == Kind::EnrollmentToken
    }

    pub(super) fn belongs_to(&self, subject: &Subject) -> bool {
        match subject {
            Subject::Agent(name) => {
                !self.is_token() && name.as_str().eq_ignore_ascii_case(self.terms.agent.as_str())
            }
            Subject::Sponsor(name) => {
                name.as_str().eq_ignore_ascii_case(self.terms.sponsor.as_str())
            }
            Subject::Key(key) => self.terms.key == Some(*key),
            Subject::Person(_) | Subject::Unseen => false,
        }
    }
}

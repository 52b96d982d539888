//! Client CAs that have been taken out of the configuration.
//!
//! The edge refuses such a CA's own certificates, since no path leads to it. What they minted has
//! no chain to check. So all of it is suspended, under a hold that names the issuer, and resumed
//! when the issuer is trusted again.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use drawbridge_certs::IssuerId;
use serde::{Deserialize, Serialize};

use super::IssueError;
use crate::audit::action::Action;
use crate::audit::detail::Suspension;
use crate::draft::{Document, Draft};
use crate::record::{CredentialId, Kind, Record, Terms};
use crate::state::{Event, Phase};
use crate::store::StoreError;

/// An issuer of outside certificates to which no trusted CA is known to lead.
#[derive(PartialEq, Serialize, Deserialize)]
struct Distrust {
    issuer: IssuerId,
    /// The CAs that are trusted. A chain may yet show that one of them stands above the issuer.
    trusted: BTreeSet<IssuerId>,
}

/// What an issuer's records say of it.
#[derive(Clone, Copy, PartialEq)]
enum Finding {
    Untrusted,
    /// It is under a trusted CA, or issues no outside certificates.
    Sound,
}

impl Draft<'_> {
    /// Suspends what the issuers that are not under a `trusted` CA have vouched for. Says whether
    /// it changed anything.
    pub(crate) fn distrust_others(&mut self, trusted: &BTreeSet<IssuerId>) -> bool {
        for &issuer in self.ledger.issuers.difference(trusted) {
            let distrust = Distrust { issuer, trusted: trusted.clone() };
            let before = self.document::<Distrust>(&issuer.to_string()).ok().flatten();
            if before.as_ref() == Some(&distrust)
                || self.judge(issuer, trusted) != Finding::Untrusted
            {
                continue;
            }
            let action = Action::Suspend(Suspension::Issuer(issuer));
            let hold = CredentialId::of_authority(issuer);
            self.transition(&action, self.vouched_for_by(issuer), &Event::Suspend { hold });
            self.put_document(&issuer.to_string(), &distrust);
        }
        !self.changes.is_empty()
    }

    /// Resumes what was suspended for want of a CA that is now `trusted`. Says whether it changed
    /// anything.
    pub(crate) fn trust_again(&mut self, trusted: &BTreeSet<IssuerId>) -> Result<bool, StoreError> {
        for Distrust { issuer, .. } in self.documents::<Distrust>("")?.into_values() {
            if trusted.contains(&issuer) || self.judge(issuer, trusted) == Finding::Sound {
                self.lift_distrust(issuer);
            }
        }
        Ok(!self.changes.is_empty())
    }

    /// For an outside certificate whose chain the edge has verified. The chain either clears its
    /// issuer, or was verified under a configuration that is out of date.
    pub(super) fn review_distrust(
        &mut self,
        issuer: IssuerId,
        chain: &[CredentialId],
    ) -> Result<(), IssueError> {
        match self.document::<Distrust>(&issuer.to_string())? {
            Some(distrust) if leads_to(&distrust.trusted, chain) => self.lift_distrust(issuer),
            Some(_) => return Err(IssueError::Ancestor(Phase::Suspended)),
            None => {}
        }
        Ok(())
    }

    /// Whether a credential derives from a certificate of an issuer that is not trusted.
    pub(super) fn is_distrusted(&self, terms: &Terms) -> Result<bool, StoreError> {
        for line in self.registered_ancestors(terms) {
            if self.document::<Distrust>(&line.issuer.to_string())?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn lift_distrust(&mut self, issuer: IssuerId) {
        let (action, hold) =
            (Action::Resume(Suspension::Issuer(issuer)), CredentialId::of_authority(issuer));
        self.transition(&action, self.vouched_for_by(issuer), &Event::Resume { hold });
        self.remove_document::<Distrust>(&issuer.to_string());
    }

    /// One record is enough to clear an issuer, so a sound one costs no scan.
    fn judge(&self, issuer: IssuerId, trusted: &BTreeSet<IssuerId>) -> Finding {
        let anchors = trusted.clone();
        let on_disk = self.ledger.read(move |reader| {
            let mut finding = Finding::Sound;
            reader.each_record_of(issuer, |record| weigh(&record, &anchors, &mut finding))?;
            Ok(finding)
        });
        on_disk.unwrap_or_else(|_| {
            let (mut finding, live) =
                (Finding::Sound, self.ledger.index.live_where(|it| it.id.issuer == issuer));
            let _ = live.iter().try_for_each(|live| weigh(&live.record(), trusted, &mut finding));
            finding
        })
    }

    /// The issuer's live certificates, and what derives from any of its certificates.
    fn vouched_for_by(&self, issuer: IssuerId) -> Vec<Record> {
        let is_theirs = |id: &CredentialId| id.issuer == issuer;
        let found = self
            .ledger
            .index
            .live_where(|live| is_theirs(&live.id) || live.terms.ancestors.iter().any(is_theirs));
        let found = found.iter().filter(|live| {
            is_theirs(&live.id)
                || self.registered_ancestors(&live.terms).any(|line| is_theirs(&line))
        });
        found.filter_map(|live| self.record(live.id).ok().flatten()).collect()
    }

    /// The other ancestors are intermediate CAs, which may be trusted though their issuer is not.
    fn registered_ancestors(&self, terms: &Terms) -> impl Iterator<Item = CredentialId> {
        terms.ancestors.iter().copied().filter(|line| self.phase(*line).is_some())
    }
}

impl Document for Distrust {
    const COLLECTION: &'static str = "distrusted_issuers";
}

fn weigh(record: &Record, trusted: &BTreeSet<IssuerId>, finding: &mut Finding) -> ControlFlow<()> {
    // A certificate that was revoked before its first use was recorded without its chain.
    let Some(terms) = record.terms.as_ref().filter(|_| record.state.phase() != Phase::Revoked)
    else {
        return ControlFlow::Continue(());
    };
    if matches!(terms.kind, Kind::Outside { .. }) && !leads_to(trusted, &terms.ancestors) {
        *finding = Finding::Untrusted;
        return ControlFlow::Continue(());
    }
    *finding = Finding::Sound;
    ControlFlow::Break(())
}

fn leads_to(trusted: &BTreeSet<IssuerId>, intermediates: &[CredentialId]) -> bool {
    intermediates.iter().any(|ca| trusted.contains(&ca.issuer))
}

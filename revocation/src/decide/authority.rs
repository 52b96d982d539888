//! Revoking a bridge authority. A record of its own says so, which is in memory like any other and
//! is never purged.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use drawbridge_certs::{IssuerId, Serial};

use super::IssueError;
use crate::draft::Draft;
use crate::index::{Index, Standing};
use crate::record::{CredentialId, Record};
use crate::state::Phase;
use crate::store::StoreError;

impl CredentialId {
    /// Stands where a certificate has its CA.
    pub(crate) const AUTHORITIES: IssuerId = IssuerId([0, 0, 0, 0, 0, 0, 0, 0xca]);

    /// Revoking this ends all that the authority signed, and lets it sign no more.
    pub fn of_authority(authority: IssuerId) -> Self {
        let mut serial = [0; Serial::BYTES];
        serial[Serial::BYTES - authority.0.len()..].copy_from_slice(&authority.0);
        Self { issuer: Self::AUTHORITIES, serial: Serial(serial) }
    }

    pub(super) fn as_authority(self) -> Option<IssuerId> {
        let authority = IssuerId(*self.serial.0.last_chunk()?);
        (self == Self::of_authority(authority)).then_some(authority)
    }
}

impl Index {
    pub fn is_authority_revoked(&self, authority: IssuerId) -> bool {
        matches!(self.standing(CredentialId::of_authority(authority)), Standing::Dead(_))
    }
}

impl Draft<'_> {
    /// A certificate may have been signed just before its authority was revoked.
    pub(super) fn ensure_authority_stands(&self, authority: IssuerId) -> Result<(), IssueError> {
        match self.phase(CredentialId::of_authority(authority)) {
            Some(Phase::Revoked) => Err(IssueError::AuthorityRevoked(authority)),
            _ => Ok(()),
        }
    }

    /// Adds the live certificates of these authorities, and what falls with them. A line that has
    /// moved on to another authority lives on, which is what a rotation is for: only the registry
    /// could admit it, and no CA's key. Returns the credentials that carry such lines.
    pub(super) fn reach_signed_by(
        &self,
        authorities: &[IssuerId],
        reached: &mut BTreeMap<CredentialId, Record>,
        unreadable: &mut Option<StoreError>,
    ) -> Vec<Record> {
        if authorities.is_empty() {
            return Vec::new();
        }
        let issued = self.ledger.index.live_where(|live| authorities.contains(&live.id.issuer));
        reached.extend(issued.iter().map(|live| (live.id, live.record())));
        let mut living = Vec::new();
        // What derives from a certificate may outlive it.
        let is_theirs = |line: &CredentialId| authorities.contains(&line.issuer);
        let derived =
            self.ledger.index.live_where(|live| live.terms.ancestors.iter().any(is_theirs));
        let parents =
            derived.iter().flat_map(|live| live.terms.ancestors.clone()).filter(is_theirs);
        let mut lines: BTreeSet<_> = issued.iter().map(|live| live.line()).chain(parents).collect();
        for authority in authorities {
            match self.lines_renewed_under(*authority) {
                Ok(renewed) => lines.extend(renewed),
                Err(error) => *unreadable = Some(error),
            }
        }
        for line in lines {
            let family = self.family(line);
            let is_carrier = |record: &&Record| {
                record.line() == line
                    && record.state.supersession().is_none()
                    && !authorities.contains(&record.id.issuer)
            };
            match family.iter().find(is_carrier) {
                Some(carrier) => living.push(carrier.clone()),
                None => reached.extend(family.into_iter().map(|record| (record.id, record))),
            }
        }
        living.retain(|carrier| !reached.contains_key(&carrier.id));
        living
    }

    /// A line is named by its first certificate, so only the records on disk tell that it later
    /// passed through this authority. They are kept while anything derives from the line.
    fn lines_renewed_under(&self, issuer: IssuerId) -> Result<BTreeSet<CredentialId>, StoreError> {
        self.ledger.read(move |reader| {
            let mut lines = BTreeSet::new();
            reader.each_record_of(issuer, |record| {
                lines.extend(record.terms.and_then(|terms| terms.renews));
                ControlFlow::Continue(())
            })?;
            Ok(lines)
        })
    }
}

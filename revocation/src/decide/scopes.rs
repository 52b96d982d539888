//! Changing the scopes of a credential that is in use.

use std::sync::Arc;

use drawbridge_certs::{IssuerId, Scope, Serial};

use super::LookupError;
use super::issue::MAX_SCOPES;
use crate::audit::Mention;
use crate::draft::Draft;
use crate::record::{Record, Terms};
use crate::state::Phase;

#[derive(Clone, Debug)]
pub struct Rescope {
    pub serial: Serial,
    pub issuer: Option<IssuerId>,
    /// The whole new set.
    pub scopes: Vec<Scope>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScopeError {
    #[error(transparent)]
    Lookup(#[from] LookupError),
    #[error("{0} is {1}, which is final")]
    Dead(Serial, Phase),
    #[error("a credential holds at most {MAX_SCOPES} scopes")]
    TooMany,
}

/// A change is two commands, since its halves take effect on different sides of the commit.
impl Draft<'_> {
    /// Takes away what is not in the new set, from the renewal line and all that derives from it.
    pub fn narrow_scopes(&mut self, request: &Rescope) -> Result<(), ScopeError> {
        self.rescope("narrow", request, |_, scopes| {
            scopes.retain(|scope| request.scopes.contains(scope));
        })
    }

    /// Adds what is missing, to the renewal line alone.
    pub fn widen_scopes(&mut self, request: &Rescope) -> Result<(), ScopeError> {
        self.rescope("widen", request, |is_of_line, scopes| {
            scopes.extend(request.scopes.iter().filter(|_| is_of_line).cloned());
            scopes.sort();
            scopes.dedup();
        })
    }

    fn rescope(
        &mut self,
        action: &str,
        request: &Rescope,
        change: impl Fn(bool, &mut Vec<Scope>),
    ) -> Result<(), ScopeError> {
        if request.scopes.len() > MAX_SCOPES {
            return Err(ScopeError::TooMany);
        }
        let named = self.find(request.serial, request.issuer)?;
        let family = self.family(named.line());
        if family.is_empty() {
            return Err(ScopeError::Dead(request.serial, named.state.phase()));
        }
        let mut changed = Vec::new();
        for record in family {
            let Some(old) = &record.terms else { continue };
            let mut terms = Terms::clone(old);
            change(record.line() == named.line(), &mut terms.scopes);
            if terms != **old {
                changed.push(Mention::from(&record));
                self.put(Record { terms: Some(Arc::new(terms)), ..record });
            }
        }
        if !changed.is_empty() {
            self.audit(action, Some(&describe(&request.scopes)), &changed);
        }
        Ok(())
    }
}

pub(super) fn describe(scopes: &[Scope]) -> String {
    scopes.iter().fold("scopes:".to_owned(), |text, scope| text + " " + scope.as_str())
}

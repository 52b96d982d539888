//! Suspension and its lifting. Both reach the whole renewal line and all that derives from it.

use drawbridge_certs::{IssuerId, Serial};

use super::LookupError;
use crate::audit::Mention;
use crate::draft::Draft;
use crate::state::{Event, Phase, State};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HoldError {
    #[error(transparent)]
    Lookup(#[from] LookupError),
    #[error("{0} is {1}, which is final")]
    Dead(Serial, Phase),
    #[error("{0} is suspended through {1}, from which it derives; resume that one")]
    HeldByAncestor(Serial, Serial),
}

impl Draft<'_> {
    /// Returns what changed, which is nothing if the credential was already suspended.
    pub fn suspend(
        &mut self,
        serial: Serial,
        issuer: Option<IssuerId>,
    ) -> Result<Vec<Mention>, HoldError> {
        let record = self.find(serial, issuer)?;
        let (hold, family) = (record.line(), self.family(record.line()));
        if family.is_empty() {
            return Err(HoldError::Dead(serial, record.state.phase()));
        }
        Ok(self.transition("suspend", None, family, &Event::Suspend { hold }))
    }

    /// An expired credential can be named too, to free the descendants that it still holds.
    pub fn resume(
        &mut self,
        serial: Serial,
        issuer: Option<IssuerId>,
    ) -> Result<Vec<Mention>, HoldError> {
        let record = self.find(serial, issuer)?;
        let hold = record.line();
        let changed = self.lift_holds(hold);
        match record.state {
            _ if !changed.is_empty() => Ok(changed),
            State::Suspended { holds, .. } => {
                Err(HoldError::HeldByAncestor(serial, holds.first().unwrap_or(&hold).serial))
            }
            State::Expired(_) | State::Revoked(_) => {
                Err(HoldError::Dead(serial, record.state.phase()))
            }
            State::Active | State::Superseded(_) => Ok(changed),
        }
    }
}

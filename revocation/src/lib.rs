//! The life of every credential: its state machine, the store that keeps it and the index that
//! the edge reads.
//!
//! One thread writes. It takes commands from [`Registry`], decides each against a [`Draft`], and
//! commits them in groups. Taking access away is applied to the [`Index`] before the commit;
//! giving access is applied only after it.

mod actor;
mod audit;
mod backup;
mod ban;
mod changes;
mod decide;
mod draft;
mod index;
mod ledger;
mod record;
mod registry;
mod state;
mod store;

#[cfg(test)]
mod tests;

pub use audit::{AuditError, AuditEvent, AuditHead, Caller, Cause, Mention};
pub use backup::{Backup, BackupError, BackupFile};
pub use ban::{Ban, Subject};
pub use decide::recovery::{Knowledge, Recovery, RecoveryStage, Replayed, Restore, Witness};
pub use decide::{
    BanPolicy, Enrollment, HoldError, IssueError, LookupError, MAX_SCOPES, Quota, RenewError,
    Report, Rescope, Revoke, RevokeError, ScopeError, Selection, SpendError, UnknownSerials,
};
pub use draft::{Document, Draft};
pub use index::{Attachment, Counts, Index, Live, Standing};
pub use record::{ATTACHED, Allowance, CredentialId, Grant, Kind, Record, Terms};
pub use registry::{CommitError, Effect, Filter, Registry, Withdrawn};
pub use state::{Phase, Revocation, State, Supersession};
pub use store::{FORMAT_VERSION, OpenError, Store, StoreError};

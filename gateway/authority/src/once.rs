//! Ids that are good once in the whole fleet, and across restarts.

use std::time::Duration;

use drawbridge_certs::{Sha256, Timestamp};
use drawbridge_revocation::{Caller, CredentialId, Draft, Registry, StoreError};

use crate::error::ApiError;
use crate::expiring::Table;
use crate::service::Service;

/// An agent at its full rate holds a few thousand, so no handful of them crowds out the rest.
const USED: Table<()> = Table::new("used", "recently used proofs", 500_000);
/// Two nodes' clocks may each be a minute off. An id is kept until it has expired on both.
const CLOCK_MARGIN: Duration = Duration::from_mins(2);

impl Service {
    /// Whether this is the first use of `id` by this renewal line. The caller must refuse the id
    /// itself after `expires`, which should be minutes away at most.
    ///
    /// It waits for a commit, so it is for the gateway's own endpoints and never for a proxied request.
    pub(crate) async fn use_once(
        &self,
        line: CredentialId,
        id: &str,
        expires: Timestamp,
    ) -> Result<bool, ApiError> {
        self.rates.single_uses.check(&line)?;
        let (cause, id) = (Caller::new("gateway", "replay check").into(), line.attached(id));
        Ok(self.registry().grant(cause, move |draft| spend(draft, &id, expires)).await?)
    }
}

/// Like [`Service::use_once`] as a part of a larger command, whose caller limits the rate.
pub(crate) fn spend(draft: &mut Draft<'_>, id: &str, expires: Timestamp) -> Result<bool, ApiError> {
    let (name, forgotten) = (name(id), expires + CLOCK_MARGIN);
    // A command that was held up for that long can no longer tell.
    if draft.now() >= forgotten || USED.get(draft, &name)?.is_some() {
        return Ok(false);
    }
    USED.insert(draft, &name, (), forgotten).map(|()| true)
}

/// Only saves work: the commit decides.
pub(crate) async fn is_spent(registry: &Registry, id: &str) -> Result<bool, StoreError> {
    Ok(USED.read(registry, &name(id)).await?.is_some())
}

fn name(id: &str) -> String {
    Sha256::of(id.as_bytes()).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expiring::tests::{commit, registry};

    #[tokio::test]
    async fn an_id_is_kept_past_its_expiry_and_never_fresh_once_it_may_be_forgotten() {
        let (_directory, registry) = registry();
        let offer = |id, expires| commit(&registry, move |draft| spend(draft, id, expires));
        let now = Timestamp::now();
        assert_eq!(tokio::join!(offer("a", now), offer("a", now)), (Ok(true), Ok(false)));
        assert_eq!(offer("b", now - CLOCK_MARGIN).await, Ok(false));
    }
}

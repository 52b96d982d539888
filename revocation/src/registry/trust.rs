//! Following the configuration's list of CAs.

use std::collections::BTreeSet;

use drawbridge_certs::IssuerId;

use super::{CommitError, Registry};
use crate::audit::{Caller, Cause};
use crate::draft::Draft;
use crate::store::StoreError;

impl Registry {
    /// Suspends the outside certificates that are under none of these CAs, with all that derives
    /// from them, and resumes those that are under one again. It commits only if that changes
    /// something.
    pub async fn trust_only(&self, cas: BTreeSet<IssuerId>) -> Result<(), CommitError<StoreError>> {
        let cause = || Cause::from(Caller::new("gateway", "configuration"));
        let trusted = cas.clone();
        let distrust = move |draft: &mut Draft<'_>| Ok(draft.distrust_others(&trusted));
        if self.inspect(distrust.clone()).await? {
            self.withdraw(cause(), distrust).await?;
        }
        let trust_again = move |draft: &mut Draft<'_>| draft.trust_again(&cas);
        if self.inspect(trust_again.clone()).await? {
            self.grant(cause(), trust_again).await?;
        }
        Ok(())
    }
}

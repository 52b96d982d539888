//! The CRLs of the CAs above a bridge authority. Where the gateway lacks the key, it keeps the
//! newest one that it was given.

use drawbridge_certs::{Certificate, Crl, CrlReason, IssuerId, SigningCa, Timestamp, text};
use drawbridge_revocation::internal::{Action, detail};
use drawbridge_revocation::{Cause, Document, StoreError};
use serde::{Deserialize, Serialize};

use super::crl::Entries;
use super::listing_of;
use crate::error::ApiError;
use crate::service::Service;

/// Ten thousand entries, and a commit of a size that a fleet can carry.
const MAX_KEPT_BYTES: usize = 512 << 10;

/// Named by its issuer.
#[derive(Serialize, Deserialize)]
struct KeptCrl {
    pem: String,
    this_update: Timestamp,
}

impl Service {
    /// Keeps the CRLs of a file, to publish them. Returns their issuers, and warnings.
    pub async fn keep_crls(
        &self,
        cause: Cause,
        file: &[u8],
    ) -> Result<(Vec<IssuerId>, Vec<String>), ApiError> {
        self.issuer.catch_up().await?;
        let crls = Crl::verify_all(file, &self.upper_cas()).map_err(|error| match error {
            drawbridge_certs::CrlError::UnknownIssuer(name) => {
                ApiError::invalid(format_args!("{name} is not a CA above a bridge authority"))
            }
            other => ApiError::invalid(other),
        })?;
        let (mut kept, mut warnings) = (Vec::new(), Vec::new());
        for crl in &crls {
            let &Crl { issuer, this_update, next_update, ref der, .. } = crl;
            if let Some(end) = next_update.filter(|end| *end <= Timestamp::now()) {
                return Err(ApiError::invalid(format_args!("the CRL expired at {end}")));
            }
            if der.len() > MAX_KEPT_BYTES {
                return Err(ApiError::invalid("the CRL is larger than 512 KiB"));
            }
            let listed = self.issuer.authority.bridges().filter(|ca| ca.is_revoked_by(crl));
            let listed = listed.map(SigningCa::id);
            let admitted = listed.filter(|id| !self.registry().index().is_authority_revoked(*id));
            warnings.extend(admitted.map(|id| {
                format!("the CRL revokes the chain of {id}, which this gateway admits until `drawbridge ca revoke {id}`")
            }));
            kept.push((issuer, KeptCrl { pem: text::to_pem("X509 CRL", der), this_update }));
        }
        let issuers = kept.iter().map(|(issuer, _)| *issuer).collect();
        let commit = self.registry().grant(cause, move |draft| {
            for (issuer, crl) in &kept {
                let present = draft.document::<KeptCrl>(&issuer.to_string())?;
                if present.is_some_and(|present| present.this_update > crl.this_update) {
                    return Err(ApiError::conflict("refused", "a newer CRL is published already"));
                }
                draft.put_document(&issuer.to_string(), crl);
                draft.log(
                    &Action::CaCrl(detail::CaCrl { issuer: *issuer, this_update: crl.this_update }),
                    &[],
                );
            }
            Ok(())
        });
        commit.await?;
        Ok((issuers, warnings))
    }

    /// The CRL that is published for a CA whose key the gateway does not have.
    pub async fn kept_crl(&self, id: IssuerId) -> Result<Option<Crl>, StoreError> {
        let authority = &self.issuer.authority;
        let mut cas = self.upper_cas();
        cas.retain(|ca| ca.as_issuer() == id);
        let file = match self.registry().document::<KeptCrl>(&id.to_string()).await? {
            Some(kept) => Some(kept.pem.into_bytes()),
            None if id == authority.root().as_issuer() => authority.first_root_crl(),
            None => None,
        };
        Ok(file.and_then(|file| Crl::verify_all(&file, &cas).ok()?.pop()))
    }

    /// The revoked bridge authorities that one CA signed.
    pub(super) async fn revoked_under(&self, id: IssuerId) -> Result<Entries, StoreError> {
        let mut entries = Entries::new();
        for ca in self.issuer.authority.bridges() {
            if ca.above().first().is_some_and(|issuer| issuer.as_issuer() == id)
                && let Some(revocation) = self.issuer.revocation_of(ca.id()).await?
            {
                let listing = listing_of(&revocation, CrlReason::CaCompromise);
                entries.insert(ca.certificate().serial(), listing);
            }
        }
        Ok(entries)
    }

    fn upper_cas(&self) -> Vec<&Certificate> {
        self.issuer.authority.bridges().flat_map(SigningCa::above).collect()
    }
}

impl Document for KeptCrl {
    const COLLECTION: &'static str = "upper_crls";
}

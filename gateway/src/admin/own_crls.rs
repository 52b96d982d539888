//! What `import-crl` makes of the lists that concern the gateway's own certificates.

use drawbridge_certs::{Certificate, Crl, SigningCa};
use drawbridge_revocation::{CredentialId, Revoke, Selection};

use crate::serve::Gateway;

/// Every CA whose list may be imported.
pub(super) fn signers(gateway: &Gateway) -> Vec<Certificate> {
    let own = gateway.service.issuer.authority.bridges().flat_map(SigningCa::chain);
    own.chain(gateway.loaded().inputs.trust.client_cas()).cloned().collect()
}

/// Returns warnings, and the revocations of the bridge authorities that are listed. It leaves in
/// `crls` only what is to be revoked by serial, which reaches a whole renewal line.
pub(super) fn sift(gateway: &Gateway, crls: &mut [Crl]) -> (Vec<String>, Vec<Revoke>) {
    let (authority, loaded) = (&gateway.service.issuer.authority, gateway.loaded());
    let listed = authority.bridges().filter(|ca| crls.iter().any(|crl| ca.is_revoked_by(crl)));
    let listed: Vec<_> = listed.map(SigningCa::id).collect();
    let mut warnings: Vec<_> =
        listed.iter().map(|id| format!("a CRL revokes the bridge authority {id}")).collect();
    for crl in crls {
        let issuer = crl.issuer;
        if authority.find_bridge(issuer).is_none() {
            if loaded.inputs.trust.client_cas().any(|ca| ca.as_issuer() == issuer) {
                continue;
            }
            crl.serials.clear();
        } else if listed.contains(&issuer)
            || gateway.registry().index().is_authority_revoked(issuer)
        {
            // They fall with it, and the lines that have left it do not.
            crl.serials.clear();
        } else {
            crl.serials.retain(|serial| !crl.blameless.contains(serial));
            if crl.on_hold > 0 {
                let held = crl.on_hold;
                warnings.push(format!(
                    "{held} of the entries of {issuer} are only on hold, and were passed over"
                ));
            }
        }
        crl.on_hold = 0;
    }
    let revoke = |id| Revoke {
        selection: Selection::Certificates([(CredentialId::of_authority(id), None)].into()),
        detail: Some(format!("the bridge authority {id}, from a CRL")),
        since: None,
    };
    (warnings, listed.into_iter().map(revoke).collect())
}

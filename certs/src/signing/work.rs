//! The work certificate: it signs for one repository, and opens no connection.

use rcgen::{CertificateParams, CustomExtension, ExtendedKeyUsagePurpose as Usage, SanType};

use super::{FormatError, Mark, Repository};
use crate::certificate::{Certificate, IssuerId};
use crate::clock::{Span, Timestamp};
use crate::keys::PublicKey;
use crate::names::{AgentName, Realm, Sponsor};
use crate::profile;

/// The default, and the longest.
pub const WORK_LIFETIME: Span = Span::from_secs(300);

/// Claims are alternative names: they need no private OID, and every tool prints them.
const SCHEME: &str = "drawbridge:";
const REPOSITORY: &str = "repository:";

pub struct WorkProfile<'a> {
    pub realm: &'a Realm,
    pub agent: &'a AgentName,
    pub sponsor: &'a Sponsor,
    pub key: &'a PublicKey,
    pub repository: &'a Repository,
    /// The marks that it has from its parent.
    pub lineage: &'a [Mark],
    /// A workload's certificate, whose build facts are carried over.
    pub build: Option<&'a Certificate>,
    pub lifetime: Span,
}

/// What a work certificate says. Reading it does not make it trusted.
#[derive(Clone, Debug)]
pub struct WorkCertificate {
    pub agent: AgentName,
    pub sponsor: Sponsor,
    pub repository: Repository,
    pub(super) marks: Vec<Mark>,
}

impl WorkProfile<'_> {
    /// It is not backdated: it is judged by the authority's own clock.
    pub(crate) fn params(
        &self,
        now: Timestamp,
        not_after: Timestamp,
    ) -> Result<CertificateParams, rcgen::Error> {
        let mut params = profile::leaf(now, not_after, Usage::CodeSigning);
        params.not_before = now.to_x509();
        // OpenSSL and GnuTLS look for this one in a CMS signer.
        params.extended_key_usages.push(Usage::EmailProtection);
        params.distinguished_name = profile::agent_subject(self.realm, self.sponsor, self.agent);
        let claims = std::iter::once(format!("{REPOSITORY}{}", self.repository))
            .chain(self.lineage.iter().map(Mark::to_string));
        for claim in claims {
            params.subject_alt_names.push(SanType::URI(format!("{SCHEME}{claim}").try_into()?));
        }
        for extension in self.build.into_iter().flat_map(Certificate::extensions) {
            let oid: Vec<u64> = extension.extn_id.arcs().map(u64::from).collect();
            if oid.starts_with(&profile::BUILD_FACTS) {
                let value = extension.extn_value.as_bytes().to_vec();
                params.custom_extensions.push(CustomExtension::from_oid_content(&oid, value));
            }
        }
        Ok(params)
    }
}

impl WorkCertificate {
    pub fn read(certificate: &Certificate, issuer: IssuerId) -> Result<Self, FormatError> {
        let read = || {
            let uris: Vec<_> = certificate.uris().collect();
            let claims = || uris.iter().filter_map(|uri| uri.strip_prefix(SCHEME));
            let repository = claims().find_map(|claim| claim.strip_prefix(REPOSITORY))?;
            let agent = certificate.common_name()?.parse().ok()?;
            let sponsor = certificate.organisational_unit()?.parse().ok()?;
            let own = [
                Mark::line(issuer, certificate.serial()),
                Mark::agent(&agent),
                Mark::sponsor(&sponsor),
                Mark::all(),
            ];
            let keys = certificate.key_fingerprints().into_iter().map(Mark::key);
            let marks =
                claims().map(|claim| Mark(claim.to_owned())).chain(own).chain(keys).collect();
            Some(Self { agent, sponsor, repository: repository.parse().ok()?, marks })
        };
        read().ok_or(FormatError::Shape("its certificate is not a work certificate"))
    }
}

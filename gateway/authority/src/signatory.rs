//! Who answers for what is approved or minted.

use std::sync::Arc;

use drawbridge_certs::Sponsor;

pub struct Signatory {
    pub(crate) name: Sponsor,
    /// Set for a person who signed in at the identity provider.
    pub(crate) id: Option<Arc<str>>,
}

impl From<Sponsor> for Signatory {
    fn from(name: Sponsor) -> Self {
        Self { name, id: None }
    }
}

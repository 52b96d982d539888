//! `[verifiers]`: where CRLs and OCSP are offered to systems beside the gateway.

use drawbridge_authority::pki;
use drawbridge_certs::Span;
use serde::{Deserialize, Deserializer};

use super::ListenAddress;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [verifiers] table")]
pub(crate) struct VerifierSettings {
    /// Plain HTTP, which is all that most OCSP clients speak.
    pub(crate) listen: Option<ListenAddress>,
    #[serde(deserialize_with = "base_url")]
    url: Option<String>,
    #[serde(deserialize_with = "crl_lifetime")]
    crl_lifetime: Option<Span>,
}

impl VerifierSettings {
    /// What bridge certificates are to name.
    pub(crate) fn published_at(&self) -> Option<String> {
        self.url.as_ref().map(|url| format!("{url}{}", pki::PATH))
    }

    pub(super) fn for_authority(&self) -> pki::Settings {
        self.crl_lifetime.map(|crl_lifetime| pki::Settings { crl_lifetime }).unwrap_or_default()
    }
}

fn base_url<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    let text = String::deserialize(from)?;
    let is_web = |url: http::Uri| matches!(url.scheme_str(), Some("http" | "https"));
    if text.parse().is_ok_and(is_web) && text.is_ascii() && !text.contains(['@', '?', '#']) {
        Ok(Some(text.trim_end_matches('/').to_owned()))
    } else {
        Err(serde::de::Error::custom("expected a URL like http://pki.example.com:9480"))
    }
}

/// A tenth of it passes between two scans of the store.
fn crl_lifetime<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Span>, D::Error> {
    let lifetime = Span::deserialize(from)?;
    if (Span::from_secs(300)..=Span::from_secs(30 * 24 * 3600)).contains(&lifetime) {
        Ok(Some(lifetime))
    } else {
        Err(serde::de::Error::custom("a CRL lives from 5m to 30d"))
    }
}

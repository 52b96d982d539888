//! `[[tls.sni]]`: further server certificates, each shown to the clients that ask for its names.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::bail;
use drawbridge_certs::Timestamp;
use drawbridge_edge::{KeyedChain, NamedChain, host_matches};
use serde::Deserialize;

use super::Host;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[tls.sni]] table with `certificate` and `key`")]
pub(super) struct SniSettings {
    certificate: PathBuf,
    key: PathBuf,
    /// Narrows the certificate to some of its names.
    #[serde(default)]
    hosts: Vec<Host>,
}

impl SniSettings {
    pub(super) fn files(&mut self) -> [&mut PathBuf; 2] {
        [&mut self.certificate, &mut self.key]
    }

    pub(super) fn load(&self, now: Timestamp) -> anyhow::Result<NamedChain> {
        let chain = KeyedChain::load_current(&self.certificate, &self.key, now)?;
        let file = self.certificate.display();
        let mut covered = chain.leaf.hosts();
        // SNI carries names only (RFC 6066, 3).
        covered.retain(|host| host.parse::<IpAddr>().is_err());
        if covered.is_empty() {
            bail!(
                "{file}: the certificate has no DNS name in its subjectAltName, so SNI cannot choose it"
            );
        }
        let is_covered = |host: &str| {
            covered.iter().any(|name| name.eq_ignore_ascii_case(host) || host_matches(name, host))
        };
        if let Some(host) = self.hosts.iter().find(|host| !is_covered(host.as_str())) {
            bail!("{file}: the certificate has no DNS name that covers {host}");
        }
        let chosen = self.hosts.iter().map(Host::to_string).collect();
        Ok(NamedChain { hosts: if self.hosts.is_empty() { covered } else { chosen }, chain })
    }
}

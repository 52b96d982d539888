//! `[[tls.sni]]`: further server certificates, each shown to the clients that ask for its names.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;
use drawbridge_certs::Timestamp;
use drawbridge_certs::text::printable;
use drawbridge_edge::{KeyedChain, NamedChain, host_matches};
use parking_lot::Mutex;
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
    /// What was loaded last, since the configuration file was read.
    #[serde(skip)]
    last: Arc<Mutex<Option<NamedChain>>>,
}

impl SniSettings {
    pub(super) fn files(&mut self) -> [&mut PathBuf; 2] {
        [&mut self.certificate, &mut self.key]
    }

    /// A fault that appears later is only warned of. Otherwise one lapsed certificate would hold up
    /// the renewal of the gateway's own, and the replacement of all others.
    pub(super) fn load(&self, now: Timestamp) -> anyhow::Result<NamedChain> {
        let mut last = self.last.lock();
        match (self.read(now), &*last) {
            (Ok(named), _) => Ok(last.insert(named).clone()),
            (Err(error), None) => Err(error),
            (Err(error), Some(named)) => {
                let cause = format!("{error:#}");
                tracing::warn!("{}; the one that was loaded stays in use", printable(&cause));
                Ok(named.clone())
            }
        }
    }

    /// The certificate's file, if it was last loaded for this host.
    pub(super) fn file_for(&self, host: &str) -> Option<&Path> {
        let is_chosen = self.last.lock().as_ref()?.hosts.iter().any(|it| host_matches(it, host));
        is_chosen.then_some(&self.certificate)
    }

    fn read(&self, now: Timestamp) -> anyhow::Result<NamedChain> {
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

//! What a verification starts from: a root, and a status export that is fetched or given.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use drawbridge_agent::git::Git;
use drawbridge_agent::{GatewayUrl, signing_status};
use drawbridge_certs::signing::{MAX_STATUS_BYTES, Verifier};
use drawbridge_certs::{Certificate, Identity, Span, Timestamp, files};
use serde::Serialize;

use super::setup;
use crate::cli::Usage;

/// A fetched export is new. This allows for a clock that runs ahead.
const MAX_FETCHED_AGE: Span = Span::from_secs(300);

#[derive(Debug, Default, clap::Args)]
pub(super) struct TrustArgs {
    /// The gateway's root certificate [default: the one from `git setup`]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The gateway to fetch the status from [default: the one from `git setup`]
    #[arg(long, conflicts_with = "status")]
    url: Option<GatewayUrl>,
    /// Work offline, from this status export
    #[arg(long, value_name = "FILE")]
    status: Option<PathBuf>,
    /// Refuse a status that is older [default: 5m for a fetched one, no limit for a file]
    #[arg(long, value_name = "DURATION")]
    max_age: Option<Span>,
}

pub(super) struct Trust {
    /// What may vouch for a signature.
    pub(super) anchors: Vec<Certificate>,
    /// What may vouch for the gateway's TLS, which can be another CA's.
    pub(super) tls_roots: Vec<Certificate>,
    pub(super) url: Option<GatewayUrl>,
    pub(super) identity: Option<PathBuf>,
}

/// How recent the knowledge behind a verdict is.
#[derive(Serialize)]
pub(super) struct Freshness {
    issued_at: Timestamp,
    age_seconds: u64,
}

impl TrustArgs {
    pub(super) async fn verifier(
        self,
        identity: Option<&Path>,
        git: Option<&Git>,
    ) -> anyhow::Result<(Verifier, Freshness)> {
        let configured = match identity {
            Some(identity) => Some(Trust::of_identity(identity)?),
            None => setup::trust(git)?,
        };
        let mut trust = match (&self.ca, configured) {
            (Some(file), configured) => Trust::of_root(file, configured)?,
            (None, Some(trust)) => trust,
            (None, None) => {
                let advice = "no root is trusted here; give --ca with --url or --status, or run `drawbridge git setup`";
                return Err(Usage(advice.to_owned()).into());
            }
        };
        trust.url = self.url.or(trust.url);
        let (export, source, max_age) = if let Some(file) = &self.status {
            (files::read(file, MAX_STATUS_BYTES as u64)?, file.display().to_string(), self.max_age)
        } else {
            let url = trust.url.as_ref().ok_or_else(|| Usage("give --url or --status".into()))?;
            let export = trust.fetch(url).await;
            let export = export.context("nothing can be verified without the gateway's status")?;
            (export, url.to_string(), self.max_age.or(Some(MAX_FETCHED_AGE)))
        };
        let verifier = Verifier::new(&trust.anchors, &export).context(source)?;
        let issued_at = verifier.status_time();
        let age = Timestamp::now().since(issued_at);
        let freshness = Freshness { issued_at, age_seconds: age.as_secs() };
        if let Some(limit) = max_age {
            ensure!(age <= limit.duration(), "{freshness}, and may be at most {limit}");
        }
        Ok((verifier, freshness))
    }
}

impl Trust {
    /// `ca.crt` is for TLS, and may hold public CAs. Only the one above the agent's own authority
    /// is trusted with signatures, or else that authority itself.
    pub(super) fn of_identity(directory: &Path) -> anyhow::Result<Self> {
        let Identity { chain, roots, meta, .. } = Identity::load_public(directory)?;
        let authority = chain.get(1).context("agent.crt lacks the bridge authority")?;
        let root = roots.iter().find(|root| chain[1..].iter().any(|ca| ca.is_issued_by(root)));
        Ok(Self {
            anchors: vec![root.unwrap_or(authority).clone()],
            url: meta.gateway_url.parse().ok(),
            tls_roots: roots,
            identity: Some(directory.to_owned()),
        })
    }

    /// The system's CAs may vouch for TLS, since the export has a signature of its own.
    fn of_root(file: &Path, configured: Option<Self>) -> anyhow::Result<Self> {
        let anchors = files::load(file, Certificate::parse_all)?;
        let mut tls_roots = anchors.clone();
        tls_roots.extend(crate::cli::agent::identity::system_cas());
        Ok(match configured {
            Some(mut trust) => {
                trust.tls_roots.extend(tls_roots);
                Self { anchors, ..trust }
            }
            None => Self { anchors, tls_roots, url: None, identity: None },
        })
    }

    /// Anonymously, which goes on working after offboarding, unless the gateway allows no such thing.
    async fn fetch(&self, url: &GatewayUrl) -> Result<Vec<u8>, drawbridge_agent::Error> {
        match (signing_status(url, &self.tls_roots).await, &self.identity) {
            (Err(error @ drawbridge_agent::Error::Broken(_)), Some(identity)) => {
                let as_agent = async { super::open_agent(identity).await?.signing_status().await };
                as_agent.await.or(Err(error))
            }
            (outcome, _) => outcome,
        }
    }
}

impl std::fmt::Display for Freshness {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let age = Span::from_secs(self.age_seconds);
        write!(f, "the status export of {} is {age} old", self.issued_at)
    }
}

//! Why a connection fails. The checks follow a request's way, and stop at the first fault.

mod connection;
mod standing;

use std::fmt;

use drawbridge_certs::Scope;
use drawbridge_certs::jose::Jwk;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use serde::Serialize;

use self::standing::Patient;
use crate::error::Error;
use crate::store::{KeyStore, Slot};
use crate::transport::client_config;
use crate::url::GatewayUrl;

pub struct Examination {
    /// Without one, the identity's own gateway.
    pub url: Option<GatewayUrl>,
    pub tool: Option<String>,
    pub scopes: Vec<Scope>,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub ok: bool,
    pub fault: Option<Finding>,
    pub passed: Vec<Finding>,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: Check,
    pub detail: String,
    /// What to do about a fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub advice: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Check {
    Identity,
    Dns,
    Connect,
    Trust,
    Name,
    Clock,
    Expiry,
    State,
    Route,
    Scope,
}

impl Examination {
    /// Changes nothing in the store, and renews nothing.
    pub async fn run(&self, store: &dyn KeyStore) -> Report {
        let mut report = Report::default();
        report.fault = self.examine(store, &mut report).await.err();
        report.ok = report.fault.is_none();
        report
    }

    async fn examine(&self, store: &dyn KeyStore, report: &mut Report) -> Result<(), Finding> {
        let unusable = |error: Error| {
            let advice = "Check --identity. Its files must come from one enrollment and be readable; if they cannot be put right, enroll again.";
            Check::Identity.fails(error, advice)
        };
        if store.profile().map_err(unusable)?.is_some() {
            let detail = "this is an AAuth identity, and `doctor` examines only certificates";
            let advice = "Nothing need be wrong with it. Try `drawbridge connect`, which says why it is refused; an operator sees its state with `drawbridge list`.";
            return Err(Check::Identity.fails(detail, advice));
        }
        let (certified, key) = store.load().map_err(unusable)?;
        let identity = certified.tls_identity(&*key).map_err(unusable)?;
        let tls = client_config(&certified.roots, Some(identity)).map_err(unusable)?;
        let proof_key = || -> Result<_, Error> {
            let Some(key) = store.key(Slot::Dpop)? else { return Ok(None) };
            Ok(Some(Jwk::of(&key.public()?)?.thumbprint()))
        };
        let patient = Patient { leaf: &certified.leaf, proof_key: proof_key().map_err(unusable)? };
        let url = self.url.clone().map_or_else(|| certified.meta.gateway_url.parse(), Ok);
        let url = url.map_err(|cause| Check::Identity.fails(cause, "Name the gateway's URL."))?;
        let (agent, serial) = (&certified.meta.agent, certified.leaf.serial());
        report.pass(Check::Identity, format!("{agent}, serial {serial}; the key matches"));

        // A URL without a path names the gateway, which need not have a route at its root.
        let path = Some(url.target.path()).filter(|path| *path != "/" || self.tool.is_some());
        let pairs = [("path", path), ("tool", self.tool.as_deref())].map(|(name, value)| {
            value.map(|value| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC)))
        });
        let query = pairs.into_iter().flatten().collect::<Vec<_>>().join("&");
        let visit = connection::visit(&url, tls, &query, &patient, report).await?;
        patient.judge(visit, self, report)
    }
}

impl Report {
    fn pass(&mut self, check: Check, detail: impl Into<String>) {
        self.passed.push(Finding { check, detail: detail.into(), advice: None });
    }
}

impl Check {
    fn fails(self, detail: impl fmt::Display, advice: &str) -> Finding {
        Finding { check: self, detail: detail.to_string(), advice: Some(advice.to_owned()) }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

//! A credential's holder as the origin and the access log see it, prepared once per connection.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use drawbridge_certs::{AgentName, Scope, Sponsor, Timestamp};
use drawbridge_revocation::{CredentialId, Kind, Live, Registry};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tokio::sync::Semaphore;

use crate::headers;

/// Header values stay ASCII, and decode to one name only.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
/// Clients are asked to reconnect this long before their certificate ends, at most.
const MAX_NOTICE: Duration = Duration::from_secs(30);
/// At once. In a flood of dead credentials the rest are logged by serial alone.
const DEAD_RECORD_READS: usize = 8;

pub(crate) struct Holder {
    pub(crate) live: Arc<Live>,
    pub(crate) attribution: Rc<Attribution>,
    /// What an MCP session is bound to. It stays the same across renewals.
    pub(crate) principal: Box<[u8]>,
    /// From here on a connection is closed after its response, so that the client handshakes
    /// again with its renewed certificate instead of failing a request with this one.
    pub(crate) retire_at: Timestamp,
    /// These two are copies, which spare each request a visit to the terms.
    pub(crate) deadline: Timestamp,
    pub(crate) needs_proof: bool,
    headers: [(HeaderName, HeaderValue); 4],
}

/// Names a credential in the access log. Each of the JSON `fields` is followed by a comma.
pub(crate) struct Attribution {
    pub(crate) fields: Box<str>,
    pub(crate) id: CredentialId,
    pub(crate) agent: Option<AgentName>,
}

impl Holder {
    pub(crate) fn new(live: Arc<Live>) -> Self {
        let terms = &live.terms;
        let scopes: Vec<_> = terms.scopes.iter().map(Scope::as_str).collect();
        let headers = side_by_side([
            (headers::AGENT, terms.agent.as_str()),
            (headers::SPONSOR, terms.sponsor.as_str()),
            (headers::SERIAL, &live.id.serial.to_string()),
            (headers::SCOPES, &scopes.join(" ")),
        ]);
        let principal = match &terms.kind {
            Kind::Outside { subject } => format!("outside:{subject}"),
            // Two issuers on one host can each have an agent of one name.
            Kind::SelfIssued | Kind::Pseudonym => format!("aauth:{}", terms.digest),
            Kind::Bridge
            | Kind::Workload
            | Kind::Work
            | Kind::AgentKey
            | Kind::EnrollmentToken
            | Kind::Aauth => format!("agent:{}", terms.agent),
        };
        let notice = (live.deadline().since(terms.issued_at) / 10).min(MAX_NOTICE);
        Self {
            attribution: Rc::new(Attribution::new(live.id, Some((&terms.agent, &terms.sponsor)))),
            principal: principal.into_bytes().into(),
            retire_at: live.deadline() - notice,
            deadline: live.deadline(),
            needs_proof: terms.proof_key.is_some(),
            headers,
            live,
        }
    }

    pub(crate) fn introduce(&self, headers: &mut HeaderMap) {
        for (name, value) in &self.headers {
            headers.insert(name, value.clone());
        }
    }
}

impl Attribution {
    pub(crate) const ANONYMOUS: &str =
        r#""agent":null,"sponsor":null,"serial":null,"issuer":null,"#;

    pub(crate) fn new(id: CredentialId, names: Option<(&AgentName, &Sponsor)>) -> Self {
        let (name, sponsor) = names.unzip();
        let (agent, sponsor) = (serde_json::json!(name), serde_json::json!(sponsor));
        let CredentialId { serial, issuer } = id;
        let fields = format!(
            r#""agent":{agent},"sponsor":{sponsor},"serial":"{serial}","issuer":"{issuer}","#
        );
        Self { fields: fields.into(), id, agent: name.cloned() }
    }
}

/// Adds agent and sponsor to the name of a dead credential, whose record is only on disk.
pub(crate) async fn named_in_full(known: Rc<Attribution>, registry: &Registry) -> Rc<Attribution> {
    static READS: Semaphore = Semaphore::const_new(DEAD_RECORD_READS);
    let Ok(_place) = READS.try_acquire() else { return known };
    match registry.record(known.id).await.ok().flatten().and_then(|record| record.terms) {
        Some(terms) => Rc::new(Attribution::new(known.id, Some((&terms.agent, &terms.sponsor)))),
        None => known,
    }
}

/// Escapes the values into one buffer, so that a request touches one counter and not four.
fn side_by_side<const N: usize>(
    headers: [(HeaderName, &str); N],
) -> [(HeaderName, HeaderValue); N] {
    let escaped =
        headers.map(|(name, text)| (name, utf8_percent_encode(text, ESCAPED).to_string()));
    let mut buffer = Bytes::from(escaped.iter().map(|(_, text)| text.as_str()).collect::<String>());
    escaped.map(|(name, text)| {
        let value = HeaderValue::from_maybe_shared(buffer.split_to(text.len()));
        (name, value.expect("every byte that a header may not hold is escaped"))
    })
}

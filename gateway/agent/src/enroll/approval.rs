//! Enrollment by a person's approval: ask, then poll with proof of the key.

use std::time::Duration;

use drawbridge_certs::jose::{Jwk, base64url};
use drawbridge_certs::{KeyType, Scope};
use http::{HeaderValue, Method, StatusCode};
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::{Attempt, Issued};
use crate::error::{Error, Refusal};
use crate::notice::Notice;
use crate::reply::answer;
use crate::store::{self, Slot, Ticket};
use crate::transport::Outgoing;

/// Half of the gateway's allowance of one poll a second.
const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A request lives 30 minutes, so a gateway that is away for longer has nothing left to say.
const MAX_OUTAGE: Duration = Duration::from_mins(30);
const MAX_ID_BYTES: usize = 128;
const EXPIRED: &str = "enrollment_expired";

/// What the approver is told about who is asking.
pub struct Requester {
    pub name: String,
    pub email: String,
    pub reason: Option<String>,
}

#[derive(Deserialize)]
struct Started {
    session_id: String,
}

#[derive(Deserialize)]
#[serde(tag = "status", rename_all = "lowercase")]
enum Decision {
    Pending,
    Approved { cert_pem: Option<String>, capabilities: Option<Vec<Scope>> },
    Rejected { rejection_reason: Option<String> },
    Expired,
}

impl Attempt<'_> {
    pub(super) async fn seek_approval(&mut self, requester: &Requester) -> Result<Issued, Error> {
        let gateway_url = self.enrollment.url.origin();
        let earlier = self.store.ticket()?;
        if let Some(ticket) =
            earlier.filter(|it| self.may_be_bound && it.gateway_url == gateway_url)
        {
            match self.poll(&ticket.id).await {
                Err(error)
                    if error.code() == EXPIRED || error.status() == StatusCode::NOT_FOUND => {}
                Ok(Some(issued)) => return Ok(issued),
                Err(error) => return Err(error),
                Ok(None) => return self.await_decision(ticket.id).await,
            }
        }
        let id = self.start(requester).await?;
        self.store.set_ticket(Some(&Ticket { gateway_url, id: id.clone() }))?;
        self.await_decision(id).await
    }

    async fn start(&mut self, requester: &Requester) -> Result<String, Error> {
        let dpop = {
            let _lock = store::lock(self.store).await?;
            store::ensure_key(self.store, Slot::Dpop, KeyType::P256)?
        };
        let public = self.key.public()?;
        let body = json!({
            "pubkey_pem": public.to_pem(),
            "pop_signature": self.prove(&format!("enrollment-pop:v1|{}", public.fingerprint()))?,
            "dpop_jwk": Jwk::of(&dpop.public()?)?,
            "principal_type": "agent",
            "agent_name": self.enrollment.name,
            "requester_name": requester.name,
            "requester_email": requester.email,
            "reason": requester.reason,
            "device_info":
                format!("drawbridge {} on {}", env!("CARGO_PKG_VERSION"), std::env::consts::OS),
        });
        let Started { session_id: id } = self.post("/v1/enrollment/start", &body).await?;
        // It goes into a path, and into a command for the approver to paste.
        let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if !is_plain || !(1..=MAX_ID_BYTES).contains(&id.len()) {
            return Err(Error::BadReply("its session_id is malformed".to_owned()));
        }
        Ok(id)
    }

    async fn await_decision(&mut self, id: String) -> Result<Issued, Error> {
        let key = self.key.public()?.fingerprint();
        (self.reporter)(Notice::AwaitingApproval { id: id.clone(), key });
        let mut failing_since = None;
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            match self.poll(&id).await {
                Ok(Some(issued)) => return Ok(issued),
                Ok(None) => failing_since = None,
                Err(error) if error.is_final() => return Err(error),
                Err(error) => {
                    let since = failing_since.get_or_insert_with(|| {
                        (self.reporter)(Notice::Trouble(format!("still waiting, but {error}")));
                        Instant::now()
                    });
                    if since.elapsed() > MAX_OUTAGE {
                        return Err(error);
                    }
                    tokio::time::sleep(error.retry_after()).await;
                }
            }
        }
    }

    /// `None` while nobody has decided.
    async fn poll(&mut self, id: &str) -> Result<Option<Issued>, Error> {
        let target = format!("/v1/enrollment/{id}/status").parse().map_err(http::Error::from)?;
        let proof = HeaderValue::try_from(self.prove(&format!("enrollment-status:v1|{id}"))?);
        let mut request = Outgoing::new(Method::GET, target);
        request.headers.insert("x-enrollment-proof", proof.map_err(http::Error::from)?);
        let (code, cause) = match answer(self.transport.send(&request, None)).await? {
            Decision::Pending => return Ok(None),
            Decision::Approved { cert_pem: Some(cert_pem), capabilities } => {
                return Ok(Some(Issued { cert_pem, scopes: capabilities.unwrap_or_default() }));
            }
            Decision::Approved { cert_pem: None, .. } => {
                ("enrollment_withheld", "it was approved, but no certificate was released".into())
            }
            Decision::Rejected { rejection_reason: reason } => {
                ("enrollment_rejected", reason.unwrap_or_else(|| "no reason was given".into()))
            }
            Decision::Expired => (EXPIRED, "nobody decided on the request in time".into()),
        };
        self.may_be_bound = false;
        Err(Error::Refused(Refusal::new(StatusCode::FORBIDDEN, code, cause)))
    }

    fn prove(&self, statement: &str) -> Result<String, Error> {
        Ok(base64url(&self.key.sign(statement.as_bytes())?))
    }
}

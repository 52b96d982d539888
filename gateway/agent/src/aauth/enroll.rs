//! Getting a durable key enrolled with the gateway's provider, or making it an issuer's own.

use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::aauth::{AgentId, Presenting, Principal, ServerId, Signer};
use drawbridge_certs::{AgentName, Certificate, KeyType, Scope, Serial, Sha256, Timestamp};
use http::uri::PathAndQuery;
use http::{HeaderValue, StatusCode, header};
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::{KeyId, Profile, Refresh, signed, signer_of};
use crate::credential::Credential;
use crate::enroll::Requester;
use crate::error::{Error, Refusal};
use crate::notice::{Notice, Reporter};
use crate::reply::{SMALL_BODY, promptly};
use crate::store::{self, KeyStore, Slot};
use crate::transport::{Outgoing, Transport};
use crate::url::GatewayUrl;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// Attempts in a row whose reply is lost, before anything has been heard from the gateway.
const ATTEMPTS: usize = 3;
/// A request lives 30 minutes, so a gateway that is away for longer has nothing left to say.
const MAX_OUTAGE: Duration = Duration::from_mins(30);

pub struct Enrollment {
    pub url: GatewayUrl,
    /// The CAs that the gateway's server certificate is checked against.
    pub roots: Vec<Certificate>,
    pub name: Option<AgentName>,
    pub key_type: KeyType,
    /// Enrolls the store's present durable key again, as after its enrollment has expired.
    pub keeps_key: bool,
    pub person_server: Option<ServerId>,
    pub refresh: Refresh,
    pub grounds: Grounds,
}

/// What vouches for the key.
pub enum Grounds {
    Token(String),
    /// The bridge certificate in another store.
    Certificate(Arc<dyn KeyStore>),
    Approval(Requester),
    /// Nothing: a hosted service publishes the key under this URL, and the gateway lists that.
    SelfIssued(ServerId),
}

#[derive(Deserialize)]
struct Enrolled {
    agent: AgentName,
    agent_id: AgentId,
    serial: Serial,
    scopes: Vec<Scope>,
    enrollment_expires_at: Timestamp,
}

#[derive(Deserialize)]
struct Waiting {
    enrollment_id: String,
    expires_at: Timestamp,
}

enum Answer {
    Enrolled(Enrolled),
    Waiting(Waiting),
}

impl Enrollment {
    /// Can be run again after a crash or a lost reply: it goes on with the same key.
    pub async fn run(&self, store: &dyn KeyStore, reporter: &Reporter) -> Result<Profile, Error> {
        let lock = store::lock(store).await?;
        let mut may_be_bound = store.key(Slot::Enrolling)?.is_some();
        let key = if self.keeps_key {
            let held = store.profile()?.map(|held| store.key(Slot::Durable(held.key_id)));
            held.transpose()?.flatten().ok_or(Error::Missing("AAuth key to keep"))?
        } else {
            store::ensure_key(store, Slot::Enrolling, self.key_type)?
        };
        drop(lock);

        let key_sha256 = key.public()?.fingerprint();
        let outcome = async {
            let signer = signer_of(key)?;
            let enrolled = match &self.grounds {
                Grounds::SelfIssued(issuer) => self.as_issuer(issuer)?,
                _ => self.apply(&signer, key_sha256, reporter, &mut may_be_bound).await?,
            };
            Ok::<_, Error>((KeyId(signer.key().thumbprint()), enrolled))
        };
        let outcome = outcome.await;

        let _lock = store::lock(store).await?;
        if outcome.is_err() && !may_be_bound && !self.keeps_key {
            store.discard(Slot::Enrolling)?;
        }
        let (key_id, Enrolled { agent, agent_id, serial, scopes, enrollment_expires_at }) =
            outcome?;
        let profile = Profile {
            agent,
            agent_id,
            serial,
            scopes,
            key_id,
            key_sha256,
            expires_at: enrollment_expires_at,
            gateway_url: self.url.origin(),
            refresh: self.refresh,
            person_server: self.person_server.clone(),
            self_issuer: match &self.grounds {
                Grounds::SelfIssued(issuer) => Some(issuer.clone()),
                _ => None,
            },
        };
        store.commit_profile(
            &profile,
            &self.roots,
            (!self.keeps_key).then_some(Slot::Enrolling),
        )?;
        Ok(profile)
    }

    /// What the gateway will register at the first request. Its rule decides the scopes.
    fn as_issuer(&self, issuer: &ServerId) -> Result<Enrolled, Error> {
        let name = self.name.as_ref().ok_or(Error::Missing("name for the agent"))?;
        let agent_id = AgentId::new(name, issuer);
        let agent = agent_id.to_string().parse().map_err(|_| Error::Missing("name that fits"))?;
        Ok(Enrolled {
            serial: Principal::SelfIssued(issuer, &agent).serial(),
            agent,
            agent_id,
            scopes: Vec::new(),
            enrollment_expires_at: Timestamp::NEVER,
        })
    }

    /// Asks until there is a decision. Asking is safe to repeat, and is also how one polls.
    async fn apply(
        &self,
        signer: &Signer,
        key: Sha256,
        reporter: &Reporter,
        may_be_bound: &mut bool,
    ) -> Result<Enrolled, Error> {
        let transport = Transport::new(&self.url, &self.roots, None)?;
        let certificate = match &self.grounds {
            Grounds::Certificate(store) => Some(Credential::load(store.as_ref(), &self.url)?),
            _ => None,
        };
        let (mut waiting_until, mut heard, mut losses) = (None, Instant::now(), 0);
        loop {
            let mut pause = POLL_INTERVAL;
            match promptly(self.ask(signer, &transport, certificate.as_ref())).await {
                Ok(Answer::Enrolled(enrolled)) => return Ok(enrolled),
                Ok(Answer::Waiting(Waiting { enrollment_id: id, expires_at })) => {
                    (*may_be_bound, heard) = (true, Instant::now());
                    match waiting_until.replace(expires_at) {
                        None => reporter(Notice::AwaitingApproval { id, key }),
                        Some(earlier) if earlier == expires_at => {}
                        // Our poll has queued the key anew, and so it would go on for ever.
                        Some(_) => return Err(lapsed()),
                    }
                }
                Err(error) if error.is_final() => {
                    *may_be_bound &=
                        !matches!(error.code(), "enrollment_rejected" | "certificate_revoked");
                    return Err(error);
                }
                Err(error) if waiting_until.is_some() && heard.elapsed() < MAX_OUTAGE => {
                    if heard.elapsed() < 2 * POLL_INTERVAL {
                        reporter(Notice::Trouble(format!("still waiting, but {error}")));
                    }
                    pause = pause.max(error.retry_after());
                }
                Err(error) => {
                    let was_sent = matches!(error, Error::Broken(_) | Error::BadReply(_));
                    (*may_be_bound, losses) = (*may_be_bound || was_sent, losses + 1);
                    if losses >= ATTEMPTS || !matches!(error, Error::Broken(_)) {
                        return Err(error);
                    }
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn ask(
        &self,
        signer: &Signer,
        transport: &Transport,
        certificate: Option<&Credential>,
    ) -> Result<Answer, Error> {
        // The bare name, since the gateway's own name for itself need not be the one in our URL.
        let mut body = json!({ "agent_id": self.name, "jwk": signer.key().to_json(), "ps": self.person_server });
        if let Grounds::Approval(Requester { name, email, reason }) = &self.grounds {
            (body["requester_name"], body["requester_email"]) = (json!(name), json!(email));
            body["reason"] = json!(reason);
        }
        let mut request = Outgoing::post(PathAndQuery::from_static("/enrol"), body.to_string());
        if let Grounds::Token(token) = &self.grounds {
            let bearer = HeaderValue::try_from(format!("Bearer {token}"));
            request.headers.insert(header::AUTHORIZATION, bearer.map_err(http::Error::from)?);
        }
        let request = signed(request, &self.url, signer, Presenting::Key)?;
        let mut reply = match certificate {
            Some(certificate) => certificate.send(&request, None).await?,
            None => transport.send(&request, None).await?,
        };
        let body = reply.bytes(SMALL_BODY).await?;
        let bad = |error| Error::BadReply(format!("is this a Drawbridge gateway? {error}"));
        match reply.gateway_error() {
            Some("enrollment_pending") => {
                serde_json::from_slice(&body).map(Answer::Waiting).map_err(bad)
            }
            // That is how a protected path answers a stranger.
            Some("certificate_required" | "no_route") => Err(Error::Refused(Refusal::new(
                StatusCode::NOT_FOUND,
                "aauth_off",
                "the gateway is not an AAuth provider; it needs [aauth] in its configuration",
            ))),
            _ if !reply.status.is_success() => Err(reply.error_in(&body)),
            _ => serde_json::from_slice(&body).map(Answer::Enrolled).map_err(bad),
        }
    }
}

fn lapsed() -> Error {
    let message = "nobody decided on the request in time; run the command again to wait longer";
    Error::Refused(Refusal::new(StatusCode::FORBIDDEN, "enrollment_expired", message))
}

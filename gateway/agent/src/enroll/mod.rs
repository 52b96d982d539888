//! Enrollment: a new key, and a way to get it certified.

mod approval;
mod oidc;
mod pin;

use std::time::Duration;

use drawbridge_certs::{AgentName, Certificate, IdentityMeta, KeyType, Scope};
use http::uri::PathAndQuery;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

pub use self::approval::Requester;
pub use self::oidc::Wish;
pub use self::pin::{issuing_roots, pinned_roots};
use crate::error::{Error, Refusal};
use crate::notice::{Reporter, Summary};
use crate::reply::answer;
use crate::store::{self, Certified, Key, KeyStore, Slot};
use crate::transport::{Outgoing, Transport};
use crate::url::GatewayUrl;

/// The pauses before a request whose reply was lost is made again.
const RETRIES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];
/// Hex digits of the key's fingerprint in a name that we make up.
const NAME_DIGITS: usize = 12;

pub struct Enrollment {
    pub url: GatewayUrl,
    /// The CAs that the gateway's server certificate is checked against.
    pub roots: Vec<Certificate>,
    pub name: Option<AgentName>,
    pub key_type: KeyType,
    pub method: Method,
}

/// What vouches for the new agent.
pub enum Method {
    Token(String),
    Approval(Requester),
    /// A person's login.
    Login(Wish),
    /// A workload's ID token.
    IdToken(String),
}

/// What every endpoint that issues a certificate returns.
#[derive(Deserialize)]
pub(crate) struct Issued {
    cert_pem: String,
    scopes: Vec<Scope>,
}

/// One run of an enrollment.
struct Attempt<'a> {
    enrollment: &'a Enrollment,
    store: &'a dyn KeyStore,
    reporter: &'a Reporter,
    transport: Transport,
    key: &'a dyn Key,
    /// Whether the gateway may have certified the key without our learning of it.
    may_be_bound: bool,
}

impl Enrollment {
    /// Can be run again after a crash or a lost reply: it goes on with the same key.
    pub async fn run(&self, store: &dyn KeyStore, reporter: &Reporter) -> Result<Summary, Error> {
        let transport = Transport::new(&self.url, &self.roots, None)?;
        let lock = store::lock(store).await?;
        let may_be_bound = store.key(Slot::Enrolling)?.is_some();
        let key = store::ensure_key(store, Slot::Enrolling, self.key_type)?;
        // Not held while a person decides, so that an identity being replaced can still renew.
        drop(lock);

        let key = key.as_ref();
        let mut attempt =
            Attempt { enrollment: self, store, reporter, transport, key, may_be_bound };
        let outcome = match &self.method {
            Method::Token(token) => attempt.redeem(token).await,
            Method::Approval(requester) => attempt.seek_approval(requester).await,
            Method::Login(wish) => attempt.log_in(wish).await,
            Method::IdToken(token) => attempt.exchange(token).await,
        };

        let _lock = store::lock(store).await?;
        if outcome.is_err() && !attempt.may_be_bound {
            store.set_ticket(None)?;
            store.discard(Slot::Enrolling)?;
            if store.load().is_err() {
                store.discard(Slot::Dpop)?;
            }
        }
        let certified = outcome?.certified(key, &self.roots, &self.url.origin())?;
        let summary = certified.summary();
        // What an earlier identity in this store has left.
        store.discard(Slot::Renewing)?;
        if !matches!(self.method, Method::Approval(_)) {
            store.discard(Slot::Dpop)?;
        }
        store.commit(certified, Some(Slot::Enrolling))?;
        store.set_ticket(None)?;
        Ok(summary)
    }
}

impl Attempt<'_> {
    async fn redeem(&mut self, token: &str) -> Result<Issued, Error> {
        // Redeeming is idempotent only under a handle, so there always is one.
        let handle = self.handle()?;
        let csr = self.key.csr()?.to_pem();
        let body = json!({ "enrollment_token": token, "agent_handle": handle, "csr": csr });
        self.post("/v1/enroll", &body).await
    }

    fn handle(&self) -> Result<String, Error> {
        Ok(match &self.enrollment.name {
            Some(name) => name.to_string(),
            None => format!("agent-{:.NAME_DIGITS$}", self.key.public()?.fingerprint()),
        })
    }

    /// For requests that may safely be made twice.
    async fn post<T: DeserializeOwned>(
        &mut self,
        path: &'static str,
        body: &Value,
    ) -> Result<T, Error> {
        let request = Outgoing::post(PathAndQuery::from_static(path), body.to_string());
        let mut pauses = RETRIES.into_iter();
        loop {
            let outcome = answer(self.transport.send(&request, None)).await;
            self.may_be_bound |= match &outcome {
                Err(Error::Unreachable { .. }) => false,
                Err(error) => !error.status().is_client_error(),
                Ok(_) => true,
            };
            match (outcome, pauses.next()) {
                (Err(Error::Broken(_)), Some(pause)) => tokio::time::sleep(pause).await,
                // That is how a protected path answers a stranger.
                (Err(Error::Refused(refusal)), _) if refusal.code == "certificate_required" => {
                    let cause = "the gateway's configuration does not offer this way to enroll";
                    let status = refusal.status;
                    return Err(Error::Refused(Refusal::new(status, &refusal.code, cause)));
                }
                (outcome, _) => return outcome,
            }
        }
    }
}

impl Issued {
    pub(crate) fn certified(
        self,
        key: &dyn Key,
        roots: &[Certificate],
        gateway_url: &str,
    ) -> Result<Certified, Error> {
        let bad = |cause: &str| Error::BadReply(format!("cert_pem: {cause}"));
        let chain = Certificate::parse_all(self.cert_pem.as_bytes());
        let mut chain = chain.map_err(|error| bad(&error.to_string()))?.into_iter();
        let fingerprint = key.public()?.fingerprint();
        let leaf = chain.next().filter(|leaf| leaf.key_fingerprint() == fingerprint);
        let leaf = leaf.ok_or_else(|| bad("it is for another key"))?;
        let agent = leaf.common_name().and_then(|name| name.parse().ok());
        let agent = agent.ok_or_else(|| bad("it names no agent"))?;
        let meta = IdentityMeta { agent, scopes: self.scopes, gateway_url: gateway_url.to_owned() };
        Ok(Certified { leaf, intermediates: chain.collect(), roots: roots.to_vec(), meta })
    }
}

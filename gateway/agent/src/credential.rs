//! One certificate, with its keys and the connections that were made with it.

use std::sync::{Arc, Weak};

use drawbridge_certs::jose::{Jwk, base64url};
use drawbridge_certs::{Timestamp, random_bytes};
use http::{HeaderValue, StatusCode};
use hyper::body::Incoming;
use parking_lot::Mutex;

use serde_json::{Map, json};
use tokio_util::sync::CancellationToken;

use crate::error::Error;
use crate::notice::Summary;
use crate::reply::Reply;
use crate::store::{Certified, Key, KeyStore, Lock, Slot};
use crate::transport::{Outgoing, Transport};
use crate::url::GatewayUrl;

pub(crate) struct Credential {
    pub(crate) certified: Certified,
    pub(crate) key: Arc<dyn Key>,
    /// Cancelled once the agent has a newer certificate.
    pub(crate) replaced: CancellationToken,
    dpop: Option<Arc<dyn Key>>,
    origin: String,
    transport: Transport,
    calls: Mutex<Weak<Lock>>,
}

/// Puts off the renewal of a certificate for as long as it is held and time allows.
pub(crate) type InUse = Arc<Lock>;

impl Credential {
    pub(crate) fn load(store: &dyn KeyStore, url: &GatewayUrl) -> Result<Self, Error> {
        let (certified, key) = store.load()?;
        let identity = certified.tls_identity(&*key)?;
        Ok(Self {
            transport: Transport::new(url, &certified.roots, Some(identity))?,
            certified,
            key,
            replaced: CancellationToken::new(),
            dpop: store.key(Slot::Dpop)?,
            origin: url.origin(),
            calls: Mutex::default(),
        })
    }

    /// A refusal of the certificate is an error. Every other response is a reply.
    pub(crate) async fn send(
        &self,
        request: &Outgoing,
        upload: Option<Incoming>,
    ) -> Result<Reply, Error> {
        let mut request = request.clone();
        if let Some(key) = &self.dpop {
            let proof = self.proof(key.as_ref(), &request)?;
            request.headers.insert("dpop", proof);
        }
        let reply = self.transport.send(&request, upload).await?;
        let is_dead = reply.gateway_error().is_some_and(|code| code.starts_with("certificate_"));
        if is_dead && reply.status == StatusCode::FORBIDDEN {
            self.transport.retire().await;
            return Err(reply.into_error().await);
        }
        Ok(reply)
    }

    pub(crate) async fn retire_connection(&self) {
        self.transport.retire().await;
    }

    pub(crate) fn mark_in_use(&self, store: &dyn KeyStore) -> InUse {
        let mut calls = self.calls.lock();
        let mark = calls.upgrade().unwrap_or_else(|| Arc::new(store.mark_in_use()));
        *calls = Arc::downgrade(&mark);
        mark
    }

    pub(crate) fn is_in_use(&self, store: &dyn KeyStore) -> bool {
        self.calls.lock().strong_count() > 0 || store.is_marked_in_use()
    }

    /// RFC 9449, 4.2.
    fn proof(&self, key: &dyn Key, request: &Outgoing) -> Result<HeaderValue, Error> {
        let header = Map::from_iter([
            ("typ".to_owned(), json!("dpop+jwt")),
            ("jwk".to_owned(), json!(Jwk::of(&key.public()?)?)),
        ]);
        let claims = json!({
            "jti": base64url(&random_bytes::<16>()),
            "htm": request.method.as_str(),
            "htu": format!("{}{}", self.origin, request.target.path()),
            "iat": Timestamp::now().seconds(),
        });
        Ok(key.sign_jws(header, &claims)?.try_into().map_err(http::Error::from)?)
    }
}

impl Certified {
    /// Whether it is named as a bridge authority names agents. The gateway renews no other.
    pub(crate) fn is_of_bridge_profile(&self) -> bool {
        let leaf = &self.leaf;
        let ends_in = |name: String| leaf.spiffe_ids().iter().any(|id| id.ends_with(&name));
        leaf.organisational_unit().is_some()
            && leaf.common_name().is_some_and(|agent| ends_in(format!("/{agent}")))
    }

    pub(crate) fn summary(&self) -> Summary {
        Summary {
            agent: self.meta.agent.clone(),
            serial: self.leaf.serial(),
            scopes: self.meta.scopes.clone(),
            key_sha256: self.leaf.key_fingerprint(),
            expires_at: self.leaf.not_after(),
        }
    }
}

//! The login of the Cullis SDK. The client certificate has already proved who is calling, so
//! the nonce and the token add no access: each is good only with that certificate.

mod mcp;
mod sessions;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::routing::post;
use axum::{Extension, Json, Router};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use drawbridge_certs::jose::{Jwk, Jws, base64url};
use drawbridge_certs::{Certificate, Sha256, Timestamp, random_bytes};
use drawbridge_revocation::Live;
use http::request::Parts;
use http::{StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use self::sessions::Sessions;
use crate::dpop::{CLOCK_SKEW, Proved, instant};
use crate::error::{ApiError, parse_body};
use crate::service::{Service, Shared};
use crate::visitor::Visitor;

pub(crate) const PATHS: [&str; 2] = ["/v1/auth", "/v1/mcp"];
const AUDIENCE: &str = "agent-trust-broker";
const NONCE_LIFETIME: Duration = Duration::from_mins(2);
const TOKEN_LIFETIME: Duration = Duration::from_mins(15);
const TICKET: &str = "cullis ticket";

/// A nonce or an access token. It is sealed, so any node can check it without a table.
#[derive(Serialize, Deserialize)]
struct Ticket {
    certificate: Sha256,
    expires: Timestamp,
    /// Set in an access token only.
    proof_key: Option<Sha256>,
    unique: String,
}

#[derive(Deserialize)]
struct Login {
    client_assertion: String,
    nonce: Option<String>,
}

pub(crate) fn router() -> Router<Arc<Service>> {
    Router::new()
        .route("/v1/auth/login-challenge", post(challenge))
        .route("/v1/auth/sign-challenged-assertion", post(countersign))
        .route("/v1/auth/token", post(token))
        .route("/v1/mcp", post(mcp::call))
}

async fn challenge(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
) -> Result<Json<Value>, ApiError> {
    let nonce = service.seal_ticket(visitor.admitted()?, NONCE_LIFETIME, None);
    Ok(Json(json!({ "nonce": nonce, "expires_in": NONCE_LIFETIME.as_secs() })))
}

/// Nothing needs a second signature here, so a good assertion is handed back as it came.
async fn countersign(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    let live = visitor.admitted()?;
    let login: Login = parse_body(&body)?;
    service.check_assertion(&login, live)?;
    Ok(Json(json!({ "client_assertion": login.client_assertion })))
}

/// The SDK signs with a throw-away key here, so the token is bound to that, not the enrolled one.
async fn token(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    head: Parts,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    let live = visitor.admitted()?;
    let nonce = service.check_assertion(&parse_body(&body)?, live)?;
    let request =
        Proved { head: &head, host: &visitor.host, line: live.line(), access_token: None };
    let proof_key = service.spend_proof(&request).await?;
    if !service.use_once(live.line(), &format!("nonce:{}", nonce.unique), nonce.expires).await? {
        return Err(bad_assertion("it has been used before"));
    }
    let access_token = service.seal_ticket(live, TOKEN_LIFETIME, Some(proof_key));
    Ok(Json(
        json!({ "access_token": access_token, "token_type": "DPoP", "expires_in": TOKEN_LIFETIME.as_secs() }),
    ))
}

impl Service {
    fn seal_ticket(&self, live: &Live, lifetime: Duration, proof_key: Option<Sha256>) -> String {
        let (unique, expires) = (base64url(&random_bytes::<16>()), Timestamp::now() + lifetime);
        let ticket = Ticket { certificate: live.terms.digest, expires, proof_key, unique };
        self.session_keys.seal(TICKET, &ticket, expires)
    }

    fn open_ticket(&self, sealed: &str, live: &Live) -> Option<Ticket> {
        let ticket: Ticket = self.session_keys.open(TICKET, sealed)?;
        (ticket.certificate == live.terms.digest).then_some(ticket)
    }

    /// Returns the assertion's nonce.
    fn check_assertion(&self, login: &Login, live: &Live) -> Result<Ticket, ApiError> {
        #[derive(Deserialize)]
        struct Header {
            x5c: Vec<String>,
        }
        #[derive(Deserialize)]
        struct Claims {
            iss: String,
            sub: String,
            aud: Value,
            iat: f64,
            exp: f64,
            nonce: String,
        }
        let assertion = Jws::parse(&login.client_assertion).map_err(bad_assertion)?;
        let leaf = assertion
            .header::<Header>()
            .map_err(bad_assertion)?
            .x5c
            .first()
            .and_then(|leaf| BASE64.decode(leaf).ok());
        let key = leaf
            .filter(|der| Sha256::of(der) == live.terms.digest)
            .and_then(|der| Certificate::from_der(&der).ok()?.public_key().ok());
        let key =
            key.ok_or_else(|| bad_assertion("its certificate is not the one of this connection"))?;
        let claims: Claims =
            assertion.verify(&Jwk::of(&key).map_err(bad_assertion)?).map_err(bad_assertion)?;
        let now = Timestamp::now();
        if claims.iss != claims.sub || !self.issuer.is_id_of(&claims.sub, &live.terms.agent) {
            return Err(bad_assertion("its iss and sub are not the certificate's agent"));
        }
        if claims.aud != AUDIENCE && claims.aud != json!([AUDIENCE]) {
            return Err(bad_assertion(format_args!("its aud is not {AUDIENCE}")));
        }
        if instant(claims.exp) + CLOCK_SKEW < now || instant(claims.iat) > now + CLOCK_SKEW {
            return Err(bad_assertion("it has expired, or is not valid yet"));
        }
        let agrees = login.nonce.as_ref().is_none_or(|nonce| *nonce == claims.nonce);
        let nonce = self
            .open_ticket(&claims.nonce, live)
            .filter(|ticket| agrees && ticket.proof_key.is_none());
        nonce.ok_or_else(|| bad_assertion("its nonce is not a current challenge"))
    }

    /// The call goes on to a protected route, so like any there it waits for no commit.
    fn check_access_token(
        &self,
        head: &Parts,
        visitor: &Visitor,
        live: &Live,
    ) -> Result<(), ApiError> {
        let refuse = |cause| ApiError::new(StatusCode::UNAUTHORIZED, "invalid_token", cause);
        let header = head
            .headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = header
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("dpop"))
            .map(|(_, token)| token);
        let bound = token.and_then(|token| self.open_ticket(token, live)?.proof_key);
        let bound = bound.ok_or_else(|| {
            refuse("the access token is missing, has expired or is another certificate's")
        })?;
        let proved = self.check_proof(&Proved {
            head,
            host: &visitor.host,
            line: live.line(),
            access_token: token,
        })?;
        if proved == bound {
            Ok(())
        } else {
            Err(refuse("the access token is bound to another key"))
        }
    }
}

fn bad_assertion(cause: impl Display) -> ApiError {
    ApiError::new(
        StatusCode::UNAUTHORIZED,
        "invalid_assertion",
        format_args!("the client assertion is refused: {cause}"),
    )
}

//! DPoP proofs (RFC 9449).

use std::fmt::Display;
use std::time::Duration;

use drawbridge_certs::jose::{Jwk, Jws, base64url};
use drawbridge_certs::{Sha256, Timestamp};
use drawbridge_revocation::{CredentialId, Live};
use http::StatusCode;
use http::request::Parts;
use serde::Deserialize;

use crate::error::ApiError;
use crate::service::Service;
use crate::settings::DpopMode;

const PROOF_LIFETIME: Duration = Duration::from_mins(1);
pub(crate) const CLOCK_SKEW: Duration = Duration::from_secs(5);
const HEADER: &str = "dpop";

/// The request that a proof must be for.
pub(crate) struct Proved<'a> {
    pub(crate) head: &'a Parts,
    pub(crate) host: &'a str,
    pub(crate) line: CredentialId,
    pub(crate) access_token: Option<&'a str>,
}

/// A proof that is sound, but may have been used before.
struct Unspent {
    thumbprint: Sha256,
    id: String,
    expires: Timestamp,
}

#[derive(Deserialize)]
struct Header {
    typ: String,
    jwk: Jwk,
}

#[derive(Deserialize)]
struct Claims {
    jti: String,
    htm: String,
    htu: String,
    iat: f64,
    ath: Option<String>,
}

impl Service {
    /// For a request on a protected route: holds it to the key that was pinned at enrollment.
    pub fn check_pinned_proof(
        &self,
        head: &Parts,
        host: &str,
        live: &Live,
    ) -> Result<(), ApiError> {
        let Some(request) = self.to_prove(head, host, live) else { return Ok(()) };
        ensure_pinned(self.check_proof(&request)?, live)
    }

    /// The same for one of the gateway's own endpoints, where a proof is good once in the fleet.
    pub(crate) async fn spend_pinned_proof(
        &self,
        head: &Parts,
        host: &str,
        live: &Live,
    ) -> Result<(), ApiError> {
        let Some(request) = self.to_prove(head, host, live) else { return Ok(()) };
        ensure_pinned(self.spend_proof(&request).await?, live)
    }

    /// Returns the thumbprint of the key. It never waits, so only this process remembers the proof.
    pub(crate) fn check_proof(&self, request: &Proved<'_>) -> Result<Sha256, ApiError> {
        let Unspent { thumbprint, id, expires } = request.verify()?;
        self.seen.is_first(request.line, &id, expires)?.then_some(thumbprint).ok_or_else(replayed)
    }

    /// Like [`Self::check_proof`], but the registry remembers the proof.
    pub(crate) async fn spend_proof(&self, request: &Proved<'_>) -> Result<Sha256, ApiError> {
        let Unspent { thumbprint, id, expires } = request.verify()?;
        self.use_once(request.line, &id, expires).await?.then_some(thumbprint).ok_or_else(replayed)
    }

    fn to_prove<'a>(&self, head: &'a Parts, host: &'a str, live: &Live) -> Option<Proved<'a>> {
        let is_needed = match self.settings.approval.dpop {
            DpopMode::Off => false,
            DpopMode::Optional => head.headers.contains_key(HEADER),
            DpopMode::Required => true,
        };
        is_needed.then(|| Proved { head, host, line: live.line(), access_token: None })
    }
}

impl Proved<'_> {
    /// Makes the checks of section 4.3.
    fn verify(&self) -> Result<Unspent, ApiError> {
        let mut values = self.head.headers.get_all(HEADER).iter();
        let (Some(Ok(compact)), None) = (values.next().map(|value| value.to_str()), values.next())
        else {
            return Err(refuse("the request needs exactly one DPoP header"));
        };
        let proof = Jws::parse(compact).map_err(refuse)?;
        let Header { typ, jwk } = proof.header().map_err(refuse)?;
        let claims: Claims = proof.verify(&jwk).map_err(refuse)?;
        let (issued, now) = (instant(claims.iat), Timestamp::now());
        let expires = issued + PROOF_LIFETIME + CLOCK_SKEW;
        let token_hash = self.access_token.map(|token| base64url(&Sha256::of(token.as_bytes()).0));
        let faults = [
            (!typ.eq_ignore_ascii_case("dpop+jwt"), "its typ is not dpop+jwt"),
            (claims.htm != self.head.method.as_str(), "its htm is not the request's method"),
            (!names_target(&claims.htu, self), "its htu is not the request's URL"),
            (now > expires || issued > now + CLOCK_SKEW, "its iat is too far from now"),
            (
                token_hash.is_some() && claims.ath != token_hash,
                "its ath is not the access token's hash",
            ),
            (claims.jti.is_empty(), "its jti is empty"),
        ];
        if let Some((_, cause)) = faults.iter().find(|(found, _)| *found) {
            return Err(refuse(cause));
        }
        Ok(Unspent { thumbprint: jwk.thumbprint(), id: format!("proof:{}", claims.jti), expires })
    }
}

/// A JWT's `NumericDate`, which may have a fraction.
pub(crate) fn instant(seconds: f64) -> Timestamp {
    Timestamp::default() + Duration::try_from_secs_f64(seconds).unwrap_or_default()
}

/// Query and fragment do not count, nor the case of the host, nor a default port.
fn names_target(htu: &str, request: &Proved<'_>) -> bool {
    let bare = |host: &str| host.strip_suffix(":443").unwrap_or(host).to_ascii_lowercase();
    htu.parse::<http::Uri>().is_ok_and(|url| {
        url.scheme_str() == Some("https")
            && url.authority().is_some_and(|host| bare(host.as_str()) == bare(request.host))
            && url.path() == request.head.uri.path()
    })
}

fn ensure_pinned(thumbprint: Sha256, live: &Live) -> Result<(), ApiError> {
    if live.terms.proof_key == Some(thumbprint) {
        Ok(())
    } else {
        Err(refuse("its key is not the one that was enrolled"))
    }
}

fn replayed() -> ApiError {
    refuse("it has been used before")
}

fn refuse(cause: impl Display) -> ApiError {
    ApiError::new(
        StatusCode::UNAUTHORIZED,
        "invalid_dpop_proof",
        format_args!("the DPoP proof is refused: {cause}"),
    )
}

//! Why a signed request is refused, and the 401 that says so.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use serde_json::json;

use super::{ALGORITHMS, SIGNATURE_ERROR};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct SignatureError {
    pub fault: Fault,
    /// It never quotes a token.
    detail: Cow<'static, str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Unsigned,
    InvalidSignature,
    ClockSkew,
    /// With the components that must be covered.
    InvalidInput(&'static [&'static str]),
    UnsupportedScheme,
    UnsupportedAlgorithm,
    InvalidKey,
    UnknownKey,
    IssuerMissing,
    IssuerMismatch,
    InvalidJwt,
    ExpiredJwt,
    RevokedJwt,
}

impl Fault {
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> SignatureError {
        SignatureError { fault: self, detail: detail.into() }
    }

    pub fn code(self) -> &'static str {
        match self {
            Self::Unsigned | Self::InvalidSignature => "invalid_signature",
            Self::ClockSkew => "clock_skew",
            Self::InvalidInput(_) => "invalid_input",
            Self::UnsupportedScheme => "unsupported_scheme",
            Self::UnsupportedAlgorithm => "unsupported_algorithm",
            Self::InvalidKey => "invalid_key",
            Self::UnknownKey => "unknown_key",
            Self::IssuerMissing => "issuer_missing",
            Self::IssuerMismatch => "issuer_mismatch",
            Self::InvalidJwt => "invalid_jwt",
            Self::ExpiredJwt => "expired_jwt",
            Self::RevokedJwt => "revoked_jwt",
        }
    }
}

impl SignatureError {
    /// `schemes` are those that the endpoint takes. With `jwt` among them, a client that has
    /// shown nothing usable is asked for an agent token.
    pub fn response(&self, schemes: &[&str]) -> Response<String> {
        let code = self.fault.code();
        let mut error = format!("error={code}");
        let mut headers = vec![
            (header::CONTENT_TYPE, "application/problem+json".to_owned()),
            (header::CACHE_CONTROL, "no-store".to_owned()),
            (HeaderName::from_static("drawbridge-error"), code.to_owned()),
        ];
        let mut add = |name, value| headers.push((HeaderName::from_static(name), value));
        match self.fault {
            Fault::InvalidInput(required) => {
                error = format!(r#"{error}, required_input=("{}")"#, required.join(r#"" ""#));
            }
            Fault::UnsupportedAlgorithm => add("accept-signature-alg", ALGORITHMS.join(", ")),
            Fault::Unsigned | Fault::UnsupportedScheme => {
                add("accept-signature-scheme", schemes.join(", "));
                if schemes.contains(&"jwt") {
                    add("aauth-requirement", "requirement=agent-token".to_owned());
                }
            }
            _ => {}
        }
        headers.push((SIGNATURE_ERROR, error));
        let problem = json!({
            "type": format!("urn:ietf:params:sig-error:{code}"),
            "status": StatusCode::UNAUTHORIZED.as_u16(),
            "error": code,
            "detail": self.detail,
        });
        let mut response = Response::new(format!("{problem}\n"));
        *response.status_mut() = StatusCode::UNAUTHORIZED;
        let valid = |(name, value)| Some((name, HeaderValue::try_from(value).ok()?));
        response.headers_mut().extend(headers.into_iter().filter_map(valid));
        response
    }
}

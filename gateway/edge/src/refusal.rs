//! The gateway's own error answers.

use std::borrow::Cow;
use std::time::Duration;

use bytes::Bytes;
use drawbridge_revocation::Phase;
use http::header::{self, HeaderMap, HeaderValue};
use http::{Response, StatusCode};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use crate::headers;

/// The JSON-RPC error code that MCP 2026-07-28 prescribes.
const MCP_HEADER_MISMATCH: i32 = -32020;

#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub(crate) code: Code,
    message: Cow<'static, str>,
    retry_after: Option<Duration>,
    /// An answer that another protocol prescribes, to be sent as it is.
    prepared: Option<Box<Response<Bytes>>>,
}

macro_rules! codes {
    ($($variant:ident = $status:ident $name:literal,)+) => {
        /// The value of `Drawbridge-Error`, and the `reason` in the access log.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Code { $($variant,)+ }

        impl Code {
            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            fn status(self) -> StatusCode {
                match self { $(Self::$variant => StatusCode::$status,)+ }
            }
        }
    };
}

// A 401 would start an MCP client's OAuth flow, so credentials are refused with 403.
codes! {
    CertificateRequired = FORBIDDEN "certificate_required",
    CertificateUntrusted = FORBIDDEN "certificate_untrusted",
    CertificateUnknown = FORBIDDEN "certificate_unknown",
    CertificateExpired = FORBIDDEN "certificate_expired",
    CertificateSuspended = FORBIDDEN "certificate_suspended",
    CertificateRevoked = FORBIDDEN "certificate_revoked",
    InvalidSignature = UNAUTHORIZED "invalid_signature",
    ScopeDenied = FORBIDDEN "scope_denied",
    QuotaExhausted = FORBIDDEN "enrollment_token_exhausted",
    RateLimited = TOO_MANY_REQUESTS "rate_limited",
    InvalidMessage = BAD_REQUEST "invalid_message",
    HeaderMismatch = BAD_REQUEST "header_mismatch",
    UninspectableBody = UNSUPPORTED_MEDIA_TYPE "uninspectable_body",
    OriginDenied = FORBIDDEN "origin_denied",
    HostDenied = MISDIRECTED_REQUEST "host_denied",
    AmbiguousPath = BAD_REQUEST "ambiguous_path",
    BadRequest = BAD_REQUEST "bad_request",
    MethodDenied = METHOD_NOT_ALLOWED "method_denied",
    NoRoute = NOT_FOUND "no_route",
    SessionUnknown = NOT_FOUND "session_unknown",
    BodyTimeout = REQUEST_TIMEOUT "body_timeout",
    BodyTooLarge = PAYLOAD_TOO_LARGE "body_too_large",
    OriginUnreachable = BAD_GATEWAY "origin_unreachable",
    OriginFailed = BAD_GATEWAY "origin_failed",
    OriginTimeout = GATEWAY_TIMEOUT "origin_timeout",
    Overloaded = SERVICE_UNAVAILABLE "overloaded",
    NotReady = SERVICE_UNAVAILABLE "not_ready",
}

/// How a client expects to read an error.
pub(crate) enum Dialect<'a> {
    Plain,
    /// With the id of the request, if it could be read.
    JsonRpc(Option<&'a RawValue>),
}

impl Code {
    /// Whether the connection's certificate is at fault. The connection then closes, so that
    /// the client's next attempt loads whatever certificate it has by then.
    pub(crate) fn is_dead_certificate(self) -> bool {
        matches!(
            self,
            Self::CertificateUntrusted
                | Self::CertificateUnknown
                | Self::CertificateExpired
                | Self::CertificateSuspended
                | Self::CertificateRevoked
        )
    }
}

impl Refusal {
    pub(crate) fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        Self { code, message: message.into(), retry_after: None, prepared: None }
    }

    pub(crate) fn of_signature(answer: Box<Response<Bytes>>) -> Self {
        Self { prepared: Some(answer), ..Self::new(Code::InvalidSignature, "") }
    }

    /// For the log.
    pub(crate) fn reason(&self) -> Cow<'static, str> {
        let stated = self.prepared.as_ref().and_then(|answer| answer.headers().get(headers::ERROR));
        let stated = stated.and_then(|code| code.to_str().ok());
        stated.map_or(self.code.name().into(), |code| code.to_owned().into())
    }

    pub(crate) fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }

    pub(crate) fn message(&self) -> &str {
        &self.message
    }

    /// For a credential that is not admitted. One that is active has passed its deadline.
    pub(crate) fn of_phase(phase: Phase) -> Self {
        match phase {
            Phase::Revoked => {
                Self::new(Code::CertificateRevoked, "the credential has been revoked")
            }
            Phase::Suspended => {
                Self::new(Code::CertificateSuspended, "the credential is suspended")
            }
            Phase::Expired | Phase::Active | Phase::Superseded => {
                Self::new(Code::CertificateExpired, "the credential has expired")
            }
        }
    }

    pub(crate) fn response(&self, dialect: &Dialect<'_>) -> Response<Bytes> {
        if let Some(answer) = &self.prepared {
            return Response::clone(answer);
        }
        let (code, status) = (self.code.name(), self.code.status());
        let body = match dialect {
            Dialect::Plain => json!({ "error": { "code": code, "message": self.message } }),
            // MCP keeps -32768 to -32000 for itself. Clients show the message and little else.
            Dialect::JsonRpc(id) => json!({ "jsonrpc": "2.0", "id": id, "error": {
                "code": if self.code == Code::HeaderMismatch { MCP_HEADER_MISMATCH } else { status.as_u16().into() },
                "message": format!("{code}: {}", self.message),
                "data": { "code": code },
            }}),
        };
        let mut response = Response::new(Bytes::from(format!("{body}\n")));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(headers::ERROR, HeaderValue::from_static(code));
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if let Some(wait) = self.retry_after {
            headers.insert(header::RETRY_AFTER, (wait.as_secs() + 1).into());
        }
        response
    }
}

impl<'a> Dialect<'a> {
    /// Whether the headers alone mark a request as MCP.
    pub(crate) fn is_mcp(headers: &HeaderMap) -> bool {
        headers.keys().any(|name| name.as_str().starts_with("mcp-"))
            || headers::lists(headers, &header::ACCEPT, "text/event-stream")
    }

    pub(crate) fn of(has_mcp_headers: bool, body: &'a [u8]) -> Self {
        #[derive(Deserialize)]
        struct Envelope<'a> {
            #[serde(rename = "jsonrpc")]
            _version: serde::de::IgnoredAny,
            #[serde(borrow)]
            id: Option<&'a RawValue>,
        }
        let is_scalar =
            |id: &&RawValue| !id.get().starts_with(['[', '{']) && serde_json::to_value(id).is_ok();
        match serde_json::from_slice::<Envelope<'_>>(body) {
            Ok(envelope) => Self::JsonRpc(envelope.id.filter(is_scalar)),
            Err(_) if has_mcp_headers => Self::JsonRpc(None),
            Err(_) => Self::Plain,
        }
    }
}

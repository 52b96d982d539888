//! A response from the gateway, read within limits.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName};
use http::{Response, StatusCode};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::error::{Error, Refusal};

/// The gateway removes this header from an origin's response, so it is the gateway's own word.
pub(crate) const ERROR: HeaderName = HeaderName::from_static("drawbridge-error");
/// Far above an error, or a chain of ML-DSA certificates.
pub(crate) const SMALL_BODY: usize = 256 << 10;
/// For the gateway's own endpoints, which answer after one disk write.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_RETRY_AFTER: Duration = Duration::from_mins(5);
const MAX_CAUSE_CHARACTERS: usize = 500;

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    body: Incoming,
    /// Counts this stream against its connection.
    _stream: Option<Arc<()>>,
}

impl Reply {
    pub(crate) fn new(response: Response<Incoming>, stream: Option<Arc<()>>) -> Self {
        let (head, body) = response.into_parts();
        Self { status: head.status, headers: head.headers, body, _stream: stream }
    }

    pub(crate) fn gateway_error(&self) -> Option<&str> {
        self.header(&ERROR)
    }

    pub(crate) fn is_event_stream(&self) -> bool {
        let media_type = self.header(&header::CONTENT_TYPE).and_then(|it| it.split(';').next());
        self.status.is_success()
            && media_type.is_some_and(|it| it.trim().eq_ignore_ascii_case("text/event-stream"))
            && !self.headers.contains_key(header::CONTENT_ENCODING)
    }

    /// Where a redirect that keeps the method and the body leads.
    pub(crate) fn redirect(&self) -> Option<&str> {
        if matches!(self.status.as_u16(), 307 | 308) {
            self.header(&header::LOCATION)
        } else {
            None
        }
    }

    /// Safe to cancel.
    pub(crate) async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        while let Some(frame) = self.body.frame().await {
            if let Ok(data) = frame.map_err(|error| Error::broken(&error))?.into_data() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    pub(crate) async fn bytes(&mut self, limit: usize) -> Result<Vec<u8>, Error> {
        let mut body = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            if body.len() + chunk.len() > limit {
                return Err(Error::BadReply(format!("it is larger than {} KiB", limit >> 10)));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    pub(crate) async fn success(self) -> Result<Self, Error> {
        if self.status.is_success() { Ok(self) } else { Err(self.into_error().await) }
    }

    pub(crate) async fn into_error(mut self) -> Error {
        let body = promptly(self.bytes(SMALL_BODY)).await.unwrap_or_default();
        self.error_in(&body)
    }

    /// Reads the gateway's plain and JSON-RPC errors, and makes do with anything else.
    pub(crate) fn error_in(&self, body: &[u8]) -> Error {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let by_status = format!("http_{}", self.status.as_u16());
        let code = self.gateway_error().unwrap_or(&by_status);
        let message = json["error"]["message"].as_str().or(json["detail"].as_str());
        // The query may hold a secret.
        let target = self.header(&header::LOCATION).and_then(|it| it.split('?').next());
        let moved = target.filter(|_| self.status.is_redirection()).map(|target| {
            format!("it redirects to {target}; only a 307 or 308 within the gateway is followed")
        });
        let message = moved.as_deref().or(message);
        let message = message.or(self.status.canonical_reason()).unwrap_or("no cause was given");
        let message = message.strip_prefix(&format!("{code}: ")).unwrap_or(message);
        let message: String = message.chars().take(MAX_CAUSE_CHARACTERS).collect();
        let seconds = self.header(&header::RETRY_AFTER).and_then(|text| text.parse().ok());
        let retry_after = seconds.map(|seconds| Duration::from_secs(seconds).min(MAX_RETRY_AFTER));
        Error::Refused(Refusal { retry_after, ..Refusal::new(self.status, code, message) })
    }

    fn header(&self, name: &HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

/// The JSON with which one of the gateway's own endpoints answers a request.
pub(crate) async fn answer<T: DeserializeOwned>(
    sending: impl Future<Output = Result<Reply, Error>>,
) -> Result<T, Error> {
    promptly(async {
        let mut reply = sending.await?.success().await?;
        serde_json::from_slice(&reply.bytes(SMALL_BODY).await?)
            .map_err(|error| Error::BadReply(format!("is this a Drawbridge gateway? {error}")))
    })
    .await
}

pub(crate) async fn promptly<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let late = |_| Error::Broken(format!("no answer came in {} s", ANSWER_TIMEOUT.as_secs()));
    tokio::time::timeout(ANSWER_TIMEOUT, work).await.map_err(late)?
}

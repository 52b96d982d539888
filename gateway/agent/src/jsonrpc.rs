//! As much of JSON-RPC as it takes to route a message. The message itself is passed on unchanged.

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::error::Error;

/// One message in either direction. This default has room for a large file in base64.
pub(crate) const MAX_MESSAGE: usize = 64 << 20;
/// The request of revision 2026-07-28 whose reply is a stream without end.
pub(crate) const LISTEN: &str = "subscriptions/listen";

#[derive(Deserialize)]
pub(crate) struct Envelope<'a> {
    #[serde(rename = "jsonrpc")]
    _version: serde::de::IgnoredAny,
    pub(crate) id: Option<Value>,
    pub(crate) method: Option<String>,
    #[serde(borrow)]
    pub(crate) params: Option<&'a RawValue>,
    #[serde(borrow)]
    pub(crate) result: Option<&'a RawValue>,
}

impl<'a> Envelope<'a> {
    /// One message, or those of a batch.
    pub(crate) fn parse_all(text: &'a [u8]) -> serde_json::Result<Vec<Self>> {
        if is_batch(text) {
            serde_json::from_slice(text)
        } else {
            serde_json::from_slice(text).map(|one| vec![one])
        }
    }

    pub(crate) fn request_id(&self) -> Option<&Value> {
        self.id.as_ref().filter(|_| self.method.is_some())
    }

    pub(crate) fn response_id(&self) -> Option<&Value> {
        self.id.as_ref().filter(|_| self.method.is_none())
    }
}

pub(crate) fn too_large(what: &str, limit: usize) -> String {
    let size = match limit {
        _ if limit.is_multiple_of(1 << 20) => format!("{} MiB", limit >> 20),
        _ => format!("{limit} bytes"),
    };
    format!("{what} is over {size}; `connect --max-message` raises the limit")
}

pub(crate) fn is_batch(text: &[u8]) -> bool {
    text.trim_ascii_start().starts_with(b"[")
}

pub(crate) fn value_of(raw: Option<&RawValue>) -> Value {
    raw.and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default()
}

/// In the gateway's own form. MCP keeps the codes from -32768 to -32000 for itself.
pub(crate) fn error_object(error: &Error) -> Value {
    json!({
        "code": error.status().as_u16(),
        "message": error.to_string(),
        "data": { "code": error.code() },
    })
}

pub(crate) fn error_response(id: &Value, error: &Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": id, "error": error })
}

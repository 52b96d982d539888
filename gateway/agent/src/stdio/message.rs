//! A message on its way to the server.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use serde::de::Error as _;
use serde_json::{Value, json};

use crate::jsonrpc::{Envelope, is_batch, value_of};

pub(super) const INITIALIZE: &str = "initialize";
pub(super) const INITIALIZED: &str = "notifications/initialized";
pub(super) const LIST_TOOLS: &str = "tools/list";
pub(super) const CALL_TOOL: &str = "tools/call";

static COUNT: AtomicU64 = AtomicU64::new(0);

pub(super) struct Message {
    /// Tells it from a later message that reuses its id.
    pub(super) number: u64,
    pub(super) body: Bytes,
    /// The requests in it: none or one, unless it is a batch.
    pub(super) ids: Vec<Value>,
    /// `None` for a response or a batch.
    pub(super) method: Option<String>,
    pub(super) params: Value,
    /// The server's request that this answers.
    pub(super) answers: Option<Value>,
}

impl Message {
    pub(super) fn parse(text: Vec<u8>) -> serde_json::Result<Self> {
        let all = Envelope::parse_all(&text)?;
        if all.is_empty() || all.iter().any(|one| one.id.is_none() && one.method.is_none()) {
            return Err(serde_json::Error::custom("it has neither a method nor an id"));
        }
        let single = all.first().filter(|_| !is_batch(&text));
        Ok(Self {
            number: COUNT.fetch_add(1, Ordering::Relaxed),
            ids: all.iter().filter_map(Envelope::request_id).cloned().collect(),
            method: single.and_then(|one| one.method.clone()),
            params: value_of(single.and_then(|one| one.params)),
            answers: all.iter().find_map(Envelope::response_id).cloned(),
            body: text.into(),
        })
    }

    /// A message of our own. With an id it is a request.
    pub(super) fn compose(id: Option<Value>, method: &str, params: Value) -> Self {
        let mut body = json!({ "jsonrpc": "2.0", "method": method, "params": params });
        if let Some(id) = &id {
            body["id"] = id.clone();
        }
        Self {
            number: COUNT.fetch_add(1, Ordering::Relaxed),
            body: body.to_string().into(),
            ids: id.into_iter().collect(),
            method: Some(method.to_owned()),
            params,
            answers: None,
        }
    }

    pub(super) fn is(&self, method: &str) -> bool {
        self.method.as_deref() == Some(method)
    }

    /// From revision 2026-07-28 on, each request names its revision and needs no session.
    pub(super) fn stateless_version(&self) -> Option<&str> {
        self.params["_meta"]["io.modelcontextprotocol/protocolVersion"].as_str()
    }
}

//! `/v1/mcp`. The Cullis SDK sends bare JSON-RPC and reads only JSON, so the gateway plays the
//! MCP client for it: it opens the session, and takes the answer out of the event stream.
//!
//! Every request to the origin is relayed through the edge, so rules and quotas apply as always.

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use bytes::Bytes;
use drawbridge_certs::random_bytes;
use drawbridge_certs::sse::Splitter;
use http::request::Parts;
use http::{HeaderValue, Request, StatusCode, header};
use serde_json::{Map, Value, json};
use tokio::sync::oneshot;

use super::sessions::Session;
use crate::error::{ApiError, parse_body};
use crate::service::Shared;
use crate::visitor::Visitor;

const LAST_VERSION_WITH_SESSIONS: &str = "2025-11-25";
const STATELESS_VERSION: &str = "2026-07-28";
const SESSION_HEADER: &str = "mcp-session-id";
const REFUSAL_HEADER: &str = "drawbridge-error";

struct Relay<'a> {
    visitor: &'a Visitor,
    route: &'a str,
}

type Answer = http::Response<Bytes>;

pub(super) async fn call(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    head: Parts,
    body: Bytes,
) -> Result<Response, ApiError> {
    let live = visitor.admitted()?;
    service.check_access_token(&head, &visitor, live)?;
    let mut message: Map<String, Value> = parse_body(&body)?;
    // The SDK numbers every request 1, and calls that share a session must differ, on whichever
    // node. JavaScript holds 53 bits exactly.
    let own_id = json!((u64::from_le_bytes(random_bytes()) >> 12) + 1);
    let their_id = message
        .insert("id".to_owned(), own_id.clone())
        .ok_or_else(|| ApiError::invalid("the request has no id"))?;
    let relay = Relay {
        visitor: &visitor,
        route: service.settings.approval.mcp_route.as_deref().unwrap_or("/"),
    };

    let mut kept = service.cullis_session(live.line()).await;
    let answer = loop {
        let is_new = kept.is_none();
        let session = match kept.take() {
            Some(session) => session,
            None => match relay.open_session().await? {
                Ok(session) => session,
                Err(refusal) => break refusal,
            },
        };
        let answer = relay.send(&message, Some(&session)).await?;
        // The origin has forgotten the session, so it did not act. Some say 400 for that.
        let is_gone = session.id.is_some()
            && answer.headers().get(REFUSAL_HEADER).is_none_or(|code| code == "session_unknown")
            && matches!(answer.status(), StatusCode::NOT_FOUND | StatusCode::BAD_REQUEST);
        if is_new || !is_gone {
            service.keep_cullis_session(live.line(), session);
            break answer;
        }
    };
    let mut reply =
        reply_in(&answer, &own_id).ok_or_else(|| bad_origin("gave no JSON-RPC reply"))?;
    reply.insert("id".to_owned(), their_id);
    // The SDK takes even a null `error` for one.
    reply.retain(|key, value| key != "error" || !value.is_null());
    let mut response = (answer.status(), Json(reply)).into_response();
    for name in [header::HeaderName::from_static(REFUSAL_HEADER), header::RETRY_AFTER] {
        response
            .headers_mut()
            .extend(answer.headers().get(&name).map(|value| (name.clone(), value.clone())));
    }
    Ok(response)
}

impl Relay<'_> {
    /// The inner error is the gateway's own refusal, to be passed on.
    async fn open_session(&self) -> Result<Result<Session, Answer>, ApiError> {
        let params = json!({ "protocolVersion": LAST_VERSION_WITH_SESSIONS, "capabilities": {}, "clientInfo": client_info() });
        let answer = self.send(&message(Some(0), "initialize", params), None).await?;
        if answer.headers().contains_key(REFUSAL_HEADER) {
            return Ok(Err(answer));
        }
        let reply = reply_in(&answer, &json!(0));
        let version =
            reply.as_ref().and_then(|reply| reply.get("result")?.get("protocolVersion")?.as_str());
        let version = version.filter(|version| HeaderValue::from_str(version).is_ok());
        let Some(version) = version else {
            if answer.status().is_server_error() {
                return Err(bad_origin("failed to open a session"));
            }
            // An origin that speaks only the newest revision knows no `initialize`.
            return Ok(Ok(Session::new(None, STATELESS_VERSION)));
        };
        let session = Session::new(answer.headers().get(SESSION_HEADER), version);
        let notice = message(None, "notifications/initialized", json!({}));
        let answer = self.send(&notice, Some(&session)).await?;
        Ok(if answer.headers().contains_key(REFUSAL_HEADER) { Err(answer) } else { Ok(session) })
    }

    async fn send(
        &self,
        message: &Map<String, Value>,
        session: Option<&Session>,
    ) -> Result<Answer, ApiError> {
        let mut message = message.clone();
        let mut request = Request::post(self.route)
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::ACCEPT, "application/json, text/event-stream");
        if let Some(Session { id, version, .. }) = session {
            request = request.header("mcp-protocol-version", version);
            if let Some(id) = id {
                request = request.header(SESSION_HEADER, id.as_slice());
            }
            if version == STATELESS_VERSION {
                request = as_stateless(&mut message, request);
            }
        }
        let request = request
            .body(Bytes::from(Value::from(message).to_string()))
            .map_err(ApiError::invalid)?;
        let (reply, answer) = oneshot::channel();
        let _ = self.visitor.relay.send((request, reply)).await;
        answer.await.map_err(|_| bad_origin("could not be reached"))
    }
}

/// Without a session, each request says for itself what `initialize` would have.
fn as_stateless(
    message: &mut Map<String, Value>,
    mut request: http::request::Builder,
) -> http::request::Builder {
    request = request
        .header("mcp-method", message.get("method").and_then(Value::as_str).unwrap_or_default());
    if let Value::Object(params) = message.entry("params").or_insert_with(|| json!({})) {
        if let Some(name) = params.get("name").or(params.get("uri")).and_then(Value::as_str) {
            request = request.header("mcp-name", name);
        }
        let meta = json!({
            "io.modelcontextprotocol/protocolVersion": STATELESS_VERSION,
            "io.modelcontextprotocol/clientCapabilities": {},
            "io.modelcontextprotocol/clientInfo": client_info(),
        });
        params.insert("_meta".to_owned(), meta);
    }
    request
}

/// The reply to `id`, from a JSON body or among the events of a stream. An error about the
/// request as a whole may carry any id.
fn reply_in(answer: &Answer, id: &Value) -> Option<Map<String, Value>> {
    let is_reply = |message: &Map<String, Value>| {
        message.get("error").is_some_and(|error| !error.is_null())
            || (message.contains_key("result") && message.get("id") == Some(id))
    };
    // The body is whole, so its last event counts even without a blank line behind it.
    let mut bytes = answer.body().iter().chain(b"\n\n\n").copied();
    let mut splitter = Splitter::default();
    let events = std::iter::from_fn(|| splitter.next(&mut bytes)).map(|event| event.data);
    let candidates = std::iter::once(String::from_utf8_lossy(answer.body()).into()).chain(events);
    candidates.filter_map(|json| serde_json::from_str(&json).ok()).find(is_reply)
}

fn message(id: Option<u64>, method: &str, params: Value) -> Map<String, Value> {
    let members = [("jsonrpc", json!("2.0")), ("method", json!(method)), ("params", params)];
    members
        .into_iter()
        .chain(id.map(|id| ("id", json!(id))))
        .map(|(key, value)| (key.to_owned(), value))
        .collect()
}

fn client_info() -> Value {
    json!({ "name": "drawbridge", "version": env!("CARGO_PKG_VERSION") })
}

fn bad_origin(cause: &str) -> ApiError {
    ApiError::new(StatusCode::BAD_GATEWAY, "origin_failed", format_args!("the MCP origin {cause}"))
}

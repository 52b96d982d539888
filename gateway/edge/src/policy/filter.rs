//! Takes out of a list the tools, prompts and resources that the agent may not use.
//!
//! A list is known by its shape, not by its request's id: a resumed stream, and the stream of the
//! 2024-11-05 transport, carry answers to requests that went another way.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use drawbridge_certs::sse::Splitter;
use http::{HeaderValue, Response, header};
use hyper::body::{Body, Frame};
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use crate::code::Code;
use crate::net::{Broken, Polled, Source};
use crate::request::message::{Kind, Subject};
use crate::request::{Refusal, headers};

/// The largest JSON reply or event that is held for filtering.
const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// Each list in a result, and the member that names an entry.
const LISTS: [(&str, Kind, &str); 4] = [
    ("tools", Kind::Tool, "name"),
    ("prompts", Kind::Prompt, "name"),
    ("resources", Kind::Resource, "uri"),
    ("resourceTemplates", Kind::Resource, "uriTemplate"),
];

/// Values stay as they were written, so that no number or escape changes on the way.
type Object<'a> = BTreeMap<String, &'a RawValue>;

struct ListFilter {
    /// `None` once it has ended.
    source: Option<Source>,
    held: Held,
    allows: Box<dyn Fn(&Subject) -> bool>,
}

enum Held {
    Events(Splitter),
    Json(Vec<u8>),
}

pub(super) fn apply(
    response: Response<Source>,
    allows: impl Fn(&Subject) -> bool + 'static,
) -> Result<Response<Source>, Refusal> {
    let is_type = |kind| headers::lists(response.headers(), &header::CONTENT_TYPE, kind);
    let pending = if is_type("text/event-stream") {
        Held::Events(Splitter::default())
    } else if is_type("application/json") {
        Held::Json(Vec::new())
    } else {
        return Ok(response);
    };
    if !headers::is_identity_coded(response.headers()) {
        return Err(Refusal::new(
            Code::OriginFailed,
            "the origin compressed a list unasked, so it cannot be filtered",
        ));
    }
    let (mut head, source) = response.into_parts();
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.remove(header::ETAG);
    head.headers.append(header::CACHE_CONTROL, HeaderValue::from_static("private"));
    let filter = ListFilter { source: Some(source), held: pending, allows: Box::new(allows) };
    Ok(Response::from_parts(head, Source::stream(filter)))
}

impl Body for ListFilter {
    type Data = Bytes;
    type Error = Broken;

    fn is_end_stream(&self) -> bool {
        self.source.is_none()
    }

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        while let Some(source) = &mut this.source {
            let data =
                ready!(source.poll_frame(cx)).transpose()?.and_then(|frame| frame.into_data().ok());
            if data.is_none() {
                this.source = None;
            }
            let allows = &*this.allows;
            let (ready, waiting) = match (&mut this.held, data) {
                (Held::Events(events), Some(data)) => {
                    let mut bytes = data.iter().copied();
                    let mut ready = Vec::new();
                    while let Some(event) = events.next(&mut bytes) {
                        let filtered = without_denied(&event.data, allows);
                        let changed = filtered.map(|json| event.with_data(&json));
                        ready.extend(changed.unwrap_or(event.raw));
                    }
                    (ready, events.held())
                }
                // A client drops an event that was never finished.
                (Held::Events(_), None) => (Vec::new(), 0),
                (Held::Json(text), Some(data)) => {
                    text.extend_from_slice(&data);
                    (Vec::new(), text.len())
                }
                (Held::Json(text), None) => {
                    let filtered = without_denied(&String::from_utf8_lossy(text), allows);
                    (filtered.map_or_else(|| std::mem::take(text), String::into_bytes), 0)
                }
            };
            if waiting > MAX_MESSAGE_BYTES {
                return Poll::Ready(Some(Err(Broken)));
            }
            if !ready.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(ready.into()))));
            }
        }
        Poll::Ready(None)
    }
}

/// `None` if the text holds no list, and can pass as it is.
pub(crate) fn without_denied(json: &str, allows: &dyn Fn(&Subject) -> bool) -> Option<String> {
    let json = json.trim_start_matches('\u{feff}');
    let Ok(batch) = serde_json::from_str::<Vec<&RawValue>>(json) else {
        return filter_message(json, allows).map(|message| message.get().to_owned());
    };
    let filtered: Vec<_> =
        batch.iter().map(|message| filter_message(message.get(), allows)).collect();
    filtered.iter().any(Option::is_some).then(|| {
        let messages =
            batch.iter().zip(&filtered).map(|(old, new)| new.as_deref().unwrap_or(old).get());
        format!("[{}]", messages.collect::<Vec<_>>().join(","))
    })
}

fn filter_message(json: &str, allows: &dyn Fn(&Subject) -> bool) -> Option<Box<RawValue>> {
    let mut message: Object<'_> = serde_json::from_str(json).ok()?;
    let mut result = Object::deserialize(*message.get("result")?).ok()?;
    let filter = |&(list, kind, key): &(&'static str, Kind, &str)| {
        let mut entries = Vec::<&RawValue>::deserialize(*result.get(list)?).ok()?;
        let name = |entry: &RawValue| {
            String::deserialize(*Object::deserialize(entry).ok()?.get(key)?).ok()
        };
        entries.retain(|entry| name(entry).is_some_and(|name| allows(&Subject { kind, name })));
        Some((list, to_raw_value(&entries).ok()?))
    };
    let mut replaced: Vec<_> = LISTS.iter().filter_map(filter).collect();
    if replaced.is_empty() {
        return None;
    }
    // The list now depends on who asks, so no cache may share it.
    if result.contains_key("cacheScope") || result.contains_key("ttlMs") {
        replaced.push(("cacheScope", to_raw_value("private").ok()?));
    }
    result.extend(replaced.iter().map(|(key, value)| ((*key).to_owned(), &**value)));
    let result = to_raw_value(&result).ok()?;
    message.insert("result".to_owned(), &result);
    to_raw_value(&message).ok()
}

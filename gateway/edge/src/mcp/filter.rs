//! Takes out of a list the tools, prompts and resources that the agent may not use.
//!
//! A list is known by its shape, not by its request's id: a resumed stream, and the stream of the
//! 2024-11-05 transport, carry answers to requests that went another way.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use drawbridge_certs::sse::Splitter;
use hyper::body::Frame;
use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::message::{Kind, Target};
use crate::body::{Broken, Source};
use crate::exchange::Exchange;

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

pub(crate) struct ListFilter {
    /// `None` once it has ended.
    source: Option<Source>,
    held: Held,
    exchange: Rc<Exchange>,
}

enum Held {
    Events(Splitter),
    Json(Vec<u8>),
}

impl ListFilter {
    pub(super) fn new(source: Source, is_events: bool, exchange: Rc<Exchange>) -> Self {
        let held =
            if is_events { Held::Events(Splitter::default()) } else { Held::Json(Vec::new()) };
        Self { source: Some(source), held, exchange }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.source.is_none()
    }

    pub(crate) fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        while let Some(source) = &mut self.source {
            let data =
                ready!(source.poll_frame(cx)).transpose()?.and_then(|frame| frame.into_data().ok());
            if data.is_none() {
                self.source = None;
            }
            let allows = |target: &Target| self.exchange.may_use(target);
            let (ready, waiting) = match (&mut self.held, data) {
                (Held::Events(events), Some(data)) => {
                    let mut bytes = data.iter().copied();
                    let mut ready = Vec::new();
                    while let Some(event) = events.next(&mut bytes) {
                        let filtered = without_denied(&event.data, &allows);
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
                    let filtered = without_denied(&String::from_utf8_lossy(text), &allows);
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
pub(super) fn without_denied(json: &str, allows: &dyn Fn(&Target) -> bool) -> Option<String> {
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

fn filter_message(json: &str, allows: &dyn Fn(&Target) -> bool) -> Option<Box<RawValue>> {
    let mut message: Object<'_> = serde_json::from_str(json).ok()?;
    let mut result = Object::deserialize(*message.get("result")?).ok()?;
    let filter = |&(list, kind, key): &(&'static str, Kind, &str)| {
        let mut entries = Vec::<&RawValue>::deserialize(*result.get(list)?).ok()?;
        let name = |entry: &RawValue| {
            String::deserialize(*Object::deserialize(entry).ok()?.get(key)?).ok()
        };
        entries.retain(|entry| name(entry).is_some_and(|name| allows(&Target { kind, name })));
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

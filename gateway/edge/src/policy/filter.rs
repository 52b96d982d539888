//! Takes out of a list the tools, prompts and resources that the agent may not use.
//!
//! A list is known by its shape, not by its request's id: a resumed stream, and the stream of the
//! 2024-11-05 transport, carry answers to requests that went another way.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use drawbridge_certs::sse::Splitter;
use http::{HeaderValue, Response, header};
use hyper::body::{Body, Frame};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::{RawValue, to_raw_value};

use crate::code::Code;
use crate::net::budget::Resource;
use crate::net::{Broken, Exchange, Polled, Source, next_piece};
use crate::request::message::{Kind, Subject};
use crate::request::{Refusal, headers, without_lone_surrogates};

/// The largest JSON reply or event that is held for filtering.
const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// Each list in a result, and the member that names an entry.
const LISTS: [(&str, Kind, &str); 6] = [
    ("tools", Kind::Tool, "name"),
    ("prompts", Kind::Prompt, "name"),
    ("resources", Kind::Resource, "uri"),
    ("resourceTemplates", Kind::Template, "uriTemplate"),
    ("contents", Kind::Resource, "uri"),
    ("skills", Kind::Resource, "uri"),
];

/// Values stay as they were written, so that no number or escape changes on the way.
type Object<'a> = BTreeMap<String, &'a RawValue>;

struct ListFilter {
    /// `None` once it has ended.
    source: Option<Source>,
    held: Held,
    /// Filtered, and not taken by the client yet.
    ready: Bytes,
    /// How much of the agent's budget it has taken.
    taken: usize,
    exchange: Rc<Exchange>,
    allows: Box<dyn Fn(&Subject) -> bool>,
}

enum Held {
    Events(Splitter),
    Json(Vec<u8>),
}

pub(super) fn apply(
    response: Response<Source>,
    exchange: Rc<Exchange>,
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
    let filter = ListFilter {
        source: Some(source),
        held: pending,
        ready: Bytes::new(),
        taken: 0,
        exchange,
        allows: Box::new(allows),
    };
    Ok(Response::from_parts(head, Source::stream(filter)))
}

impl Body for ListFilter {
    type Data = Bytes;
    type Error = Broken;

    fn is_end_stream(&self) -> bool {
        self.source.is_none() && self.ready.is_empty()
    }

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        while let (true, Some(source)) = (this.ready.is_empty(), &mut this.source) {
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
                        let filtered = without_denied(&event.data, allows)?;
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
                    let text = std::mem::take(text);
                    let filtered = without_denied(&String::from_utf8_lossy(&text), allows)?;
                    (filtered.map_or(text, String::into_bytes), 0)
                }
            };
            this.exchange.give_back(Resource::BufferedBytes, std::mem::take(&mut this.taken));
            if this.exchange.take(Resource::BufferedBytes, waiting + ready.len()).is_err() {
                this.exchange.blame(Code::AgentLimit.name());
                return Poll::Ready(Some(Err(Broken)));
            }
            this.taken = waiting + ready.len();
            if waiting > MAX_MESSAGE_BYTES {
                return Poll::Ready(Some(Err(Broken)));
            }
            this.ready = ready.into();
        }
        let piece = next_piece(&mut this.ready);
        if this.ready.is_empty() {
            let held = match &this.held {
                Held::Events(events) => events.held(),
                Held::Json(text) => text.len(),
            };
            this.exchange.give_back(
                Resource::BufferedBytes,
                std::mem::replace(&mut this.taken, held).saturating_sub(held),
            );
        }
        Poll::Ready((!piece.is_empty()).then(|| Ok(Frame::data(piece))))
    }
}

/// `None` if the text holds no list, and can pass as it is. It is an error if the text names a list
/// and cannot be read, since the client's reader may be more lenient than ours.
pub(crate) fn without_denied(
    text: &str,
    allows: &dyn Fn(&Subject) -> bool,
) -> Result<Option<String>, Broken> {
    let is_json = |text: &str| serde_json::from_str::<IgnoredAny>(text).is_ok();
    let mended = without_lone_surrogates(text.as_bytes()).and_then(|it| String::from_utf8(it).ok());
    let text = mended.as_deref().unwrap_or(text).trim_start_matches('\u{feff}');
    if let Some(filtered) = filter_messages(text, allows) {
        return Ok(Some(filtered));
    }
    if is_json(text) || !LISTS.iter().any(|(list, ..)| text.contains(&format!("\"{list}\""))) {
        return Ok(None);
    }
    let finite = with_finite_numbers(text);
    if is_json(&finite) { Ok(filter_messages(&finite, allows)) } else { Err(Broken) }
}

/// Python writes `Infinity` and `NaN`, which are not JSON. Every reader takes `1e999` for the first.
fn with_finite_numbers(text: &str) -> String {
    let (mut mended, mut in_text) = (String::with_capacity(text.len()), false);
    for piece in text.split_inclusive('"') {
        if in_text {
            mended += piece;
            let escapes = piece.trim_end_matches('"').bytes().rev().take_while(|it| *it == b'\\');
            in_text = escapes.count() % 2 == 1;
        } else {
            mended += &piece.replace("Infinity", "1e999").replace("NaN", "null");
            in_text = true;
        }
    }
    mended
}

fn filter_messages(json: &str, allows: &dyn Fn(&Subject) -> bool) -> Option<String> {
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
    let result = Object::deserialize(*message.get("result")?).ok()?;
    let mut replaced = filter_lists(&result, allows);
    if let Some(skill) = result.get("skill").and_then(|skill| Object::deserialize(*skill).ok()) {
        let files = filter_lists(&skill, allows);
        replaced.push(("skill", with_members(skill, &files)?));
    }
    if replaced.is_empty() {
        return None;
    }
    // The list now depends on who asks, so no cache may share it.
    if result.contains_key("cacheScope") || result.contains_key("ttlMs") {
        replaced.push(("cacheScope", to_raw_value("private").ok()?));
    }
    let result = with_members(result, &replaced)?;
    message.insert("result".to_owned(), &result);
    to_raw_value(&message).ok()
}

/// Each list of `object`, without the entries that are denied. A skill has a list of its files.
fn filter_lists(
    object: &Object<'_>,
    allows: &dyn Fn(&Subject) -> bool,
) -> Vec<(&'static str, Box<RawValue>)> {
    let filter = |&(list, kind, key): &(&'static str, Kind, &str)| {
        let keep = |entry: &RawValue| {
            let members = Object::deserialize(entry).ok()?;
            let name = String::deserialize(*members.get(key)?).ok()?;
            if !allows(&Subject { kind, name }) {
                return None;
            }
            match members.get_key_value("resources") {
                Some((name, files)) if list == "skills" => {
                    let files = filter_lists(&Object::from([(name.clone(), *files)]), allows);
                    with_members(members, &files)
                }
                _ => Some(entry.to_owned()),
            }
        };
        let entries = Vec::<&RawValue>::deserialize(*object.get(list)?).ok()?;
        Some((list, to_raw_value(&entries.into_iter().filter_map(keep).collect::<Vec<_>>()).ok()?))
    };
    LISTS.iter().filter_map(filter).collect()
}

fn with_members<'a>(
    mut object: Object<'a>,
    members: &'a [(&str, Box<RawValue>)],
) -> Option<Box<RawValue>> {
    object.extend(members.iter().map(|(key, value)| ((*key).to_owned(), &**value)));
    to_raw_value(&object).ok()
}

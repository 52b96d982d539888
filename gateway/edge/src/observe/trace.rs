//! What ties a request's log line to the origin's: its id, and the W3C trace context.
//!
//! The gateway records no spans, so it passes a trace on unchanged and never starts one.

use std::cell::RefCell;

use bytes::Bytes;
use drawbridge_certs::random_bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

pub(crate) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const PARENT: HeaderName = HeaderName::from_static("traceparent");
const STATE: HeaderName = HeaderName::from_static("tracestate");

const ID_DIGITS: usize = 32;
const IDS_PER_BATCH: usize = 32;
/// Room for a UUID, and for the ids that cloud balancers make.
const MAX_ID_BYTES: usize = 128;
/// Version 00 has 55 bytes, and a later one may add fields.
const MAX_PARENT_BYTES: usize = 512;
/// The specification's limits on `tracestate`: its members, and each key and value.
const MAX_STATE_MEMBERS: usize = 32;
const MAX_STATE_PART_BYTES: usize = 256;

/// One worker's source of ids, made in batches. They are random, so they tell a client nothing of
/// other traffic, but they are not secrets.
#[derive(Default)]
pub(crate) struct RequestIds(RefCell<Bytes>);

/// Holds only what is well-formed, and so needs no escaping in a log.
pub(crate) struct Trace {
    pub(crate) request_id: HeaderValue,
    parent: Option<HeaderValue>,
    state: Option<HeaderValue>,
    /// Whether the client sent any trace context, good or bad.
    was_sent: bool,
}

impl RequestIds {
    fn next(&self) -> HeaderValue {
        let mut digits = self.0.borrow_mut();
        if digits.is_empty() {
            let mut batch = vec![0; IDS_PER_BATCH * ID_DIGITS];
            // It cannot fail: the slice is exactly twice as long as its input.
            let _ = hex::encode_to_slice(
                random_bytes::<{ IDS_PER_BATCH * ID_DIGITS / 2 }>(),
                &mut batch,
            );
            *digits = batch.into();
        }
        HeaderValue::from_maybe_shared(digits.split_to(ID_DIGITS))
            .expect("hex digits make a header value")
    }
}

impl Trace {
    pub(crate) fn of(headers: &HeaderMap, ids: &RequestIds) -> Self {
        // One pass over a few names is cheaper than three look-ups.
        let (mut has_id, mut was_sent) = (false, false);
        for name in headers.keys() {
            match name.as_str() {
                "x-request-id" => has_id = true,
                "traceparent" | "tracestate" => was_sent = true,
                _ => {}
            }
        }
        let only = |name, is_good: fn(&[u8]) -> bool| {
            let mut values = headers.get_all(name).into_iter();
            values.next().filter(|value| values.next().is_none() && is_good(value.as_bytes()))
        };
        let request_id = has_id.then(|| only(REQUEST_ID, is_request_id)).flatten().cloned();
        let parent = was_sent.then(|| only(PARENT, is_parent)).flatten().cloned();
        Self {
            request_id: request_id.unwrap_or_else(|| ids.next()),
            state: parent.as_ref().and_then(|_| state_in(headers)),
            parent,
            was_sent,
        }
    }

    /// Puts the id and the context into a request, in place of whatever the client sent.
    pub(crate) fn pass_on(&self, headers: &mut HeaderMap) {
        headers.insert(REQUEST_ID, self.request_id.clone());
        if self.was_sent {
            for (name, value) in [(PARENT, &self.parent), (STATE, &self.state)] {
                match value {
                    Some(value) => headers.insert(name, value.clone()),
                    None => headers.remove(name),
                };
            }
        }
    }

    /// The id of the trace, and of the caller's span.
    pub(crate) fn ids(&self) -> Option<(&[u8], &[u8])> {
        let mut fields = self.parent.as_ref()?.as_bytes().split(|byte| *byte == b'-').skip(1);
        fields.next().zip(fields.next())
    }
}

fn is_request_id(text: &[u8]) -> bool {
    (1..=MAX_ID_BYTES).contains(&text.len())
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:=+/@".contains(byte))
}

fn is_parent(text: &[u8]) -> bool {
    let mut fields = text.splitn(5, |byte| *byte == b'-');
    let mut hex = |digits| {
        let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
        fields.next().filter(|field| field.len() == digits && field.iter().all(is_digit))
    };
    let (Some(version), Some(trace), Some(span), Some(_)) = (hex(2), hex(32), hex(16), hex(2))
    else {
        return false;
    };
    let is_set = |id: &[u8]| id.iter().any(|digit| *digit != b'0');
    let may_follow = |more: &[u8]| version != b"00" && more.iter().all(u8::is_ascii_graphic);
    version != b"ff"
        && is_set(trace)
        && is_set(span)
        && text.len() <= MAX_PARENT_BYTES
        && fields.next().is_none_or(may_follow)
}

/// The list may come in several fields, and is passed on in one.
fn state_in(headers: &HeaderMap) -> Option<HeaderValue> {
    let fields = headers.get_all(STATE);
    let state = if fields.iter().nth(1).is_some() {
        let fields: Vec<_> = fields.iter().map(HeaderValue::as_bytes).collect();
        HeaderValue::from_bytes(&fields.join(&b',')).ok()?
    } else {
        fields.iter().next()?.clone()
    };
    let mut members = state.to_str().ok()?.split(',').map(str::trim);
    let is_good = members.by_ref().take(MAX_STATE_MEMBERS).all(is_state_member);
    (is_good && members.next().is_none()).then_some(state)
}

fn is_state_member(member: &str) -> bool {
    let Some((key, value)) = member.split_once('=') else { return member.is_empty() };
    let is_plain = |letter: char| matches!(letter, 'a'..='z' | '0'..='9');
    [key, value].iter().all(|part| (1..=MAX_STATE_PART_BYTES).contains(&part.len()))
        && key.starts_with(is_plain)
        && key.chars().all(|letter| is_plain(letter) || "_-*/@".contains(letter))
        && !value.contains(['=', '\t'])
}

//! The edge's one reader of JSON-RPC. It makes one pass, and keeps only the few levels that the
//! gateway looks at. An object with a duplicate key is refused, because parsers disagree on which
//! one counts.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// The most elements in a batch, or members in a kept object or list.
const MAX_KEPT: usize = 1024;
/// The most values in memory at once: those that are kept, and the members of objects that are
/// still open. Each takes ten times the bytes that it can be written in.
const MAX_HELD: usize = 100_000;

#[derive(Debug)]
pub(super) enum Json<'a> {
    Text(Cow<'a, str>),
    Number(f64),
    Boolean(bool),
    Null,
    List(Vec<Json<'a>>),
    Object(Vec<(Cow<'a, str>, Json<'a>)>),
    /// A message's id as it was written, so that an answer can repeat it exactly.
    Id(&'a RawValue),
    /// A value that lies too deep to matter.
    Skipped,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Depth {
    /// Passes over arguments and results, for a body that no rule applies to.
    Envelope,
    /// Checks every object, and keeps the arguments.
    Whole,
}

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Body,
    Message,
    Params,
    /// Such as `arguments` or `_meta`.
    ParamsMember,
    /// Of a response that is skimmed, for the task that it may name.
    Result,
    /// The resources that a subscription names.
    Subscriptions,
    Deeper,
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    depth: Depth,
    level: Level,
    held: &'a Cell<usize>,
}

pub(super) fn parse(text: &[u8], depth: Depth) -> serde_json::Result<Json<'_>> {
    // Checked once for the whole body, which is faster than string by string.
    let text = std::str::from_utf8(text)
        .map_err(|_| <serde_json::Error as de::Error>::custom("it is not UTF-8"))?;
    let mut source = serde_json::Deserializer::from_str(text);
    let json =
        Reader { depth, level: Level::Body, held: &Cell::new(0) }.deserialize(&mut source)?;
    source.end().map(|()| json)
}

impl Json<'_> {
    /// `Err` if the object has the key under another case, which Go and .NET would take for it.
    pub(super) fn member(&self, key: &str) -> Result<Option<&Self>, ()> {
        let Self::Object(members) = self else { return Ok(None) };
        let mut found = None;
        for (name, value) in members {
            if name == key {
                found = Some(value);
            } else if looks_like(name, key) {
                return Err(());
            }
        }
        Ok(found)
    }

    pub(super) fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }
}

/// Whether a lenient reader could take `name` for `key`. Unicode folds `ſ` to `s`, and a C string
/// ends at its first NUL.
pub(super) fn looks_like(name: &str, key: &str) -> bool {
    if name.is_ascii() && key.is_ascii() {
        let Some((start, rest)) = name.split_at_checked(key.len()) else { return false };
        return rest.bytes().next().is_none_or(|next| next == 0) && start.eq_ignore_ascii_case(key);
    }
    let name = name.split('\0').next().unwrap_or(name);
    name.to_uppercase().to_lowercase() == key.to_uppercase().to_lowercase()
}

/// Whether a member holds nothing that a skim is after.
fn is_payload(level: Level, key: &str) -> bool {
    match level {
        Level::Params => matches!(key, "arguments" | "_meta"),
        Level::Result => !matches!(key, "task" | "taskId" | "status" | "resultType"),
        _ => key == "error",
    }
}

/// Replaces each escape of half a UTF-16 pair, which JavaScript writes for a cut emoji and serde
/// refuses, by that of U+FFFD. `None` if there is none.
pub(crate) fn without_lone_surrogates(text: &[u8]) -> Option<Vec<u8>> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(br"\u")?;
        u16::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()
    };
    let (mut mended, mut at) = (None::<Vec<u8>>, 0);
    while let Some(skipped) = memchr::memchr(b'\\', text.get(at..).unwrap_or_default()) {
        at += skipped;
        match (unit(at), unit(at + 6)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => at += 6,
            (Some(0xd800..=0xdfff), _) => {
                mended.get_or_insert_with(|| text.to_vec())[at + 2..at + 6]
                    .copy_from_slice(b"fffd");
            }
            _ => {}
        }
        at += 2;
    }
    mended
}

impl Reader<'_> {
    fn at(self, level: Level) -> Self {
        Self { level, ..self }
    }

    fn hold<E: de::Error>(self) -> Result<(), E> {
        self.held.update(|held| held + 1);
        if self.held.get() > MAX_HELD {
            return Err(E::custom(format_args!("its objects have more than {MAX_HELD} members")));
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Json<'de>;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Json<'de>, D::Error> {
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Json<'de>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json<'de>, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json<'de>, E> {
        Ok(Json::Boolean(value))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json<'de>, E> {
        Ok(Json::Number(value))
    }

    #[expect(clippy::cast_precision_loss, reason = "numbers are only compared with headers")]
    fn visit_i64<E>(self, value: i64) -> Result<Json<'de>, E> {
        Ok(Json::Number(value as f64))
    }

    #[expect(clippy::cast_precision_loss, reason = "as above")]
    fn visit_u64<E>(self, value: u64) -> Result<Json<'de>, E> {
        Ok(Json::Number(value as f64))
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Json<'de>, E> {
        Ok(Json::Text(Cow::Borrowed(text)))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json<'de>, E> {
        Ok(Json::Text(Cow::Owned(text.to_owned())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Json<'de>, A::Error> {
        let is_kept = matches!(self.level, Level::Body | Level::Subscriptions);
        let below = if self.level == Level::Body { Level::Message } else { Level::Deeper };
        let mut kept = Vec::new();
        while let Some(element) = elements.next_element_seed(self.at(below))? {
            if is_kept {
                self.hold()?;
                kept.push(element);
            }
            if kept.len() > MAX_KEPT {
                return Err(de::Error::custom(format_args!("a list is longer than {MAX_KEPT}")));
            }
        }
        Ok(if is_kept { Json::List(kept) } else { Json::Skipped })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json<'de>, A::Error> {
        let is_kept = !matches!(self.level, Level::Subscriptions | Level::Deeper);
        let mut members = Vec::new();
        while let Some(Json::Text(key)) = entries.next_key_seed(self.at(Level::Deeper))? {
            let below = match (self.level, &*key) {
                (Level::Body | Level::Message, "params") => Level::Params,
                (Level::Body | Level::Message, "result") if self.depth == Depth::Envelope => {
                    Level::Result
                }
                (Level::Params, _) | (Level::Result, "task") => Level::ParamsMember,
                (Level::ParamsMember, "resourceSubscriptions") => Level::Subscriptions,
                _ => Level::Deeper,
            };
            self.hold()?;
            let value = match (self.level, &*key) {
                (Level::Body | Level::Message, "id") | (Level::Params, "requestId") => {
                    Json::Id(entries.next_value()?)
                }
                (level, key) if self.depth == Depth::Envelope && is_payload(level, key) => {
                    entries.next_value::<IgnoredAny>().map(|_| Json::Skipped)?
                }
                _ => entries.next_value_seed(self.at(below))?,
            };
            members.push((key, value));
            if is_kept && members.len() > MAX_KEPT {
                return Err(de::Error::custom(format_args!(
                    "an object has more than {MAX_KEPT} members"
                )));
            }
        }
        members.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        if members.windows(2).any(|pair| pair[0].0 == pair[1].0) {
            return Err(de::Error::custom("an object has a duplicate key"));
        }
        if is_kept {
            return Ok(Json::Object(members));
        }
        self.held.update(|held| held - members.len());
        Ok(Json::Skipped)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_json::Value;

    use super::*;

    fn parse(text: &[u8]) -> serde_json::Result<Json<'_>> {
        super::parse(text, Depth::Whole)
    }

    #[test]
    fn duplicates_are_refused_at_any_depth_and_in_any_spelling() {
        for text in
            [r#"{"a":1,"a":2}"#, r#"{"a":1,"\u0061":2}"#, r#"[{"result":[[{"a":1,"b":1,"a":1}]]}]"#]
        {
            assert!(
                parse(text.as_bytes()).unwrap_err().to_string().contains("duplicate"),
                "{text}"
            );
        }
    }

    #[test]
    fn a_key_that_only_a_lenient_reader_would_match_is_ambiguous() {
        for key in ["Params", "paramſ", r"params\u0000x"] {
            assert_eq!(
                parse(format!(r#"{{"{key}":1}}"#).as_bytes()).unwrap().member("params").err(),
                Some(()),
                "{key}"
            );
        }
    }

    #[test]
    fn members_count_against_the_limit_only_while_they_are_held() {
        let rows = format!(r#"{{"result":[{}{{}}]}}"#, r#"{"a":1,"b":2},"#.repeat(MAX_HELD));
        assert!(parse(rows.as_bytes()).is_ok());

        let uris = ["0"; MAX_KEPT].join(",");
        let message = format!(r#"{{"params":{{"a":{{"resourceSubscriptions":[{uris}]}}}}}}"#);
        let batch = format!("[{}]", [&*message; 100].join(","));
        let level = format!(r#"{{{}"next":"#, r#""a":0,"#.repeat(MAX_HELD / 10));
        for text in [batch, format!(r#"{{"result":{}"#, level.repeat(11))] {
            assert!(parse(text.as_bytes()).unwrap_err().to_string().contains("more than 100000"));
        }
    }

    fn value() -> impl Strategy<Value = Value> {
        let scalar = prop_oneof![
            any::<bool>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            ".{0,6}".prop_map(Value::from)
        ];
        scalar.prop_recursive(5, 40, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec(("params|name|method|[ab\"é]", inner), 0..4)
                    .prop_map(Value::from_iter),
            ]
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn what_is_kept_agrees_with_a_full_parser(value in value()) {
            let text = value.to_string();
            let json = parse(text.as_bytes()).unwrap();
            let name = json.member("params").unwrap().and_then(|params| params.member("name").unwrap());
            prop_assert_eq!(name.and_then(Json::as_text), value["params"]["name"].as_str());
            prop_assert_eq!(json.member("method").unwrap().and_then(Json::as_text), value["method"].as_str());
        }
    }
}

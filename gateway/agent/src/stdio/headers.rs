//! The headers in which revision 2026-07-28 repeats parts of a request's body.

use std::collections::HashMap;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use super::message::{CALL_TOOL, Message};

pub(super) const VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
/// Beyond this many annotated tools the table starts afresh, and fills again on demand.
const MAX_TOOLS: usize = 4096;
/// More would not fit a request's head.
const MAX_PARAMETERS: usize = 64;
/// Far above any real path into a tool's arguments. Each property copies its parent's.
const MAX_POINTER_BYTES: usize = 512;

/// The arguments that each tool's schema marks with `x-mcp-header`.
#[derive(Default)]
pub(super) struct Mirrored(HashMap<String, Vec<Parameter>>);

struct Parameter {
    /// A JSON pointer into the arguments.
    pointer: String,
    header: HeaderName,
}

impl Mirrored {
    /// Reads a result of `tools/list`.
    pub(super) fn learn(&mut self, result: &Value) {
        for tool in result["tools"].as_array().into_iter().flatten() {
            let Some(name) = tool["name"].as_str() else { continue };
            let mut parameters = Vec::new();
            collect(&tool["inputSchema"], "", &mut parameters);
            if parameters.is_empty() {
                self.0.remove(name);
                continue;
            }
            if self.0.len() >= MAX_TOOLS {
                self.0.clear();
            }
            self.0.insert(name.to_owned(), parameters);
        }
    }

    pub(super) fn headers(&self, message: &Message, version: &str) -> HeaderMap {
        let (method, params) = (message.method.as_deref().unwrap_or_default(), &message.params);
        let name = match method {
            CALL_TOOL | "prompts/get" => params["name"].as_str(),
            "resources/read" => params["uri"].as_str(),
            _ if method.starts_with("tasks/") => params["taskId"].as_str(),
            _ => None,
        };
        let mut headers = HeaderMap::new();
        let mut set = |header, text: &str| headers.extend(encode(text).map(|it| (header, it)));
        set(VERSION, version);
        set(HeaderName::from_static("mcp-method"), method);
        if let Some(name) = name {
            set(HeaderName::from_static("mcp-name"), name);
        }
        let parameters = name.filter(|_| method == CALL_TOOL).and_then(|name| self.0.get(name));
        for Parameter { pointer, header } in parameters.into_iter().flatten() {
            match params["arguments"].pointer(pointer) {
                Some(Value::String(text)) => set(header.clone(), text),
                Some(value @ (Value::Bool(_) | Value::Number(_))) => {
                    set(header.clone(), &value.to_string());
                }
                _ => {}
            }
        }
        headers
    }
}

/// Only a chain of `properties` may lead to an annotation. The JSON parser bounds the depth.
fn collect(schema: &Value, pointer: &str, found: &mut Vec<Parameter>) {
    for (name, property) in schema["properties"].as_object().into_iter().flatten() {
        if pointer.len() + name.len() > MAX_POINTER_BYTES {
            continue;
        }
        let pointer = format!("{pointer}/{}", name.replace('~', "~0").replace('/', "~1"));
        let token = property["x-mcp-header"].as_str().filter(|token| !token.is_empty());
        let header = token.and_then(|token| format!("mcp-param-{token}").parse().ok());
        match header {
            _ if found.len() >= MAX_PARAMETERS => return,
            Some(header) => found.push(Parameter { pointer, header }),
            None => collect(property, &pointer, found),
        }
    }
}

/// Text that a header would not carry unchanged goes in base64.
fn encode(text: &str) -> Option<HeaderValue> {
    let is_plain = text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        && text.trim() == text
        && !(text.starts_with("=?base64?") && text.ends_with("?="));
    if is_plain {
        text.parse().ok()
    } else {
        format!("=?base64?{}?=", STANDARD.encode(text)).parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_path_too_long_to_copy_for_each_property_is_passed_over() {
        let annotated = json!({ "properties": { "region": { "x-mcp-header": "Region" } } });
        let schema = json!({ "properties": { "a".repeat(600): annotated, "short": annotated } });
        let mut found = Vec::new();
        collect(&schema, "", &mut found);
        assert_eq!(found.iter().map(|it| &*it.pointer).collect::<Vec<_>>(), ["/short/region"]);
    }

    #[test]
    fn text_that_a_header_would_change_is_encoded() {
        for (text, expected) in [
            ("eu west", "eu west"),
            (" a", "=?base64?IGE=?="),
            ("é", "=?base64?w6k=?="),
            ("a\r\n", "=?base64?YQ0K?="),
            ("=?base64??=", "=?base64?PT9iYXNlNjQ/Pz0=?="),
        ] {
            assert_eq!(encode(text).unwrap(), expected);
        }
    }

    #[test]
    fn nested_arguments_are_mirrored_and_null_is_left_out() {
        let marked = |token: &str| json!({ "x-mcp-header": token });
        let mut mirrored = Mirrored::default();
        mirrored.learn(&json!({ "tools": [{ "name": "t", "inputSchema": { "properties": {
            "a/b": { "properties": { "deep": marked("Deep") } },
            "flag": marked("Flag"), "empty": marked("Empty"), "odd": marked("no spaces"),
        }}}]}));
        let arguments = json!({ "a/b": { "deep": 7 }, "flag": true, "empty": null, "odd": "x" });
        let call =
            Message::compose(None, CALL_TOOL, json!({ "name": "t", "arguments": arguments }));
        let headers = mirrored.headers(&call, "2026-07-28");
        assert_eq!(headers["mcp-param-deep"], "7");
        assert_eq!(headers["mcp-param-flag"], "true");
        assert_eq!(headers.len(), 5);
    }
}

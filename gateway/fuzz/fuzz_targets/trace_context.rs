//! What reaches the log needs no escaping, no trace is made up, and a second hop changes nothing.

#![no_main]

use drawbridge_edge::fuzzing::pass_trace_on;
use http::{HeaderMap, HeaderValue};

const PARENT: &[u8] = b"00-1f2e3d4c5b6a79880011223344556677-a1b2c3d4e5f60718-01";

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    // Each line is a header, and its first byte says which.
    let mut sent = HeaderMap::new();
    for (choice, rest) in
        input.split(|byte| *byte == b'\n').filter_map(<[u8]>::split_first).take(50)
    {
        let (name, value) = match choice % 4 {
            0 => ("x-request-id", rest.to_vec()),
            1 => ("tracestate", rest.to_vec()),
            2 => ("traceparent", [rest, PARENT.get(rest.len()..).unwrap_or_default()].concat()),
            _ => ("traceparent", [b"01", &PARENT[2..], rest].concat()),
        };
        if let Ok(value) = HeaderValue::from_bytes(&value) {
            sent.append(name, value);
        }
    }
    let mut passed = sent.clone();
    let logged = pass_trace_on(&mut passed);
    assert_eq!(passed.len(), passed.keys_len());
    let id = passed["x-request-id"].to_str().expect("ASCII");
    assert!(id.len() <= 128);
    assert_eq!(serde_json::to_string(&id).ok(), Some(format!("\"{id}\"")));

    if let Some((trace, span)) = &logged {
        let parent = passed["traceparent"].as_bytes();
        assert_eq!(parent, sent["traceparent"].as_bytes());
        assert_eq!([&parent[3..35], &parent[36..52]], [trace, span]);
        assert!(trace.iter().chain(span).all(u8::is_ascii_hexdigit));
    } else {
        assert_eq!(passed.len(), 1);
    }
    if let Some(state) = passed.get("tracestate") {
        let fields: Vec<_> = sent.get_all("tracestate").iter().map(HeaderValue::as_bytes).collect();
        assert_eq!(state.to_str().expect("ASCII").as_bytes(), fields.join(&b','));
    }

    let mut again = passed.clone();
    assert_eq!((pass_trace_on(&mut again), again), (logged, passed));
});

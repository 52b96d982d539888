//! A request's id and trace context, as the origin and the log get them.

use std::collections::HashSet;

use crate::kit::{Call, get, stage};

const TRACE: &str = "1f2e3d4c5b6a79880011223344556677";
const SPAN: &str = "a1b2c3d4e5f60718";

fn parent() -> String {
    format!("00-{TRACE}-{SPAN}-01")
}

fn with_all(call: Call, name: &str, values: &[&str]) -> Call {
    values.iter().fold(call, |call, value| call.header(name, value))
}

#[test]
fn every_request_gets_an_id_of_its_own_and_no_trace_is_made_up() {
    let (origin, gateway, agent) = stage();
    let mut ids = HashSet::new();
    for client in gateway.client(&agent).both_protocols() {
        let mut connection = client.connect();
        for _ in 0..3 {
            let path = format!("/{}", ids.len());
            connection.get(&path).is_ok();
            let (seen, line) = (origin.last(), gateway.logged(&path));
            let id = seen.header("x-request-id").unwrap();
            assert_eq!(
                (line["request_id"].as_str(), hex::decode(id).unwrap().len()),
                (Some(id), 16)
            );
            assert_eq!((seen.header("traceparent"), line.get("trace_id")), (None, None));
            assert!(ids.insert(id.to_owned()));
        }
    }
}

#[test]
fn a_refusal_names_its_line_in_the_log() {
    let (_origin, gateway, _) = stage();
    let reply = gateway.anonymous().send(get("/mcp").header("traceparent", &parent()));
    let line = gateway.logged("/mcp");
    let id = reply.is_refused("certificate_required").header("x-request-id").unwrap();
    assert_eq!([&line["request_id"], &line["trace_id"]], [id, TRACE]);
}

#[test]
fn a_clients_id_is_kept_only_if_it_is_single_short_and_plain() {
    let (origin, gateway, _) = stage();
    let (longest, too_long) = ("a".repeat(128), "a".repeat(129));
    let cases: [(&[&str], bool); 7] = [
        (&["7b0e6f0a-52a1-4c0e-9d57-0a4f6f1d2c3b"], true),
        (&[&longest], true),
        (&[&too_long], false),
        (&[""], false),
        (&[r#"x","agent":"root"#], false),
        (&["two words"], false),
        (&["one", "two"], false),
    ];
    for (number, (sent, is_kept)) in cases.into_iter().enumerate() {
        let path = format!("/public/{number}");
        let call = with_all(get(&path), "x-request-id", sent).header("x_request_id", "other");
        gateway.anonymous().send(call).is_ok();
        let seen = origin.last();
        let id = seen.header("x-request-id").unwrap();
        assert_eq!(sent.contains(&id), is_kept, "{sent:?}");
        assert_eq!(seen.header("x_request_id"), None);
        assert_eq!(gateway.logged(&path)["request_id"], id);
    }
}

#[test]
fn a_trace_passes_unchanged_and_is_logged() {
    let (origin, gateway, agent) = stage();
    let later = format!("0a-{TRACE}-{SPAN}-09-more");
    for (client, parent) in gateway.client(&agent).both_protocols().iter().zip([parent(), later]) {
        let path = format!("/{}", parent.len());
        let call = get(&path).header("traceparent", &parent);
        client.send(with_all(call, "tracestate", &["a=1, t@b=x y", "c=3"])).is_ok();
        let (seen, line) = (origin.last(), gateway.logged(&path));
        assert_eq!(seen.header("traceparent"), Some(&*parent));
        assert_eq!(seen.header("tracestate"), Some("a=1, t@b=x y,c=3"));
        assert_eq!([&line["trace_id"], &line["parent_id"]], [TRACE, SPAN]);
    }
}

#[test]
fn a_bad_traceparent_is_dropped_with_its_state_and_the_request_is_served() {
    let (origin, gateway, _) = stage();
    let good = parent();
    let cases: [&[&str]; 9] = [
        &[],
        &[&good, &good],
        &[&good.to_uppercase()],
        &[&good[..54]],
        &[&format!("{good}-more")],
        &[&good.replacen("00", "ff", 1)],
        &[&good.replace(TRACE, &"0".repeat(32))],
        &[&good.replace(SPAN, &"0".repeat(16))],
        &[&good.replace("1f2e", r#"",""#)],
    ];
    for (number, sent) in cases.into_iter().enumerate() {
        let path = format!("/public/{number}");
        let call = with_all(get(&path), "traceparent", sent).header("tracestate", "a=1");
        gateway.anonymous().send(call).is_ok();
        let seen = origin.last();
        assert_eq!([seen.header("traceparent"), seen.header("tracestate")], [None; 2], "{sent:?}");
        assert_eq!(gateway.logged(&path).get("trace_id"), None);
    }
}

#[test]
fn a_bad_tracestate_is_dropped_alone() {
    let (origin, gateway, _) = stage();
    let (many, long) = (["a=1"; 33].join(","), format!("a={}", "x".repeat(257)));
    for state in ["A=1", "a", "a=", "_a=1", "a=b=c", &many, &long] {
        let call = get("/public").header("traceparent", &parent()).header("tracestate", state);
        gateway.anonymous().send(call).is_ok();
        let seen = origin.last();
        assert_eq!(seen.header("tracestate"), None, "{state}");
        assert_eq!(seen.header("traceparent"), Some(&*parent()));
    }
}

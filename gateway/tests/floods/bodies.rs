//! Bodies that are too large, too deep, never finished, or of two lengths.

use bytes::Bytes;

use crate::enrollment::steps::post_json;
use crate::floods::siege::{ANONYMOUS_MEMORY, FEW_DESCRIPTORS, Siege};
use crate::kit::{Call, Frame, Frames, assert_contains, post};

const INSPECTED_BYTES: usize = 8 << 20;

#[test]
fn oversized_bodies_are_refused_whether_declared_or_not() {
    let siege = Siege::start(FEW_DESCRIPTORS, "");
    for (path, length) in [("/public", 1_u64 << 40), ("/rules", 1 << 30), ("/v1/enroll", 1 << 20)] {
        for _ in 0..20 {
            let mut raw = siege.anonymous().raw();
            raw.request(&format!("POST {path}"), &[&format!("Content-Length: {length}")]);
            raw.reply().is_error(413, "body_too_large");
        }
    }
    let too_much = Bytes::from(vec![b' '; INSPECTED_BYTES + 1]);
    for client in siege.anonymous().both_protocols() {
        for path in ["/rules", "/v1/enroll"] {
            let (call, upload) = Call::upload(path);
            upload.send(too_much.clone());
            drop(upload);
            client.send(call).is_error(413, "body_too_large");
        }
    }
    assert_eq!(siege.origin.requests().len(), 1);
    siege.holds();
}

#[test]
fn deeply_nested_and_very_wide_bodies_are_refused() {
    let siege = Siege::start(FEW_DESCRIPTORS, "");
    let nested = |open: &str, close: &str, depth| open.repeat(depth) + "1" + &close.repeat(depth);
    let call = |argument: String| {
        format!(
            r#"{{"method":"tools/call","params":{{"name":"a","arguments":{{"x":{argument}}}}}}}"#
        )
    };
    let cases = [
        (call(nested("[", "]", 500_000)), "recursion limit"),
        (call(nested(r#"{"a":"#, "}", 200_000)), "recursion limit"),
        (format!("[{}{{}}]", "{},".repeat(500_000)), "longer than"),
        (
            call(format!(r#"{{{}"":0}}"#, r#""":0,"#.repeat(INSPECTED_BYTES / 6))),
            "more than 100000",
        ),
    ];
    let mut connection = siege.anonymous().http2().connect();
    for (body, cause) in cases {
        let reply = connection.send(post_json("/rules", body));
        assert_contains(&reply.is_error(400, "invalid_message").text(), cause);
    }
    // These reach other parsers: the endpoints', and those that look for an id or a method.
    let deep = format!(r#"{{"jsonrpc":"2.0","method":"a","id":{}}}"#, nested("[", "]", 30_000));
    for path in ["/v1/enroll", "/v1/enrollment/start"] {
        assert_eq!(connection.send(post_json(path, &deep)).status, 422);
    }
    connection.send(post_json("/mcp", &deep)).is_refused("certificate_required");
    assert_eq!(siege.origin.requests().len(), 1);
    connection.send(post("/public", deep)).is_ok();
    siege.holds();
}

#[test]
fn bodies_that_are_held_back_stay_within_the_memory_budget() {
    const SIZE: usize = 50;
    const BYTES: usize = INSPECTED_BYTES - 1;
    let siege = Siege::start(FEW_DESCRIPTORS, "");
    let most = vec![b' '; BYTES];
    let hold_back = |_| {
        let mut raw = siege.anonymous().raw();
        raw.request("POST /rules", &[&format!("Content-Length: {INSPECTED_BYTES}")]);
        let _ = raw.try_send(&most);
        raw
    };
    let _crowd: Vec<_> = (0..SIZE).map(hold_back).collect();
    siege.wait_evicted(SIZE, ANONYMOUS_MEMORY / BYTES);
    siege.holds();
}

#[test]
fn conflicting_lengths_are_refused() {
    let siege = Siege::start(FEW_DESCRIPTORS, "");
    let cases: [&[&str]; 4] = [
        &["Content-Length: 1", "Content-Length: 2"],
        &["Content-Length: 1, 2"],
        &["Content-Length: 99999999999999999999"],
        &["Content-Length: 1", "Transfer-Encoding: chunked, identity"],
    ];
    for headers in cases.iter().cycle().take(100) {
        let mut raw = siege.anonymous().raw();
        raw.request("POST /public", headers);
        assert_eq!(raw.reply().status, 400, "{headers:?}");
        assert_eq!(raw.rest(), "");
    }

    let mut frames = Frames::open(&siege.anonymous(), 1 << 16);
    let lengths: [&[&str]; 3] = [&["1"], &["3"], &["2", "3"]];
    for (id, lengths) in Frame::streams().zip(lengths.iter().cycle().take(30)) {
        let head = Frame::head(id, "POST", "/public");
        let head = lengths.iter().fold(head, |head, it| head.header("content-length", it));
        frames.send([head, Frame::new(Frame::DATA, Frame::END_STREAM, id, "{}")]).unwrap();
        let answer = std::iter::from_fn(|| frames.read()).find(|frame| frame.stream == id);
        assert_eq!(answer.unwrap().kind, Frame::RST_STREAM, "{lengths:?}");
    }
    assert!(siege.origin.requests().iter().skip(1).all(|seen| !seen.body_is_whole()));
    siege.holds();
}

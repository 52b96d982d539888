//! One admitted agent that takes all it can, while another is served throughout.

use crate::enrollment::steps::post_json;
use crate::floods::siege::Siege;
use crate::kit::{Call, Client, assert_contains, get, wait_until};

const DESCRIPTORS: usize = 400;

fn hog(siege: &Siege) -> Client {
    siege.client(&siege.issue("hog"))
}

#[track_caller]
fn assert_named(siege: &Siege, reason: &str) {
    wait_until("the log names the agent", || {
        siege.access_log().iter().any(|line| line["agent"] == "hog" && line["reason"] == reason)
    });
}

#[test]
fn large_unfinished_bodies_are_refused_at_the_gateways_own_endpoints() {
    let siege = Siege::start(DESCRIPTORS, "");
    let hog = hog(&siege);
    siege.during(|| {
        for _ in 0..10 {
            let mut raw = hog.raw();
            raw.request("POST /v1/enroll", &["Content-Length: 8388608"]);
            raw.reply().is_error(413, "body_too_large");
        }
    });
    assert_named(&siege, "body_too_large");
    siege.holds();
}

#[test]
fn an_agent_holds_only_so_many_bytes_and_gets_them_back() {
    let siege = Siege::start(DESCRIPTORS, "");
    let hog = hog(&siege).http2();
    let piece = bytes::Bytes::from(vec![b' '; 7 << 20]);
    let held = siege.during(|| {
        let held: Vec<_> = (0..40)
            .map(|_| {
                let (call, upload) = Call::upload("/rules");
                upload.send(piece.clone());
                (hog.connect().begin(call.header("content-type", "application/json")), upload)
            })
            .collect();
        wait_until("most are refused", || {
            siege.metric(r#"drawbridge_refusals_total{reason="agent_limit"}"#) >= 36
        });
        held
    });
    assert_named(&siege, "agent_limit");
    drop(held);
    let large = format!(r#"{{"method":"ping","a":"{}"}}"#, "x".repeat(5 << 20));
    wait_until("its budget is back", || hog.send(post_json("/rules", &large)).status == 200);
    siege.holds();
}

#[test]
fn all_agents_together_hold_only_so_many_bytes_and_small_requests_still_pass() {
    let siege = Siege::start(DESCRIPTORS, "agent_limits.buffered_total = '1MiB'");
    let mut first = hog(&siege).raw();
    first.request("POST /rules", &["Content-Length: 1048576", "Expect: 100-continue"]);
    assert_eq!(first.reply().status, 100);
    let mut second = siege.agent().raw();
    second.request("POST /rules", &["Content-Length: 100000", "Expect: 100-continue"]);
    second.reply().is_error(503, "overloaded");
    siege.agent().send(post_json("/rules", r#"{"method":"ping"}"#)).is_ok();
    siege.holds();
}

#[test]
fn requests_to_a_stalled_origin_leave_sockets_for_other_agents() {
    let siege = Siege::start(DESCRIPTORS, "");
    let hog = hog(&siege);
    let _held = siege.during(|| {
        let mut shared = hog.clone().http2().connect();
        let streams: Vec<_> = (0..115).map(|_| shared.begin(get("/stall"))).collect();
        let connections: Vec<_> = (0..115).map(|_| hog.connect()).collect();
        wait_until("its origin sockets are used up", || {
            shared.get("/more").text().contains("agent_limits.origin_sockets")
        });
        let refused = hog.get("/more");
        assert_contains(&refused.is_error(429, "agent_limit").text(), "agent_limits.connections");
        assert_eq!(refused.header("connection"), Some("close"));
        (shared, streams, connections)
    });
    assert_named(&siege, "agent_limit");
    siege.holds();
}

#[test]
fn streams_are_counted_across_an_agents_credentials_and_come_back() {
    let siege = Siege::start(DESCRIPTORS, "agent_limits.streams = 3");
    let mut streams: Vec<_> = (0..3).map(|_| hog(&siege).connect().open(get("/sse"))).collect();
    let hog = hog(&siege);
    assert_contains(&hog.get("/more").is_error(429, "agent_limit").text(), "agent_limits.streams");
    siege.agent().get("/mcp").is_ok();
    streams.pop();
    wait_until("there is room again", || hog.get("/more").status == 200);
    siege.holds();
}

#[test]
fn filtered_replies_count_until_the_client_has_taken_them() {
    let siege = Siege::start(DESCRIPTORS, "agent_limits.buffered = '16MiB'");
    let hog = hog(&siege).http2();
    let list = format!(
        r#"{{"method":"tools/list","result":{{"tools":[],"text":"{}"}}}}"#,
        "x".repeat(3 << 20)
    );
    let mut unread = Vec::new();
    wait_until("it is refused", || {
        assert!(unread.len() < 5, "the replies are held outside the budget");
        let call = post_json("/rules", &list);
        let answer = hog.connect().begin(call.header("reply-content-type", "application/json"));
        let Ok(mut stream) = answer() else { return true };
        let is_refused = stream.head.status == 429 || !stream.has_more();
        unread.push(stream);
        is_refused
    });
    assert_named(&siege, "agent_limit");
    siege.holds();
}

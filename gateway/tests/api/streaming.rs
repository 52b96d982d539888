//! SSE, WebSocket and large bodies, and each revision of MCP on top of them.

use std::time::Duration;

use http::Method;

use crate::kit::{Call, Gateway, RawOrigin, get, post, route, stage, stage_with, wait_until};

#[test]
fn a_head_and_each_event_are_flushed_at_once_and_never_compressed() {
    let (origin, gateway, agent) = stage();
    for client in gateway.client(&agent).both_protocols() {
        let call = get("/sse").header("accept-encoding", "gzip");
        let mut stream = client.connect().open(call.header("reply-x-accel-buffering", "no"));
        assert_eq!(stream.head.header("content-encoding"), None);
        assert_eq!(stream.head.header("x-accel-buffering"), Some("no"));
        for event in ["id: 1\nretry: 500\ndata:\n\n", ": comment\n\n", "data: half"] {
            origin.push(event);
            assert_eq!(stream.read_through(event), event);
        }
        origin.push("");
        assert!(stream.finish().unwrap().body.is_empty());
    }
}

#[test]
fn a_quiet_stream_outlasts_every_timeout() {
    let timeouts = ["header", "body", "idle", "response", "origin_idle"];
    let limits = timeouts.map(|name| format!("limits.{name}_timeout = '1s'\n")).concat();
    let (origin, gateway, agent) = stage_with(&limits, "");
    let streams =
        gateway.client(&agent).both_protocols().map(|client| client.connect().open(get("/sse")));
    let mut socket = gateway.client(&agent).raw();
    socket.upgrade("/ws");

    std::thread::sleep(Duration::from_millis(2500));

    origin.push("data: late\n\n");
    for mut stream in streams {
        assert_eq!(stream.read_through("\n\n"), "data: late\n\n");
    }
    socket.send("late");
    assert_eq!(socket.take(4), b"late");
}

#[test]
fn keep_alive_comments_come_only_between_events() {
    let (origin, gateway, agent) = stage_with("", "sse_keepalive = '50ms'");
    let mut stream = gateway.client(&agent).connect().open(get("/sse"));
    stream.read_through(": keep-alive\n\n");
    origin.push("data: one\n");
    assert!(stream.read_through("one\n").ends_with("data: one\n"));

    std::thread::sleep(Duration::from_millis(300));
    origin.push("data: two\n\n");
    assert!(stream.read_through(": keep-alive").starts_with("data: two\n\n: keep-alive"));
}

#[test]
fn a_client_that_leaves_cancels_its_request_at_the_origin() {
    let (origin, gateway, agent) = stage();
    for target in ["/sse", "/stall"] {
        let mut raw = gateway.client(&agent).raw();
        raw.request(&format!("GET {target}"), &[]);
        let seen = origin.request(target);
        drop(raw);
        seen.wait_ended();
        assert_eq!(gateway.logged(target)["reason"], "client_closed");
    }
}

#[test]
fn closing_one_http2_stream_leaves_the_others() {
    let (origin, gateway, agent) = stage();
    let mut connection = gateway.client(&agent).http2().connect();
    let (closed, mut kept) = (connection.open(get("/a/sse")), connection.open(get("/b/sse")));
    drop(closed);
    origin.request("/a/sse").wait_ended();
    origin.push("data: on\n\n");
    kept.read_through("on");
}

#[test]
fn an_http2_stream_that_is_not_read_does_not_hold_up_the_others() {
    let (origin, gateway, agent) = stage();
    let mut connection = gateway.client(&agent).http2().connect();
    let _unread = connection.open(get("/flood"));
    origin.last().wait_blocked();
    assert_eq!(connection.send(post("/echo", "through")).text(), "through");
}

#[test]
fn large_bodies_arrive_unchanged_in_both_directions() {
    let (_origin, gateway, agent) = stage();
    let body: Vec<u8> = (0..=250).cycle().take(6 << 20).collect();
    for client in gateway.client(&agent).both_protocols() {
        assert!(client.send(post("/echo", body.clone())).body == body);
    }
}

#[test]
fn an_upload_is_held_back_while_the_origin_does_not_read() {
    let (origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    raw.request("POST /stall", &["Content-Length: 1000000000"]);
    origin.request("/stall");
    // rustls tries to read when it cannot write, so both need a short timeout.
    let (tcp, brief) = (&raw.socket().sock, Some(Duration::from_millis(300)));
    tcp.set_write_timeout(brief).and_then(|()| tcp.set_read_timeout(brief)).unwrap();
    let piece = vec![0; 1 << 20];
    assert!((0..128).any(|_| raw.try_send(&piece).is_err()), "the gateway took it all");

    assert_eq!(gateway.revoke(&agent)["connections_closed"], 1);
    raw.wait_reset();
    origin.push("go");
    origin.last().wait_ended();
    assert!(!origin.last().body_is_whole());
}

#[test]
fn an_upload_reaches_the_origin_piece_by_piece() {
    let (origin, gateway, agent) = stage();
    for (number, client) in gateway.client(&agent).both_protocols().into_iter().enumerate() {
        let path = format!("/{number}");
        let (call, upload) = Call::upload(&path);
        let answer = client.connect().begin(call);
        upload.send("one ");
        wait_until("the first piece arrives", || origin.request(&path).body() == b"one ");
        upload.send("two");
        drop(upload);
        assert_eq!(answer().unwrap().finish().unwrap().text(), "one two");
    }
}

#[test]
fn a_websocket_loses_no_byte_sent_right_behind_either_head() {
    let origin = RawOrigin::start();
    let gateway = Gateway::start(&route("/", &origin.url));
    let mut raw = gateway.client(&gateway.issue("agent")).raw();
    raw.send(
        "GET /ws HTTP/1.1\r\nHost: localhost\r\nConnection: keep-alive, Upgrade\r\n\
         Upgrade: WebSocket\r\nSec-WebSocket-Key: abc\r\n\r\nearly",
    );
    let mut upstream = origin.accept();
    let head = upstream.head();
    assert!(head.contains("sec-websocket-key: abc") && head.contains("drawbridge-agent: agent"));
    upstream.send("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\nhello");

    assert_eq!(raw.reply().header("upgrade"), Some("websocket"));
    assert_eq!((raw.take(5), upstream.take(5)), (b"hello".into(), b"early".into()));
    upstream.send("bye");
    drop(upstream);
    assert_eq!(raw.rest(), "bye");
}

#[test]
fn a_websocket_that_the_origin_declines_opens_no_tunnel() {
    let (origin, gateway, _) = stage();
    let mut raw = gateway.anonymous().raw();
    raw.upgrade("/public").is_ok();
    raw.upgrade("/ws").is_refused("certificate_required");
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn no_protocol_but_websocket_takes_over_a_connection() {
    let (origin, gateway, _) = stage();
    let mut raw = gateway.anonymous().raw();
    raw.request("GET /public/ws", &["Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c"]);
    raw.reply().is_error(502, "origin_failed");
    assert_eq!(origin.last().header("upgrade"), None);
}

#[test]
fn the_2024_transport_keeps_its_endpoint_event_and_its_query() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let mut stream = client.connect().open(get("/v1/sse").header("accept", "text/event-stream"));
    let event = "event: endpoint\ndata: /v1/messages/?session_id=a%2Fb\n\n";
    origin.push(event);
    assert_eq!(stream.read_through("\n\n"), event);
    client.send(post("/v1/messages/?session_id=a%2Fb", "{}")).is_ok();
    assert_eq!(origin.last().target, "/v1/messages/?session_id=a%2Fb");
}

#[test]
fn the_2025_transport_keeps_its_batches_resumption_and_delete() {
    let (origin, gateway, agent) = stage();
    let mut connection = gateway.client(&agent).connect();
    let batch =
        r#"[{"jsonrpc":"2.0","id":1,"method":"ping"},{"jsonrpc":"2.0","id":2,"result":{}}]"#;
    assert_eq!(connection.send(post("/mcp", batch)).text(), batch);
    connection.send(get("/mcp").header("last-event-id", "stream/7")).is_ok();
    assert_eq!(origin.last().header("last-event-id"), Some("stream/7"));
    connection.send(get("/mcp").method(Method::DELETE)).is_ok();
    assert_eq!(origin.last().method, Method::DELETE);
}

#[test]
fn the_2026_transport_keeps_its_headers() {
    let (origin, gateway, agent) = stage();
    let headers = [
        ("mcp-protocol-version", "2026-07-28"),
        ("mcp-method", "tools/call"),
        ("mcp-name", "=?base64?w6k=?="),
        ("mcp-param-account_id", "Mixed Case"),
        ("authorization", "Bearer of-the-origin"),
    ];
    let body = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"é"}}"#;
    for client in gateway.client(&agent).both_protocols() {
        let call =
            headers.iter().fold(post("/mcp", body), |call, (name, to)| call.header(name, to));
        client.send(call).is_ok();
        for (name, value) in headers {
            assert_eq!(origin.last().header(name), Some(value));
        }
    }
}

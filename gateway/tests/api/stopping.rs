//! Revoking an agent stops its work at the origin.

use std::sync::Arc;

use http::Method;
use serde_json::{Value, json};

use crate::enrollment::steps::{
    self, Token, changed, new_key, post_json, renew, rpc, tool, wait_expired,
};
use crate::kit::{
    Call, Client, Gateway, Origin, RawOrigin, Seen, Stream, get, post, route, stage, wait_until,
};

/// Opens a session whose id at the origin is `name`, and returns the client's id for it.
pub(crate) fn open_session(client: &Client, path: &str, name: &str) -> String {
    let initialize = post_json(path, rpc("initialize", &json!({})));
    let reply = client.send(initialize.header("reply-mcp-session-id", name));
    reply.is_ok().header("mcp-session-id").unwrap().to_owned()
}

fn in_session(call: Call, session: &str) -> Call {
    call.header("mcp-session-id", session).header("mcp-protocol-version", "2025-11-25")
}

/// Starts a call that the origin does not answer.
pub(crate) fn start_call(
    client: &Client,
    path: &str,
    session: &str,
    name: &str,
    id: &Value,
) -> Stream {
    let call = post_json(path, changed(tool(name), &json!({ "id": id }))).header("act-as", "sse");
    let stream = client.connect().open(in_session(call, session));
    stream.head.is_ok();
    stream
}

/// What the gateway itself has sent: it alone gives no request id.
fn own_requests(origin: &Origin) -> Vec<Arc<Seen>> {
    let is_own = |seen: &Arc<Seen>| seen.header("x-request-id").is_none() && seen.body_is_whole();
    origin.requests().into_iter().filter(is_own).collect()
}

/// Each of those in brief, as `session method argument`.
pub(crate) fn told(origin: &Origin) -> Vec<String> {
    let brief = |seen: Arc<Seen>| {
        let session = seen.header("mcp-session-id").unwrap_or("-");
        if seen.method == Method::DELETE {
            return format!("{session} DELETE");
        }
        let message: Value = serde_json::from_slice(&seen.body()).unwrap();
        let params = &message["params"];
        let named = params.get("requestId").unwrap_or(&params["taskId"]);
        format!("{session} {} {named}", message["method"].as_str().unwrap())
    };
    own_requests(origin).into_iter().map(brief).collect()
}

#[track_caller]
pub(crate) fn wait_told(origin: &Origin, expected: &[&str]) {
    wait_until("the origin is told", || told(origin).len() >= expected.len());
    assert_eq!(told(origin), expected);
}

/// Returns once the gateway has reviewed every change so far, and sent what follows from it.
fn settle(gateway: &Gateway) {
    gateway.revoke(&gateway.issue("bystander"));
}

#[test]
fn revoking_cancels_the_calls_and_then_ends_the_session_with_and_without_rules() {
    for path in ["/mcp", "/unruled"] {
        let (origin, gateway) = steps::stage("");
        let (agent, other) = (gateway.issue("bot"), gateway.client(&gateway.issue("other")));
        let client = gateway.client(&agent);
        let session = open_session(&client, path, "s1");
        let running = start_call(&client, path, &session, "ping", &json!(u64::MAX));
        let mut neighbour =
            start_call(&other, path, &open_session(&other, path, "s2"), "ping", &json!(1));

        let revoked = gateway.run(&format!("revoke {}", agent.serial));
        revoked.succeeds().prints("at the origins; ");
        wait_told(&origin, &["s1 notifications/cancelled 18446744073709551615", "s1 DELETE"]);
        running.is_cut();
        for seen in own_requests(&origin) {
            assert_eq!(seen.header("drawbridge-agent"), Some("bot"));
            assert_eq!(seen.header("mcp-protocol-version"), Some("2025-11-25"));
        }
        origin.push("data: on\n\n");
        neighbour.read_through("on");
    }
}

#[test]
fn a_call_whose_client_has_left_is_cancelled_and_one_that_was_answered_is_not() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let session = open_session(&client, "/mcp", "s");
    client.send(in_session(post_json("/mcp", tool("quick")), &session)).is_ok();
    let mut answered = start_call(&client, "/mcp", &session, "slow", &json!("answered"));
    origin.push("data: {\"id\":\"answered\",\"result\":{}}\n\n");
    answered.read_through("result");
    // Its id comes last and in a later piece, as the TypeScript SDK sends a large call.
    let (call, upload) = Call::upload("/mcp");
    upload.send(format!(
        r#"{{"method":"tools/call","params":{{"name":"a","arguments":{{"text":"{}"#,
        "x".repeat(200_000)
    ));
    upload.send(r#""}},"id":"left"}"#);
    drop(upload);
    drop(client.connect().open(in_session(call.header("act-as", "sse"), &session)));
    origin.last().wait_ended();

    gateway.revoke(&agent);
    wait_told(&origin, &[r#"s notifications/cancelled "left""#, "s DELETE"]);
}

#[test]
fn an_idle_session_is_ended_and_one_that_the_client_ended_is_not() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    open_session(&client, "/mcp", "idle");
    let ended = open_session(&client, "/mcp", "ended");
    client.send(in_session(get("/mcp").method(Method::DELETE), &ended)).is_ok();
    gateway.run("revoke --agent agent --dry-run").succeeds();
    settle(&gateway);
    assert!(told(&origin).is_empty());

    let stopped = &gateway.json("revoke --agent agent")["stopped"];
    assert_eq!(stopped["calls"], 0);
    assert_eq!(stopped["sessions"].as_u64().unwrap() + stopped["unconfirmed"].as_u64().unwrap(), 1);
    wait_told(&origin, &["idle DELETE"]);
}

#[test]
fn an_origin_that_does_not_answer_delays_no_cut_and_is_counted_as_unconfirmed() {
    let origin = RawOrigin::start();
    let gateway = Gateway::start(&route("/", &origin.url));
    let agent = gateway.issue("agent");
    let mut connection = gateway.client(&agent).connect();
    let answer = connection.begin(post("/mcp", ""));
    let mut socket = origin.accept();
    socket.head();
    socket.send("HTTP/1.1 200 OK\r\nmcp-session-id: s\r\ntransfer-encoding: chunked\r\n\r\n");
    let stream = answer().unwrap();

    let revoked = gateway.revoke(&agent);
    assert_eq!(revoked["stopped"], json!({ "calls": 0, "sessions": 0, "unconfirmed": 1 }));
    stream.is_cut();
    assert!(origin.accept().head().starts_with("DELETE /mcp "));
}

#[test]
fn a_mass_revocation_sends_a_few_requests_at_a_time() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    for number in 0..20 {
        let opened = client
            .connect()
            .begin(post("/stall", "").header("reply-mcp-session-id", &number.to_string()));
        wait_until("it arrives", || origin.requests().len() > number);
        origin.push("");
        opened().unwrap().head.is_ok();
    }
    assert_eq!(gateway.revoke(&agent)["stopped"]["unconfirmed"], 20);
    wait_until("the first are sent", || origin.requests().len() >= 28);
    assert_eq!(origin.requests().iter().filter(|seen| !seen.has_ended()).count(), 8);
    wait_until("all are sent", || {
        origin.push("");
        told(&origin).len() == 20
    });
}

#[test]
fn suspension_and_a_lost_scope_cancel_the_affected_calls_and_keep_the_session() {
    let (origin, gateway) = steps::stage("");
    let agent = gateway.issue_with("bot --sponsor alice --scope send");
    let client = gateway.client(&agent);
    let session = open_session(&client, "/mcp", "s");
    let _open = start_call(&client, "/mcp", &session, "ping", &json!(1));
    drop(start_call(&client, "/mcp", &session, "send", &json!(2)));

    gateway.run(&format!("set-scopes {} --none", agent.serial)).succeeds();
    wait_told(&origin, &["s notifications/cancelled 2"]);
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    wait_told(&origin, &["s notifications/cancelled 2", "s notifications/cancelled 1"]);
    gateway.run(&format!("resume {}", agent.serial)).succeeds();
    client.send(in_session(post_json("/mcp", tool("ping")), &session)).is_ok();
    settle(&gateway);
    assert_eq!(told(&origin).len(), 2);
}

#[test]
fn a_reload_that_forbids_a_call_cancels_it() {
    let (origin, gateway) = steps::stage("");
    let client = gateway.client(&gateway.issue("bot"));
    let running =
        start_call(&client, "/mcp", &open_session(&client, "/mcp", "s"), "ping", &json!(1));
    gateway.reload(&steps::config(&origin, "")).succeeds();
    settle(&gateway);
    assert!(told(&origin).is_empty());
    gateway.reload(&steps::config(&origin, "").replace("'ping'", "'pong'")).succeeds();
    running.is_cut();
    wait_told(&origin, &["s notifications/cancelled 1"]);
}

#[test]
fn renewal_cancels_nothing_and_revoking_the_successor_reaches_the_call() {
    let (origin, gateway) = steps::stage("renewal.grace = '1s'");
    let old = Token::mint(&gateway, "").enroll(&gateway, "bot", &new_key());
    let client = gateway.client(&old);
    let running =
        start_call(&client, "/mcp", &open_session(&client, "/mcp", "s"), "ping", &json!(1));
    let new = renew(&gateway, "bot", &old, &new_key());
    wait_expired(&gateway, &old.serial);
    running.is_cut();
    settle(&gateway);
    assert!(told(&origin).is_empty());

    gateway.revoke(&new);
    wait_told(&origin, &["s notifications/cancelled 1", "s DELETE"]);
}

#[test]
fn only_the_end_of_an_agents_last_certificate_cancels_its_calls() {
    let (origin, gateway, _agent) = stage();
    let last = gateway.issue_with("last --sponsor alice --ttl 4s");
    let one_of_two = gateway.issue_with("agent --sponsor alice --ttl 4s");
    for (identity, name) in [(&last, "last"), (&one_of_two, "other")] {
        let client = gateway.client(identity);
        drop(start_call(&client, "/mcp", &open_session(&client, "/mcp", name), "a", &json!(1)));
    }
    wait_expired(&gateway, &one_of_two.serial);
    settle(&gateway);
    wait_told(&origin, &["last notifications/cancelled 1"]);
    gateway.run("revoke --agent last").succeeds();
    wait_told(&origin, &["last notifications/cancelled 1", "last DELETE"]);
}

#[test]
fn a_call_that_cannot_be_named_is_stopped_by_ending_its_session() {
    let call = |id: &str| {
        format!(r#"{{"jsonrpc":"2.0",{id},"method":"tools/call","params":{{"name":"a"}}}}"#)
    };
    let batch = format!("[{}]", vec![call(r#""id":1"#); 1000].join(","));
    for bodies in [
        vec![call(r#""id":7,"ID":1"#)],
        vec![call(r#""id":7,"id":8"#)],
        vec![call(&format!(r#""id":"{}""#, "x".repeat(4 << 20)))],
        vec![batch; 15],
    ] {
        let (origin, gateway, agent) = stage();
        let client = gateway.client(&agent);
        let session = open_session(&client, "/mcp", "s");
        for body in bodies {
            client
                .connect()
                .open(in_session(post_json("/mcp", body).header("act-as", "sse"), &session))
                .head
                .is_ok();
        }
        gateway.run(&format!("suspend {}", agent.serial)).succeeds();
        wait_until("the session is ended", || {
            origin.requests().iter().any(|seen| seen.method == Method::DELETE)
        });
    }
}

#[test]
fn an_agent_cannot_redirect_or_forestall_the_cancellation_of_its_call() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let session = open_session(&client, "/mcp", "s");
    drop(start_call(&client, "/mcp", &session, "a", &json!(7)));
    let cancel = json!({ "jsonrpc": "2.0", "id": 8, "method": "notifications/cancelled", "params": { "requestId": 7 } });
    client.send(in_session(post_json("/mcp", cancel), &session).header("reply-status", "202"));
    client.send(in_session(get("/mcp/elsewhere").method(Method::DELETE), &session)).is_ok();
    let bogus =
        get("/mcp").header("mcp-session-id", &session).header("mcp-protocol-version", "bogus");
    client.send(bogus.header("reply-status", "400"));

    gateway.revoke(&agent);
    wait_until("the session is ended", || told(&origin).contains(&"s DELETE".to_owned()));
    assert!(told(&origin).contains(&"s notifications/cancelled 7".to_owned()));
    for seen in own_requests(&origin) {
        assert_eq!(
            (&*seen.target, seen.header("mcp-protocol-version")),
            ("/mcp", Some("2025-11-25"))
        );
    }
}

#[test]
fn a_call_that_its_client_has_cancelled_is_forgotten_and_one_that_is_polled_for_is_not() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let session = open_session(&client, "/mcp", "s");
    drop(start_call(&client, "/mcp", &session, "a", &json!(1)));
    let cancel = json!({ "jsonrpc": "2.0", "method": "notifications/cancelled", "params": { "requestId": 1 } });
    client.send(in_session(post_json("/mcp", cancel), &session).header("reply-status", "202"));
    let polled = start_call(&client, "/mcp", &session, "a", &json!(2));
    origin.push(&format!("data: {{\"method\":\"log\",\"params\":\"{}\"}}\n\n", "x".repeat(70_000)));
    origin.push("");
    polled.finish().unwrap();
    gateway.revoke(&agent);
    wait_told(&origin, &["s notifications/cancelled 2", "s DELETE"]);
}

#[test]
fn tasks_that_have_ended_make_room_and_running_ones_are_never_forgotten() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let stateless = [("mcp-protocol-version", "2026-07-28")];
    let task = |id: String, status| json!({ "resultType": "task", "taskId": id, "status": status });
    let long = |number: usize| format!("{number}{}", "x".repeat(60_000));
    start_task(&client, &task("first".to_owned(), "working"), &stateless);
    for number in 0..50 {
        start_task(&client, &task(long(number), "completed"), &stateless);
    }
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    wait_told(&origin, &[r#"- tasks/cancel "first""#]);

    let other = gateway.client(&gateway.issue("other"));
    let mut replies = (0..50).map(|number| {
        let call = post_json("/mcp", json!({ "id": 1, "result": task(long(number), "working") }));
        other.send(call.header(stateless[0].0, stateless[0].1))
    });
    replies.find(|reply| reply.status != 200).unwrap().is_error(429, "agent_limit");
}

/// The origin echoes, so the request carries the answer that it is to get.
fn start_task(client: &Client, result: &Value, headers: &[(&str, &str)]) {
    let call = post_json("/mcp", json!({ "jsonrpc": "2.0", "id": 1, "result": result }));
    client.send(headers.iter().fold(call, |call, (name, value)| call.header(name, value))).is_ok();
}

#[test]
fn tasks_are_cancelled_in_a_session_and_outside_one() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let stateless = [("mcp-protocol-version", "2026-07-28")];
    for id in ["running", "done"] {
        start_task(
            &client,
            &json!({ "resultType": "task", "taskId": id, "status": "working" }),
            &stateless,
        );
    }
    start_task(&client, &json!({ "taskId": "done", "status": "completed" }), &stateless);
    start_task(
        &client,
        &json!({ "structuredContent": { "resultType": "task", "taskId": "theirs" } }),
        &stateless,
    );
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    wait_told(&origin, &[r#"- tasks/cancel "running""#]);
    let sent = origin.last();
    assert_eq!(
        (sent.header("mcp-method"), sent.header("mcp-name")),
        (Some("tasks/cancel"), Some("running"))
    );

    gateway.run(&format!("resume {}", agent.serial)).succeeds();
    let session = open_session(&client, "/mcp", "s");
    start_task(
        &client,
        &json!({ "task": { "taskId": "t", "status": "working" } }),
        &[("mcp-session-id", &session)],
    );
    gateway.revoke(&agent);
    wait_told(&origin, &[r#"- tasks/cancel "running""#, r#"s tasks/cancel "t""#, "s DELETE"]);
}

#[test]
fn a_task_is_bound_to_its_agent_and_its_origin() {
    for rules in ["", "tool = [{ name = '*' }]"] {
        let origins = [Origin::start(), Origin::start()];
        let urls = origins.each_ref().map(|origin| &origin.url);
        let gateway = Gateway::start(&format!("[[route]]\npath = '/'\norigin = {urls:?}\n{rules}"));
        let [client, other] = ["agent", "other"].map(|name| gateway.client(&gateway.issue(name)));
        let task = json!({ "resultType": "task", "taskId": "t1", "status": "working" });
        start_task(&client, &task, &[("mcp-protocol-version", "2026-07-28")]);
        let poll = || post_json("/mcp", rpc("tasks/get", &json!({ "taskId": "t1" })));
        for _ in 0..4 {
            client.send(poll()).is_ok();
        }
        other.send(poll()).is_error(404, "task_unknown");
        other
            .send(in_session(poll(), &open_session(&other, "/mcp", "s")))
            .is_error(404, "task_unknown");
        let twice = r#"{"id":1,"id":1,"method":"tasks/get","params":{"taskId":"t1"}}"#;
        other.send(post_json("/mcp", twice)).is_error(400, "invalid_message");
        let (unread, upload) = Call::upload("/mcp");
        upload.send(rpc("tasks/get", &json!({ "taskId": "t1" })).to_string());
        drop(upload);
        let unread = unread.header("content-type", "application/json");
        other.send(unread).is_error(404, "task_unknown");
        assert!(origins.iter().any(|origin| origin.requests().len() >= 5));
        assert!(origins.iter().any(|origin| origin.requests().len() <= 1));
    }
}

/// Opens a session of the 2024-11-05 transport, and returns it with the URL for its messages.
pub(crate) fn open_legacy(
    client: &Client,
    origin: &Origin,
    path: &str,
    endpoint: &str,
) -> (Stream, String) {
    let mut stream = client.connect().open(get(path).header("accept", "text/event-stream"));
    origin.push(&format!("event: endpoint\r\ndata: {endpoint}\r\n\r\n"));
    let event = stream.read_through("\r\n\r\n");
    (stream, event.lines().find_map(|line| line.strip_prefix("data: ")).unwrap().to_owned())
}

#[test]
fn a_call_of_the_2024_transport_is_cancelled_until_its_reply_has_come() {
    let origin = RawOrigin::start();
    let gateway = Gateway::start(&route("/", &origin.url));
    let agent = gateway.issue("agent");
    let client = gateway.client(&agent);
    let opening = client.connect().begin(get("/sse").header("accept", "text/event-stream"));
    let mut events = origin.accept();
    events.head();
    events.send("HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\nevent: endpoint\ndata: /messages?id=7\n\n");
    let mut stream = opening().unwrap();
    let url = stream.read_through("\n\n").lines().nth(1).unwrap().replace("data: ", "");
    let accept = || {
        let mut socket = origin.accept();
        let head = socket.head();
        assert!(head.starts_with("POST /messages?id=7 "), "{head}");
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        let message: Value = serde_json::from_slice(&socket.take(length.parse().unwrap())).unwrap();
        socket.send("HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\nconnection: close\r\n\r\n");
        message
    };
    for id in [1, 2] {
        let posted =
            client.connect().begin(post_json(&url, changed(tool("a"), &json!({ "id": id }))));
        accept();
        assert_eq!(posted().unwrap().head.status, 202);
    }
    events.send("data: {\"id\":1,\"result\":{}}\n\n");
    stream.read_through("result");

    let mut revoking = gateway.spawn(&format!("revoke {} --json", agent.serial));
    assert_eq!(accept()["params"]["requestId"], 2);
    let stopped = revoking.finish().json()["stopped"].clone();
    assert_eq!(stopped["calls"].as_u64().unwrap() + stopped["unconfirmed"].as_u64().unwrap(), 1);
}

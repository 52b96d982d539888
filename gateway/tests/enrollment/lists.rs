//! Lists show only what the agent may use.

use serde_json::{Value, json};

use crate::enrollment::steps::{changed, post_json, rpc, stage};
use crate::kit::{Call, Stream, get};

fn tools(names: &[&str]) -> Value {
    let tools: Vec<_> = names.iter().map(|name| json!({ "name": name })).collect();
    json!({ "jsonrpc": "2.0", "id": 7, "result": { "tools": tools } })
}

fn all_tools() -> Value {
    tools(&["ping", "send", "read_mail", "unlisted"])
}

/// The origin echoes, so the request carries the answer that it is to get.
fn listing(method: &str, result: &Value) -> Value {
    changed(rpc(method, &json!({})), &json!({ "result": result }))
}

fn echoed(message: impl std::fmt::Display) -> Call {
    post_json("/mcp", message).header("reply-content-type", "application/json; charset=utf-8")
}

fn next_message(stream: &mut Stream) -> (String, Value) {
    let event = stream.read_through("}\n\n");
    let data: String = event.lines().filter_map(|line| line.strip_prefix("data:")).collect();
    let message = serde_json::from_str(&data).unwrap();
    (event, message)
}

#[test]
fn a_json_list_is_filtered_and_made_private() {
    let (origin, gateway) = stage("");
    let client = gateway.client(&gateway.issue("bot"));
    for (method, list, key, shown, hidden) in [
        ("tools/list", "tools", "name", "ping", "send"),
        ("prompts/list", "prompts", "name", "greet", "draft"),
        ("resources/list", "resources", "uri", "file:///open/a.txt", "mail://inbox"),
        (
            "resources/templates/list",
            "resourceTemplates",
            "uriTemplate",
            "file:///open/{name}.txt",
            "mail://{box}",
        ),
    ] {
        let entry = json!({ key: shown, "description": "kept" });
        let result =
            json!({ list: [{ key: hidden }, entry], "nextCursor": "2", "cacheScope": "public" });
        let expected = json!({ list: [entry], "nextCursor": "2", "cacheScope": "private" });
        let message = listing(method, &result);
        for client in client.clone().both_protocols() {
            let reply = client.send(echoed(&message).header("accept-encoding", "gzip"));
            assert_eq!(reply.is_ok().json()["result"], expected);
            assert_eq!(reply.header("cache-control"), Some("private"));
            assert_eq!(origin.last().header("accept-encoding"), Some("identity"));
        }
        let batch = client.send(echoed(json!([rpc("ping", &json!({})), message]))).json();
        assert_eq!((&batch[0]["method"], &batch[1]["result"]), (&json!("ping"), &expected));
    }
}

#[test]
fn a_list_that_comes_compressed_is_not_passed_on() {
    let (_origin, gateway) = stage("");
    let call = echoed(listing("tools/list", &all_tools()["result"]));
    let reply =
        gateway.client(&gateway.issue("bot")).send(call.header("reply-content-encoding", "gzip"));
    reply.is_error(502, "origin_failed");
}

#[test]
fn a_list_is_filtered_in_a_reply_stream_a_resumed_one_and_one_of_2024() {
    let (origin, gateway) = stage("");
    let client = gateway.client(&gateway.issue_with("bot --sponsor alice --scope read"));
    for call in [
        post_json("/mcp/sse", rpc("tools/list", &json!({}))),
        get("/mcp/sse").header("last-event-id", "4"),
        get("/mcp/sse").header("accept", "text/event-stream"),
    ] {
        let mut stream = client.connect().open(call);
        for passed in
            ["event: endpoint\ndata: /mcp/messages?s=1\n\n", "id: 5\ndata:\n\n", ": ping\n"]
        {
            origin.push(passed);
            assert_eq!(stream.read_through(passed), passed);
        }
        let lines = format!("{:#}", all_tools()).replace('\n', "\r\ndata: ");
        let event = format!("id: 6\r\nevent: message\r\ndata: {lines}\r\n\r\n");
        let (first, rest) = event.split_at(event.len() / 2);
        origin.push(first);
        origin.push(rest);
        let (event, message) = next_message(&mut stream);
        assert_eq!(message, tools(&["ping", "read_mail"]));
        assert!(event.starts_with("id: 6\nevent: message\n"), "{event}");
        origin.push("");
        assert!(stream.finish().unwrap().body.is_empty());
    }
}

#[test]
fn an_open_stream_is_filtered_by_the_scopes_of_the_moment() {
    let (origin, gateway) = stage("");
    let agent = gateway.issue_with("bot --sponsor alice --scope read");
    let mut stream = gateway.client(&agent).connect().open(get("/mcp/sse"));
    gateway.run(&format!("set-scopes {} --scope send", agent.serial)).succeeds();
    origin.push(&format!("data: {}\n\n", all_tools()));
    assert_eq!(next_message(&mut stream).1, tools(&["ping", "send"]));
}

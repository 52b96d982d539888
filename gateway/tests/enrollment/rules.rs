//! Rules for tools, prompts and resources, and bodies that try to be read in two ways.

use serde_json::{Value, json};

use crate::enrollment::steps::{assert_asks_to_wait, call, config, post_json, rpc, stage, tool};
use crate::kit::{
    Call, Client, Gateway, Origin, assert_contains, get, post, stage_with, wait_for, wait_until,
};

/// The client has the scope `read`.
fn reader() -> (Origin, Gateway, Client) {
    let (origin, gateway) = stage("limits.inspected_body_size = '64KiB'");
    let client = gateway.client(&gateway.issue_with("bot --sponsor alice --scope read"));
    (origin, gateway, client)
}

fn mcp(message: impl std::fmt::Display) -> Call {
    post_json("/mcp", message)
}

#[test]
fn a_tool_needs_a_rule_and_that_rules_scope() {
    let (origin, _gateway, client) = reader();
    for client in client.both_protocols() {
        for name in ["ping", "read_mail"] {
            assert_eq!(client.send(call(name)).is_ok().json(), tool(name));
        }
        for name in ["unlisted", "Ping", "ping ", "xread_mail"] {
            client.send(call(name)).is_refused("scope_denied");
        }
        let denial = client.send(call("send")).is_refused("scope_denied").json();
        assert_eq!((&denial["id"], &denial["jsonrpc"]), (&json!(7), &json!("2.0")));
        assert_contains(denial["error"]["message"].as_str().unwrap(), "needs the scope send");
    }
    assert_eq!(origin.requests().len(), 4);
}

#[test]
fn what_names_nothing_passes() {
    let (_origin, _gateway, client) = reader();
    client.send(mcp(rpc("initialize", &json!({})))).is_ok();
    client.send(mcp(json!({ "jsonrpc": "2.0", "id": 1, "result": {} }))).is_ok();
    client.send(get("/mcp").method(http::Method::DELETE)).is_ok();
    let (empty, upload) = Call::upload("/mcp");
    drop(upload);
    client.send(empty).is_ok();
}

#[test]
fn prompts_and_resources_have_rules_under_every_method_that_names_them() {
    let (_origin, _gateway, client) = reader();
    let status = |message: Value| client.send(mcp(message)).status;
    for (name, expected) in [("greet", 200), ("draft", 403), ("unlisted", 403)] {
        assert_eq!(status(rpc("prompts/get", &json!({ "name": name }))), expected);
        let completed = json!({ "ref": { "type": "ref/prompt", "name": name } });
        assert_eq!(status(rpc("completion/complete", &completed)), expected);
    }
    for (uri, expected) in [
        ("file:///open/a.txt", 200),
        ("mail://inbox?page=2", 200),
        ("file:///secret.txt", 403),
        ("file:///open/../secret.txt", 403),
        ("file:///open/%2e%2e/secret.txt", 403),
        ("file:///open/a.key#.txt", 403),
        ("file:///open/a.key?.txt", 403),
    ] {
        let listened = json!({ "notifications": { "resourceSubscriptions": ["mail://a", uri] } });
        for message in [
            rpc("resources/read", &json!({ "uri": uri })),
            rpc("resources/subscribe", &json!({ "uri": uri })),
            rpc("completion/complete", &json!({ "ref": { "type": "ref/resource", "uri": uri } })),
            rpc("subscriptions/listen", &listened),
        ] {
            assert_eq!(status(message.clone()), expected, "{message}");
        }
    }
}

#[test]
fn one_denied_element_stops_a_whole_batch() {
    let (origin, _gateway, client) = reader();
    let notification = json!({ "method": "tools/call", "params": { "name": "send" } });
    client.send(mcp(json!([tool("ping"), tool("send")]))).is_refused("scope_denied");
    client.send(mcp(json!([notification, tool("ping")]))).is_refused("scope_denied");
    assert!(origin.requests().is_empty());
    client.send(mcp(json!([tool("ping"), tool("read_mail")]))).is_ok();
}

#[test]
fn a_body_that_an_origin_could_read_differently_is_refused() {
    let (origin, _gateway, client) = reader();
    let deep = format!(r#"{{"method":"ping","params":{}{}}}"#, "[".repeat(9000), "]".repeat(9000));
    for body in [
        r#"{"method":"tools/call","params":{"name":"send","name":"ping"}}"#,
        r#"{"method":"tools/call","params":{"name":"ping","n\u0061me":"send"}}"#,
        r#"{"method":"tools/call","params":{"name":"ping","Name":"send"}}"#,
        r#"{"method":"tools/call","params":{"name":"ping"},"paramſ":{"name":"send"}}"#,
        r#"{"method":"ping","METHOD":"tools/call","params":{"name":"send"}}"#,
        r#"{"method":"Tools/Call","params":{"name":"send"}}"#,
        r#"{"method":"tools/call ","params":{"name":"send"}}"#,
        r#"{"method":["tools/call"],"params":{"name":"send"}}"#,
        r#"{"method":"tools/call","params":["send"]}"#,
        r#"{"method":"tools/call","params":{"name":["send"]}}"#,
        r#"{"method":"tools/call","params":{"name":"read_\u0000"}}"#,
        r#"{"method":"ping"} {"method":"tools/call","params":{"name":"send"}}"#,
        r#"[[{"method":"tools/call","params":{"name":"send"}}]]"#,
        "\u{feff}{}",
        "[]",
        &deep,
    ] {
        client.send(mcp(body)).is_error(400, "invalid_message");
    }
    let escaped = r#"{"method":"tools\/call","params":{"name":"s\u0065nd"}}"#;
    client.send(mcp(escaped)).is_refused("scope_denied");
    client.send(call("send").method(http::Method::GET)).is_refused("scope_denied");
    client.send(post_json("/MCP", tool("send"))).is_error(400, "ambiguous_path");
    assert!(origin.requests().is_empty());
}

#[test]
fn a_body_that_cannot_be_inspected_is_refused() {
    let (origin, _gateway, client) = reader();
    let typed = |kind| post("/mcp", tool("ping").to_string()).header("content-type", kind);
    for call in [
        call("ping").header("content-encoding", "gzip"),
        typed("application/json; charset=utf-16"),
        typed("application/x-www-form-urlencoded"),
        post("/mcp", "{}"),
        get("/mcp/ws").header("connection", "upgrade").header("upgrade", "websocket"),
    ] {
        client.send(call).is_error(415, "uninspectable_body");
    }
    client.send(mcp(tool(&"x".repeat(70_000)))).is_error(413, "body_too_large");
    assert!(origin.requests().is_empty());
    client.send(typed("Application/JSON; charset=UTF-8")).is_ok();
}

#[test]
fn mcp_headers_must_agree_with_the_body() {
    let (origin, _gateway, client) = reader();
    let meta = json!({ "io.modelcontextprotocol/protocolVersion": "2026-07-28" });
    let params = json!({ "name": "ping", "arguments": { "region": "eu" }, "_meta": meta });
    let with = |name, value| mcp(rpc("tools/call", &params)).header(name, value);
    for call in [
        with("mcp-method", "tools/list"),
        with("mcp-name", "send"),
        with("mcp-name", "=?base64?c2VuZA==?="),
        with("mcp-name", "ping").header("mcp-name", "send"),
        with("mcp-param-region", "us"),
        with("mcp-protocol-version", "2025-11-25"),
        get("/mcp").header("mcp-method", "tools/call"),
    ] {
        assert_eq!(
            client.send(call).is_error(400, "header_mismatch").json()["error"]["code"],
            -32020
        );
    }
    assert!(origin.requests().is_empty());
    let agreeing = with("mcp-method", "tools/call").header("mcp-name", "=?base64?cGluZw==?=");
    client.send(agreeing.header("mcp-param-region", "eu").header("mcp_name", "send")).is_ok();
    assert_eq!(origin.last().header("mcp-param-region"), Some("eu"));
    assert_eq!(origin.last().header("mcp_name"), None);
}

#[test]
fn a_scope_change_applies_to_the_next_request_on_an_open_connection() {
    let (_origin, gateway) = stage("");
    let agent = gateway.issue("bot");
    for client in gateway.client(&agent).both_protocols() {
        let mut connection = client.connect();
        connection.send(call("send")).is_refused("scope_denied");
        gateway.run(&format!("set-scopes {} --scope send", agent.serial)).succeeds();
        connection.send(call("send")).is_ok();
        let running = client.connect().open(post_json("/mcp/sse", tool("send")));
        gateway.run(&format!("set-scopes {} --none", agent.serial)).succeeds();
        connection.send(call("send")).is_refused("scope_denied");
        running.is_cut();
    }
}

#[test]
fn a_body_that_is_held_back_is_judged_by_the_scopes_and_rules_at_its_end() {
    let (origin, gateway) = stage("");
    let agent = gateway.issue_with("bot --sponsor alice --scope send");
    let narrow = || gateway.run(&format!("set-scopes {} --none", agent.serial));
    let reload = || gateway.reload(&config(&origin, "").replace("'ping'", "'pong'"));
    for (name, withdraw) in [("send", &narrow as &dyn Fn() -> _), ("ping", &reload)] {
        let mut connection = gateway.client(&agent).http2().connect();
        let (held, upload) = Call::upload("/mcp");
        let answer = connection.begin(held.header("content-type", "application/json"));
        // Answered after the head above has been admitted.
        connection.get("/x").is_ok();
        withdraw().succeeds();
        upload.send(tool(name).to_string());
        drop(upload);
        answer().unwrap().finish().unwrap().is_refused("scope_denied");
    }
}

#[test]
fn the_access_log_names_method_and_tool_but_no_argument() {
    let (_origin, gateway, client) = reader();
    let of = |name| rpc("tools/call", &json!({ "name": name, "arguments": { "q": "hunter2" } }));
    for (path, message, method, name) in [
        ("/mcp/allowed", of("ping"), "tools/call", json!("ping")),
        ("/mcp/denied", of("send"), "tools/call", json!("send")),
        ("/mcp/batch", json!([of("read_a"), of("ping")]), "tools/call", json!("ping read_a")),
        (
            "/mcp/uri",
            rpc("resources/read", &json!({ "uri": "mail://hunter2" })),
            "resources/read",
            json!(null),
        ),
        ("/unruled", of("any"), "tools/call", json!("any")),
    ] {
        client.send(post_json(path, message));
        let line = gateway.logged(path);
        assert_eq!((&line["mcp_method"], &line["tool"]), (&json!(method), &name), "{line}");
        assert_eq!(line["agent"], "bot");
    }
    assert_eq!(gateway.logged("/mcp/denied")["reason"], "scope_denied");
    assert!(!gateway.read("data/access.log").contains("hunter2"));
}

#[test]
fn a_rate_limit_counts_each_agent_across_its_connections_and_certificates() {
    let (origin, gateway, agent) = stage_with("", "rate_limit = { requests = 3, per = '1h' }");
    for identity in [&agent, &agent, &gateway.issue("agent")] {
        gateway.client(identity).get("/x").is_ok();
    }
    assert_asks_to_wait(&gateway.client(&agent).http2().get("/x"));
    assert_eq!(origin.requests().len(), 3);
    gateway.client(&gateway.issue("other")).get("/x").is_ok();
}

#[test]
fn a_rate_limited_agent_is_let_in_again() {
    let (_origin, gateway, agent) = stage_with("", "rate_limit = { requests = 1, per = '1s' }");
    let mut connection = gateway.client(&agent).connect();
    let limited = wait_for("a 429", || Some(connection.get("/x")).filter(|r| r.status != 200));
    assert_asks_to_wait(&limited);
    wait_until("the allowance is back", || connection.get("/x").status == 200);
}

#[test]
fn a_rule_that_an_earlier_one_hides_is_a_configuration_error() {
    let (origin, gateway) = stage("");
    gateway.reload(&config(&origin, "").replace("'ping'", "'*'")).fails("would never apply");
}

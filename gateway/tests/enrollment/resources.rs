//! Resources under every spelling and every method, and messages as real SDKs write them.

use serde_json::{Value, json};

use crate::enrollment::steps::{Token, changed, config, new_key, post_json, rpc, stage, tool};
use crate::kit::{Call, Client, Gateway, Origin, get, stage_with};

const RULES: &str = "resource = [
  { uri = ['mail://inbox/ceo@example.com', 'file:///secret/*', 'https://wiki/hr', 'skill://hr/*', '*.key'], scope = 'secret' },
  { uri = ['mail://inbox/*', 'box://inbox/*', 'skill://*', 'file:*', 'https:*', 'greeting://*', 'postgres://*'] },
]\n";

fn with_rules(more: &str) -> (Origin, Gateway, Client) {
    let (origin, gateway, agent) = stage_with("", &format!("{RULES}{more}"));
    let client = gateway.client(&agent);
    (origin, gateway, client)
}

/// The origin echoes, so the request carries the answer that it is to get.
fn answered(client: &Client, method: &str, uri: &str, result: &Value) -> Value {
    let message = changed(rpc(method, &json!({ "uri": uri })), &json!({ "result": result }));
    let call = post_json("/mcp", message).header("reply-content-type", "application/json");
    client.send(call).is_ok().json()["result"].take()
}

fn entries(uris: &[&str]) -> Value {
    uris.iter().map(|uri| json!({ "uri": uri })).collect()
}

#[test]
fn no_spelling_of_a_restricted_resource_passes_and_every_valid_uri_does() {
    let (_origin, _gateway, client) = with_rules("");
    let status =
        |uri| client.send(post_json("/mcp", rpc("resources/read", &json!({ "uri": uri })))).status;
    for uri in [
        "mail://inbox/ceo%40example.com",
        "mail://inbox/%63eo@example.com/",
        "file:/secret/a",
        "file:///%73ecret/",
        "file://localhost/secret/a",
        "file:////secret//a",
        "file:///secret\\a",
        "file:///open/..%2fsecret/a",
        "https://WIKI:443/hr",
        "https:wiki/hr?x",
        "skill://HR/a",
        "file:///a%2Ekey",
    ] {
        assert_eq!(status(uri), 403, "{uri}");
    }
    for uri in [
        "greeting://Jane%20Doe",
        "postgres://app@db/users",
        "mail://inbox/a%40b",
        "file:///a..b/c%2Fd",
        "mail://inbox/",
    ] {
        assert_eq!(status(uri), 200, "{uri}");
        assert_eq!(
            answered(&client, "resources/list", "", &json!({ "resources": entries(&[uri]) }))["resources"],
            entries(&[uri])
        );
    }
}

#[test]
fn skills_directories_and_contents_show_only_what_the_agent_may_read() {
    let (_origin, _gateway, client) = with_rules("");
    let (all, open) = (entries(&["skill://a/x", "skill://a/x.key"]), entries(&["skill://a/x"]));
    let skill = |files: &Value| json!({ "uri": "skill://a/SKILL.md", "resources": files });
    for (method, sent, shown) in [
        (
            "skills/list",
            json!({ "skills": [skill(&all), { "uri": "skill://hr/SKILL.md" }] }),
            json!({ "skills": [skill(&open)] }),
        ),
        ("skills/get", json!({ "skill": skill(&all) }), json!({ "skill": skill(&open) })),
        ("resources/directory/read", json!({ "resources": all }), json!({ "resources": open })),
        ("resources/read", json!({ "contents": all }), json!({ "contents": open })),
    ] {
        let sent = changed(sent, &json!({ "cacheScope": "public" }));
        assert_eq!(
            answered(&client, method, "skill://a", &sent),
            changed(shown, &json!({ "cacheScope": "private" }))
        );
    }
    for method in ["skills/get", "resources/directory/read"] {
        client
            .send(post_json("/mcp", rpc(method, &json!({ "uri": "skill://hr/a" }))))
            .is_refused("scope_denied");
    }
}

#[test]
fn a_template_is_listed_if_it_stands_for_something_that_is_allowed() {
    let (_origin, _gateway, client) = with_rules("");
    let listed = |templates: &[&str]| {
        let templates: Vec<_> = templates.iter().map(|it| json!({ "uriTemplate": it })).collect();
        json!({ "resourceTemplates": templates })
    };
    let all = listed(&["box://{folder}/{id}", "box://sent/{id}", "file:///secret/{name}"]);
    assert_eq!(
        answered(&client, "resources/templates/list", "", &all),
        listed(&["box://{folder}/{id}"])
    );
}

#[test]
fn a_route_can_refuse_the_methods_that_the_gateway_does_not_know() {
    let (_origin, gateway, agent) = stage_with("", "unknown_methods = 'deny'");
    let client = gateway.client(&agent);
    client.send(post_json("/mcp", rpc("jobs/run", &json!({})))).is_refused("scope_denied");
    for message in [
        tool("any"),
        rpc("ping", &json!({})),
        json!({ "method": "notifications/initialized" }),
        json!({ "id": 1, "result": {} }),
    ] {
        client.send(post_json("/mcp", message)).is_ok();
    }
}

#[test]
fn headers_that_mirror_what_only_the_server_knows_are_forwarded() {
    let (origin, _gateway, client) = with_rules("");
    let nested =
        rpc("tools/call", &json!({ "name": "a", "arguments": { "tenant": { "id": "acme" } } }));
    client.send(post_json("/mcp", nested).header("mcp-param-tenant", "acme")).is_ok();
    assert_eq!(origin.last().header("mcp-param-tenant"), Some("acme"));
    client
        .send(
            post_json("/mcp", rpc("jobs/get", &json!({ "jobId": "j1" }))).header("mcp-name", "j1"),
        )
        .is_ok();
    assert_eq!(origin.last().header("mcp-name"), Some("j1"));
}

#[test]
fn half_an_emoji_passes_unchanged() {
    let (origin, gateway) = stage("");
    let body = r#"{"id":1,"method":"tools/call","params":{"name":"ping","arguments":{"a":"\ud83d","\udc00":"\\ud83d\ud83d\ude00"}}}"#;
    gateway.client(&gateway.issue("bot")).send(post_json("/mcp", body)).is_ok();
    assert_eq!(origin.last().body(), body.as_bytes());
}

#[test]
fn a_list_that_is_not_quite_json_is_filtered_or_refused() {
    let (origin, gateway) = stage("");
    let client = gateway.client(&gateway.issue("bot"));
    let list = |oddity| {
        let stream = client.connect().open(post_json("/mcp/sse", rpc("tools/list", &json!({}))));
        let tools =
            format!(r#"[{{"name":"ping","text":"NaN \" Infinity",{oddity}}},{{"name":"send"}}]"#);
        origin.push(&format!("data: {{\"id\":7,\"result\":{{\"tools\":{tools}}}}}\n\n"));
        stream
    };
    for oddity in [r#""max":Infinity"#, r#""min":[-Infinity,NaN]"#, r#""\ud83d":1"#] {
        let event = list(oddity).read_through("\n\n");
        assert!(event.contains(r#"NaN \" Infinity"#) && !event.contains("send"), "{event}");
    }
    list(r#""max":0x10"#).is_cut();
}

#[test]
fn a_reload_that_adds_a_quota_or_a_domain_applies_to_a_body_that_is_held_back() {
    let (origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--max-uses 5 --allowed-domain example.com");
    let client = gateway.client(&token.enroll(&gateway, "bot", &new_key())).http2();
    for (rule, status, used) in [("spends = true", 200, 1), ("domain_argument = 'to'", 403, 1)] {
        gateway.reload(&config(&origin, "")).succeeds();
        let mut connection = client.connect();
        let (held, upload) = Call::upload("/mcp");
        let answer = connection.begin(held.header("content-type", "application/json"));
        // Answered after the head above has been admitted.
        connection.get("/x").is_ok();
        gateway
            .reload(&config(&origin, "").replace("'ping'", &format!("'ping', {rule}")))
            .succeeds();
        upload.send(tool("ping").to_string());
        drop(upload);
        assert_eq!(answer().unwrap().head.status, status);
        assert_eq!(token.listed(&gateway)["used_count"], used);
    }
}

#[test]
fn the_origin_is_not_told_of_a_scope_that_was_taken_while_the_body_was_held_back() {
    let (origin, gateway) = stage("");
    let agent = gateway.issue_with("bot --sponsor alice --scope admin --scope read");
    let mut connection = gateway.client(&agent).http2().connect();
    let (held, upload) = Call::upload("/mcp");
    let answer = connection.begin(held.header("content-type", "application/json"));
    connection.get("/x").is_ok();
    gateway.run(&format!("set-scopes {} --scope read", agent.serial)).succeeds();
    upload.send(tool("ping").to_string());
    drop(upload);
    answer().unwrap().head.is_ok();
    assert_eq!(origin.last().header("drawbridge-scopes"), Some("read"));
}

#[test]
fn a_routes_first_rules_cut_a_stream_of_events_that_is_not_filtered() {
    let (origin, gateway, agent) = stage_with("", "");
    let stream =
        gateway.client(&agent).connect().open(get("/sse").header("accept", "text/event-stream"));
    gateway.reload(&format!("{}{RULES}", origin.routes())).succeeds();
    stream.is_cut();
}

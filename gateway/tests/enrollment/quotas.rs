//! A token's quota and domains.

use std::ops::Range;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::enrollment::steps::{
    RULES, Token, call, new_key, post_json, renew, rpc, stage, tool, with_key,
};
use crate::kit::{Gateway, Home, Identity, Origin, assert_contains, route};

/// Sends the calls at once, over several connections, and counts those that were let through.
fn spend(gateway: &Gateway, agents: &[Identity], calls: Range<usize>) -> usize {
    let connect = |agent| gateway.client(agent).http2().connect();
    let mut connections: Vec<_> = agents.iter().chain(agents).map(connect).collect();
    let count = connections.len();
    let begun: Vec<_> = calls.map(|n| connections[n % count].begin(call("create"))).collect();
    let replies = begun.into_iter().map(|answer| answer().unwrap().finish().unwrap());
    let (passed, refused): (Vec<_>, Vec<_>) = replies.partition(|reply| reply.status == 200);
    for reply in refused {
        reply.is_refused("enrollment_token_exhausted");
    }
    passed.len()
}

fn fleet() -> (Origin, Gateway, Token, [Identity; 2]) {
    let (origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--scope create --max-uses 20");
    let agents = ["a", "b"].map(|name| token.enroll(&gateway, name, &new_key()));
    (origin, gateway, token, agents)
}

fn create(domain: &Value) -> Value {
    rpc("tools/call", &json!({ "name": "create", "arguments": { "domain": domain } }))
}

#[test]
fn of_a_hundred_calls_at_once_exactly_the_quota_passes() {
    let (origin, gateway, token, agents) = fleet();
    assert_eq!(spend(&gateway, &agents, 0..100), 20);
    assert_eq!(origin.requests().len(), 20);
    assert_eq!(token.listed(&gateway)["used_count"], 20);

    gateway.client(&agents[0]).send(call("ping")).is_ok();
    token.ask_key(&gateway, "late").is_error(409, "enrollment_token_exhausted");
    assert_eq!(spend(&gateway, &[renew(&gateway, "a", &agents[0], &new_key())], 0..1), 0);
}

#[test]
fn the_count_survives_kill_9() {
    let (origin, mut gateway, _token, agents) = fleet();
    assert_eq!(spend(&gateway, &agents, 0..12), 12);
    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();
    assert_eq!(spend(&gateway, &agents, 12..100), 8);
    assert_eq!(origin.requests().len(), 20);
}

#[test]
fn a_call_is_on_disk_before_the_origin_sees_it() {
    let (origin, mut gateway, token, agents) = fleet();
    let _unanswered =
        gateway.client(&agents[0]).connect().begin(post_json("/mcp/stall", tool("create")));
    origin.request("/mcp/stall");
    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();
    assert_eq!(token.listed(&gateway)["used_count"], 1);
}

#[test]
fn a_batch_spends_for_each_element_or_not_at_all() {
    let (_origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--scope create --max-uses 3");
    let key = token.agent_key(&gateway, "bot");
    let send = |batch| gateway.anonymous().send(with_key(post_json("/mcp", batch), &key));
    send(json!([tool("create"), tool("send")])).is_refused("scope_denied");
    send(json!([tool("create"), tool("create")])).is_ok();
    send(json!([tool("create"), tool("create")])).is_refused("enrollment_token_exhausted");
    assert_eq!(token.ask_key(&gateway, "bot").json()["mailboxes_used"], 2);
    send(tool("create")).is_ok();
    assert_contains(&gateway.run("audit").succeeds().stdout, "spend");
}

#[test]
fn an_origin_that_is_down_costs_no_quota() {
    let gateway = Gateway::start(&(route("/mcp", "unix:absent.sock") + RULES));
    let token = Token::mint(&gateway, "--scope create --max-uses 1");
    let client = gateway.client(&token.enroll(&gateway, "bot", &new_key()));
    client.send(call("create")).is_error(502, "origin_unreachable");
    assert_eq!(token.listed(&gateway)["used_count"], 0);
}

#[test]
fn a_domain_must_match_exactly_once_it_is_normalised() {
    let (_origin, gateway) = stage("");
    let flags = "--scope create --allowed-domain example.com --allowed-domain bücher.example";
    let token = Token::mint(&gateway, flags);
    let agent = renew(&gateway, "bot", &token.enroll(&gateway, "bot", &new_key()), &new_key());
    let send = |message: Value| gateway.client(&agent).send(post_json("/mcp", message));
    for domain in ["example.com", "EXAMPLE.com.", "xn--bcher-kva.example"] {
        send(create(&json!(domain))).is_ok();
    }
    let others = json!([
        "a.example.com",
        "example.com.test",
        "notexample.com",
        "a@example.com",
        "example.com\n",
        "ex\u{430}mple.com",
        "",
        ["example.com"],
        null,
    ]);
    for domain in others.as_array().unwrap() {
        send(create(domain)).is_refused("scope_denied");
    }
    send(tool("create")).is_refused("scope_denied");
    let mut twice = create(&json!("example.com"));
    twice["params"]["arguments"]["Domain"] = json!("other.test");
    send(twice).is_error(400, "invalid_message");
    assert_eq!(token.listed(&gateway)["used_count"], 3);
}

#[test]
fn without_a_list_of_domains_or_without_a_token_any_domain_passes() {
    let (_origin, gateway) = stage("");
    let enrolled = Token::mint(&gateway, "--scope create").enroll(&gateway, "a", &new_key());
    for agent in [enrolled, gateway.issue_with("b --sponsor alice --scope create")] {
        gateway.client(&agent).send(post_json("/mcp", create(&json!("other.test")))).is_ok();
    }
}

#[test]
fn the_demos_runner_creates_and_reads_but_never_sends() {
    let gateway = Gateway::serve(Home::new(), "--demo");
    let flags = "--scope mailbox:create --scope mailbox:read --max-uses 20 --expires 24h";
    let key = Token::mint(&gateway, flags).agent_key(&gateway, "otp-runner");
    let mut connection = gateway.anonymous().connect();
    let mut send = |method, params: Value| {
        let call = with_key(post_json("/mcp", rpc(method, &params)), &key);
        connection.send(call.header("accept", "application/json, text/event-stream"))
    };
    let listed = send("tools/list", json!({})).is_ok().text();
    assert!(listed.contains("read_messages") && !listed.contains("send_message"), "{listed}");
    let create = json!({ "name": "create_mailbox", "arguments": { "domain": "example.com" } });
    for _ in 0..20 {
        assert_contains(&send("tools/call", create.clone()).is_ok().text(), "@example.com");
    }
    send("tools/call", create).is_refused("enrollment_token_exhausted");
    let read = send("tools/call", json!({ "name": "read_messages", "arguments": {} }));
    assert_contains(&read.is_ok().text(), "one-time code");
    send("tools/call", json!({ "name": "send_message" })).is_refused("scope_denied");
}

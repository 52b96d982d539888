//! `[roles]`, and what a change to it does.

use serde_json::json;

use super::steps::{Laptop, config, scopes, stage};
use crate::enrollment::steps::{Asked, Token, new_key, post_json, renew, tool};

#[test]
fn a_reload_applies_a_changed_role_to_every_holder_and_its_open_streams() {
    let (origin, gateway) = stage("roles.dev = ['read', 'write']");
    let token = Token::mint(&gateway, "--role dev");
    let issued = gateway.issue_with("issued --sponsor alice --role dev");
    let holders = [
        renew(&gateway, "issued", &issued, &new_key()),
        token.enroll(&gateway, "enrolled", &new_key()),
        Asked::new(&gateway).approve(&gateway, "approved --role dev"),
        Laptop::joined(&gateway, "kim --role dev").identity(),
    ];
    let open =
        |agent, name| gateway.client(agent).connect().open(post_json("/git/mcp/sse", tool(name)));
    let streams: Vec<_> = holders.iter().map(|it| (open(it, "push"), open(it, "log"))).collect();

    gateway.reload(&config(&origin, "roles.dev = ['read', 'db']")).succeeds();
    origin.push("data: on\n\n");
    for (agent, (pushing, mut reading)) in holders.iter().zip(streams) {
        pushing.is_cut();
        reading.read_through("on");
        let client = gateway.client(agent);
        client.send(post_json("/git/mcp", tool("push"))).is_refused("scope_denied");
        client.send(post_json("/db/mcp", tool("query"))).is_ok();
    }
    assert_eq!(
        scopes(&gateway, &token.enroll(&gateway, "later", &new_key())),
        json!(["db", "read"])
    );
}

#[test]
fn a_scope_that_has_another_source_outlasts_the_role() {
    let (origin, gateway) = stage("roles = { a = ['read', 'write', 'db'], b = ['write'] }");
    let agent = gateway.issue_with("bot --sponsor alice --role a --role b --scope read");
    let moving = gateway.client(&agent).connect().open(post_json("/db/mcp/sse", tool("query")));
    gateway.reload(&config(&origin, "roles.b = ['write', 'db']")).succeeds();
    assert_eq!(scopes(&gateway, &agent), json!(["db", "read", "write"]));
    origin.push("data: on\n\n");
    { moving }.read_through("on");
    gateway.reload(&config(&origin, "")).succeeds();
    assert_eq!(scopes(&gateway, &agent), json!(["read"]));
}

#[test]
fn a_scope_that_was_taken_away_returns_with_no_reload_restart_or_renewal() {
    let (origin, mut gateway) = stage("roles.dev = ['read', 'write']");
    let agent = gateway.issue_with("bot --sponsor alice --role dev");
    gateway.run(&format!("set-scopes {} --scope read", agent.serial)).succeeds();
    gateway.reload(&config(&origin, "roles = { dev = ['read', 'write'], new = [] }")).succeeds();
    gateway.restart();
    assert_eq!(scopes(&gateway, &renew(&gateway, "bot", &agent, &new_key())), json!(["read"]));
}

#[test]
fn a_role_that_changed_while_the_gateway_was_down_applies_at_start_up() {
    let (origin, mut gateway) = stage("roles.dev = ['read', 'write']");
    let agent = gateway.issue_with("bot --sponsor alice --role dev");
    gateway.configure(&config(&origin, "roles.dev = ['read']"));
    gateway.restart();
    assert_eq!(scopes(&gateway, &agent), json!(["read"]));
    let events = gateway.json("audit");
    gateway.restart();
    assert_eq!(gateway.json("audit"), events);
}

#[test]
fn what_a_holder_has_minted_loses_the_scope_too() {
    let (origin, gateway) = stage("roles.lead = ['drawbridge:admin', 'read', 'write']");
    let lead = gateway.issue_with("lead --sponsor alice --role lead");
    let request = json!({ "label": "l", "scopes": ["read", "write"] });
    let minted = gateway.client(&lead).send(post_json("/v1/enrollment-tokens", request));
    let agent = Token::of(&minted.json()).enroll(&gateway, "bot", &new_key());
    gateway.reload(&config(&origin, "roles.lead = ['read', 'db']")).succeeds();
    assert_eq!(scopes(&gateway, &agent), json!(["read"]));
}

#[test]
fn a_bad_role_names_its_line_and_changes_nothing() {
    let (origin, gateway) = stage("roles.dev = ['read']");
    let agent = gateway.issue_with("bot --sponsor alice --role dev");
    let many = format!("roles.dev = {:?}", (0..65).map(|n| format!("s{n}")).collect::<Vec<_>>());
    for bad in ["roles.dev = 'read'", "roles.'a b' = []", "roles.dev = ['a b']", &many] {
        gateway.reload(&config(&origin, bad)).fails("line 1");
    }
    assert_eq!(scopes(&gateway, &agent), json!(["read"]));
}

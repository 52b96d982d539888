//! Revocation and suspension reach tokens, refresh, key sets and streams.

use crate::aauth::signer::{Key, Request, jwks_uri};
use crate::aauth::steps::{Agent, assert_fault, mint, published, redeem, stage};
use crate::kit::{Connection, Gateway, Stream};

fn open(gateway: &Gateway, connection: &mut Connection, agent: &Agent, path: &str) -> Stream {
    let stream = connection.open(agent.sign(Request::get(gateway, path)).call());
    stream.head.is_ok();
    stream
}

#[test]
fn a_revoked_agent_is_out_everywhere_and_stays_out() {
    let (_origin, mut gateway) = stage("");
    let secret = mint(&gateway, "");
    let token = secret.split('_').nth(2).unwrap();
    let kept = Agent::enroll(&gateway, "kept");
    let agents = ["a", "b", "c", "d"].map(|name| Agent::redeem(&gateway, &secret, name));
    let selections = [
        agents[0].serial.clone(),
        "--agent b".to_owned(),
        format!("--key {}", agents[2].key.0.fingerprint()),
        format!("--token {token}"),
    ];
    for ((agent, selection), name) in agents.iter().zip(selections).zip(["a", "b", "c", "d"]) {
        agent.get(&gateway, "/api").is_ok();
        gateway.run(&format!("revoke {selection}")).succeeds();
        let reply = agent.get(&gateway, "/api");
        assert_fault(reply.is_error(401, "certificate_revoked"), "revoked_jwt");
        agent.refresh(&gateway).is_refused("certificate_revoked");
        redeem(&gateway, &secret, name, &agent.key).is_refused("certificate_revoked");
        assert!(published(&gateway, &format!("/agents/{name}/jwks.json")).is_empty());
        let member = jwks_uri("https://gateway.test", &agent.key.thumbprint());
        let by_key_set = Request::get(&gateway, "/api").signed(&agent.key, &member);
        assert_fault(&by_key_set.send(&gateway), "unknown_key");
    }
    let handover = mint(&gateway, "--for-agent b");
    redeem(&gateway, &handover, "b", &Key::new()).is_refused("banned");
    gateway.restart();
    assert_fault(&agents[0].get(&gateway, "/api"), "revoked_jwt");
    kept.get(&gateway, "/api").is_ok();
}

#[test]
fn suspension_does_the_same_until_it_is_lifted() {
    let (origin, gateway) = stage("");
    let agent = Agent::enroll(&gateway, "bot");
    let stream = open(&gateway, &mut gateway.anonymous().connect(), &agent, "/api/sse");
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    stream.is_cut();
    origin.request("/api/sse").wait_ended();
    agent.get(&gateway, "/api").is_refused("certificate_suspended");
    agent.refresh(&gateway).is_refused("certificate_suspended");
    assert!(published(&gateway, "/agents/bot/jwks.json").is_empty());
    gateway.run(&format!("resume {}", agent.serial)).succeeds();
    agent.get(&gateway, "/api").is_ok();
    assert_eq!(published(&gateway, "/agents/bot/jwks.json").len(), 1);
}

#[test]
fn another_agents_stream_on_the_same_connection_goes_on() {
    // A `flood` that nobody reads leaves the revoked stream's data stuck on the connection.
    for path in ["/api/sse", "/api/flood"] {
        let (origin, gateway) = stage("");
        let (doomed, kept) = (Agent::enroll(&gateway, "doomed"), Agent::enroll(&gateway, "kept"));
        let mut shared = gateway.anonymous().http2().connect();
        let mut other = open(&gateway, &mut shared, &kept, "/api/kept/sse");
        let stream = open(&gateway, &mut shared, &doomed, path);
        if path.ends_with("flood") {
            origin.request(path).wait_blocked();
        }
        assert_eq!(gateway.json("revoke --agent doomed")["connections_closed"], 1);
        origin.request(path).wait_ended();
        stream.is_cut();
        let again = |agent: &Agent| agent.sign(Request::get(&gateway, "/api")).call();
        assert_fault(&shared.send(again(&doomed)), "revoked_jwt");
        shared.send(again(&kept)).is_ok();
        origin.push("data: still here\n\n");
        other.read_through("still here");
    }
}

#[test]
fn an_agent_can_be_revoked_by_the_identifier_in_its_tokens() {
    let (_origin, gateway) = stage("");
    let agent = Agent::enroll(&gateway, "bot");
    gateway.run("revoke --agent aauth:bot@elsewhere.example").fails("nothing was revoked");
    assert_eq!(gateway.json("revoke --agent aauth:bot@gateway.test")["changed"], 1);
    let call = agent.sign(Request::get(&gateway, "/api")).call();
    assert_fault(&gateway.anonymous().send(call), "revoked_jwt");
    assert_eq!(gateway.logged("/api")["agent"], "bot");
}

#[test]
fn a_session_belongs_to_its_agent() {
    let (_origin, gateway) = stage("");
    let (owner, other) = (Agent::enroll(&gateway, "owner"), Agent::enroll(&gateway, "other"));
    let with = |agent: &Agent, name, value: &str| {
        agent.sign(Request::get(&gateway, "/api").header(name, value)).send(&gateway)
    };
    let opened = with(&owner, "reply-mcp-session-id", "s1");
    let session = opened.header("mcp-session-id").unwrap();
    with(&other, "mcp-session-id", session).is_error(404, "session_unknown");
    with(&Agent::of(&owner.refresh(&gateway), owner.key), "mcp-session-id", session).is_ok();
}

/// Enrolls `bot` until the sponsor's authorisation ends, and suspends it.
fn expire_while_suspended(gateway: &Gateway) -> Agent {
    let agent = Agent::enroll(gateway, "bot");
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    crate::enrollment::steps::wait_expired(gateway, &agent.serial);
    agent
}

#[test]
fn a_key_that_expired_while_suspended_comes_back_neither_by_itself_nor_to_a_name_that_has_moved_on()
{
    let (_origin, gateway) = stage("[renewal]\nmax_authorisation_age = '3s'");
    let agent = expire_while_suspended(&gateway);
    let again = |name| redeem(&gateway, &mint(&gateway, ""), name, &agent.key);
    again("bot").is_refused("agent_suspended");
    again("BOT").is_error(409, "agent_handle_taken");
    gateway.issue("bot");
    again("bot").is_error(409, "agent_handle_taken");
    gateway.run(&format!("resume {}", agent.serial)).succeeds();
    again("bot").is_error(409, "agent_handle_taken");
}

//! An MCP session belongs to the agent that opened it, and to the origin that holds it.

use rcgen::SanType;

use crate::api::stopping::open_legacy;
use crate::kit::{
    Client, Gateway, Origin, OutsideCa, Reply, get, post, stage, stage_trusting, wait_until,
};

fn open_session(client: &Client, path: &str) -> String {
    let reply = client.send(post(path, "").header("reply-mcp-session-id", "inner.1"));
    reply.is_ok().header("mcp-session-id").unwrap().to_owned()
}

fn in_session(client: &Client, path: &str, session: &str) -> Reply {
    client.send(post(path, "").header("mcp-session-id", session))
}

#[test]
fn a_session_serves_its_own_agent_and_is_unknown_to_any_other() {
    let (origin, gateway, agent) = stage();
    let session = open_session(&gateway.client(&agent), "/mcp");
    assert!(session.bytes().all(|byte| byte.is_ascii_graphic()));

    let other = gateway.client(&gateway.issue("other"));
    in_session(&other, "/mcp", &session).is_error(404, "session_unknown");
    in_session(&gateway.anonymous(), "/public", &session).is_error(404, "session_unknown");
    assert_eq!(origin.requests().len(), 1);

    in_session(&gateway.client(&agent).http2(), "/mcp", &session).is_ok();
    assert_eq!(origin.last().header("mcp-session-id"), Some("inner.1"));
}

#[test]
fn a_session_id_that_was_altered_or_never_sealed_is_unknown() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let session = open_session(&client, "/mcp");
    for forged in ["inner.1", "", &session.replace("inner.1", "inner.2"), &session[..40]] {
        in_session(&client, "/mcp", forged).is_error(404, "session_unknown");
    }
    let twice = get("/mcp").header("mcp-session-id", &session).header("mcp-session-id", "inner.2");
    client.send(twice).is_error(400, "bad_request");
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_session_outlives_a_restart_and_a_new_certificate() {
    let (_origin, mut gateway, agent) = stage();
    let session = open_session(&gateway.client(&agent), "/mcp");
    gateway.revoke(&agent);
    gateway.restart();
    in_session(&gateway.client(&gateway.issue("agent")), "/mcp", &session).is_ok();
}

#[test]
fn a_session_is_unknown_to_another_gateway() {
    let (origin, gateway, agent) = stage();
    let session = open_session(&gateway.client(&agent), "/mcp");
    let other = Gateway::before(&origin);
    in_session(&other.client(&other.issue("agent")), "/mcp", &session)
        .is_error(404, "session_unknown");
}

#[test]
fn a_namesake_from_an_outside_ca_does_not_get_the_session() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let namesake = |team: &str| {
        let id = SanType::URI(format!("spiffe://corp/{team}/agent").try_into().unwrap());
        gateway.client(&ca.issue_with("agent", |params| params.subject_alt_names = vec![id]))
    };
    for owner in [gateway.client(&gateway.issue("agent")), namesake("red")] {
        let session = open_session(&owner, "/mcp");
        in_session(&namesake("blue"), "/mcp", &session).is_error(404, "session_unknown");
    }
}

#[test]
fn a_namesake_under_another_sponsor_or_another_client_ca_does_not_get_the_session() {
    let [first, second] = ["First", "Second"].map(OutsideCa::new);
    let config = format!("{}{}", first.pem, second.pem);
    let (_origin, gateway) = stage_trusting(&config);
    let session = open_session(&gateway.client(&gateway.issue_with("bot --sponsor alice")), "/mcp");
    gateway.run("revoke --sponsor alice").succeeds();
    let heir = gateway.client(&gateway.issue_with("bot --sponsor bob"));
    in_session(&heir, "/mcp", &session).is_error(404, "session_unknown");

    let [one, other] = [first, second].map(|ca| gateway.client(&ca.issue_with("twin", |_| ())));
    let session = open_session(&one, "/mcp");
    in_session(&other, "/mcp", &session).is_error(404, "session_unknown");
    in_session(&one, "/mcp", &session).is_ok();
}

#[test]
fn a_2024_session_serves_its_own_agent_and_is_unknown_to_any_other() {
    let (origin, gateway, agent) = stage();
    let (client, other) = (gateway.client(&agent), gateway.client(&gateway.issue("other")));
    let (_stream, url) = open_legacy(&client, &origin, "/sse", "/messages/?session_id=inner");
    assert_eq!(url, "/messages/?session_id=inner");
    for target in [
        &*url,
        "/messages/?session_id=INNER",
        "/messages/x?session_id=inner",
        "/Messages?a=1&session%5Fid=inner",
    ] {
        other.send(post(target, "{}")).is_error(404, "session_unknown");
    }
    client.send(post(&format!("{url}&session_id=theirs"), "{}")).is_error(404, "session_unknown");
    assert_eq!(origin.requests().len(), 1);
    other.send(post("/other?file=drawbridge.toml", "{}")).is_ok();
    gateway.client(&gateway.issue("agent")).send(post(&url, "{}")).is_ok();
    assert_eq!(origin.last().target, "/messages/?session_id=inner");
}

fn two_origins() -> ([Origin; 2], Gateway, Client) {
    let origins = [Origin::start(), Origin::start()];
    let urls = origins.each_ref().map(|origin| &origin.url);
    let gateway = Gateway::start(&format!("[[route]]\npath = '/'\norigin = {urls:?}"));
    let client = gateway.client(&gateway.issue("agent"));
    (origins, gateway, client)
}

#[test]
fn a_session_stays_with_its_origin_and_is_never_moved() {
    let (mut origins, _gateway, client) = two_origins();
    let session = open_session(&client, "/mcp");
    for _ in 0..4 {
        in_session(&client, "/mcp", &session).is_ok();
    }
    origins.sort_by_key(|origin| origin.requests().len());
    let [other, holder] = origins;
    assert_eq!(holder.requests().len(), 5);

    drop(holder);
    wait_until("the origin is down", || in_session(&client, "/mcp", &session).status == 502);
    assert!(other.requests().is_empty());
}

#[test]
fn the_2024_transports_stream_and_messages_go_to_one_origin() {
    let (origins, _gateway, client) = two_origins();
    let _stream = client.connect().open(get("/sse").header("accept", "text/event-stream"));
    for _ in 0..3 {
        client.send(post("/messages?sessionId=1", "{}")).is_ok();
    }
    assert!(origins.iter().any(|origin| origin.requests().len() == 4));
}

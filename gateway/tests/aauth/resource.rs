//! What a route that accepts AAuth lets through.

use http::Method;
use serde_json::json;

use crate::aauth::signer::{Key, Request, jwks_uri, jwt, now};
use crate::aauth::steps::{Agent, assert_fault, config, opened, stage, tool};
use crate::kit::{Call, get, wait_until};

#[test]
fn an_unsigned_request_is_challenged_and_metadata_says_how_to_sign() {
    let (_origin, gateway) = stage("");
    let reply = gateway.anonymous().get("/api");
    assert_fault(&reply, "invalid_signature");
    assert_eq!(reply.header("aauth-requirement"), Some("requirement=agent-token"));
    assert_eq!(reply.header("accept-signature-scheme"), Some("jwt, jwks_uri, jwks, jkt-jwt"));
    let expected = json!({
        "issuer": "https://gateway.test", "access_mode": "agent-token", "signature_window": 60,
        "additional_signature_components": ["content-digest"],
        "accept_signature_algs": ["Ed25519", "ES256"],
    });
    assert_eq!(gateway.anonymous().get("/.well-known/aauth-resource.json").json(), expected);

    let (_origin, quiet) = stage("challenge_unsigned = false");
    quiet.anonymous().get("/api").is_refused("certificate_required");
    assert_fault(&quiet.anonymous().get("/open"), "invalid_signature");
}

#[test]
fn every_scheme_names_the_same_agent_and_the_origin_sees_no_signature() {
    let (origin, gateway) = stage("");
    let (agent, named) = (Agent::enroll(&gateway, "bot"), Key::new());
    let (kid, own) = (agent.key.thumbprint(), "https://gateway.test/agents/bot");
    for (key, member) in [
        (&agent.key, jwt(&agent.token)),
        (&agent.key, jwks_uri(own, &kid)),
        (&agent.key, jwks_uri("https://gateway.test", &kid)),
        (&agent.key, format!(r#"jwks;url="{own}/jwks.json";kid="{kid}""#)),
        (&named, agent.key.naming(&named, &json!({}))),
    ] {
        for client in gateway.anonymous().both_protocols() {
            let request = tool(&gateway, "create").signed(key, &member);
            assert_eq!(client.send(request.call()).is_ok().text(), request.body);
            let seen = origin.last();
            assert_eq!(seen.header("drawbridge-agent"), Some("bot"));
            assert!(seen.headers.keys().all(|name| !name.as_str().starts_with("signature")));
        }
    }
    let line = gateway.logged("/mcp");
    assert_eq!(
        [&line["agent"], &line["sponsor"], &line["serial"]],
        ["bot", "alice", &agent.serial]
    );
    let logs = gateway.read("data/access.log") + &gateway.process.stderr();
    assert!(!logs.contains("eyJ") && !logs.contains("pk_enroll"), "{logs}");
    let another = jwks_uri("https://gateway.test/agents/other", &kid);
    assert_fault(
        &tool(&gateway, "ping").signed(&agent.key, &another).send(&gateway),
        "unknown_key",
    );
}

#[test]
fn nothing_that_was_signed_can_be_changed() {
    let (origin, gateway) = stage("");
    let agent = Agent::enroll(&gateway, "bot");
    let unsigned = || {
        let mut request = Request::post(&gateway, "/api/a%7Eb?x=1", &json!({ "pay": 1 }));
        request.covered.push("@query");
        request
    };
    let good = || agent.sign(unsigned());
    let forged = Request::post(&gateway, "/", &json!({ "pay": 9 }));
    let digest = &forged.headers.last().unwrap().1;
    for request in [
        Request { method: Method::PUT, ..good() },
        Request { target: "/api/other?x=1".into(), ..good() },
        Request { target: "/api/a%7Eb?x=2".into(), ..good() },
        Request { body: forged.body.clone(), ..good() },
        Request { body: String::new(), ..good() },
        Request { body: forged.body.clone(), ..good().header("content-digest", digest) },
        good().header("content-type", "text/plain"),
        agent.sign(Request { authority: "elsewhere.test".into(), ..unsigned() }),
        unsigned().signed(&Key::new(), &jwt(&agent.token)),
        good().header("signature", "sig=nonsense("),
    ] {
        assert_fault(&request.send(&gateway), "invalid_signature");
    }
    assert!(origin.requests().is_empty());
    // The path is verified as it was sent, and forwarded as it is matched.
    good().send(&gateway).is_ok();
    assert_eq!(origin.last().target, "/api/a~b?x=1");
}

#[test]
fn each_fault_has_the_drafts_code() {
    let (_origin, gateway) = stage("");
    let (agent, stranger) = (Agent::enroll(&gateway, "bot"), Key::new());
    let plain = || Request::get(&gateway, "/api");
    let timed = |parameters| agent.sign(plain().with_parameters(parameters));
    let under = |member: &str| plain().signed(&stranger, member);
    let (header, claims) = opened(&agent.token);
    let mut unsigned_header = header.clone();
    unsigned_header["alg"] = json!("none");
    for (request, code) in [
        (timed(format!("created={}", now() - 90)), "invalid_signature"),
        (timed(format!("created={};expires={}", now() - 9, now() - 2)), "invalid_signature"),
        (timed(r#"nonce="1""#.into()), "invalid_signature"),
        (timed(format!("created={}", now() + 200)), "clock_skew"),
        (agent.sign(plain().without("signature-key")), "invalid_input"),
        (under(&stranger.hwk()), "unsupported_scheme"),
        (under(r#"x509;x5u="https://a.test""#), "unsupported_scheme"),
        (under("jwt"), "invalid_key"),
        (under(&stranger.naming(&stranger, &json!({}))), "unknown_key"),
        (under(&jwt("a.b.c")), "invalid_jwt"),
        (under(&jwt(&stranger.vouch(&stranger, &header, &claims))), "invalid_jwt"),
    ] {
        assert_fault(&request.send(&gateway), code);
    }
    let reply = under(&jwt(&stranger.vouch(&stranger, &unsigned_header, &claims))).send(&gateway);
    assert_fault(&reply, "unsupported_algorithm");
    assert_eq!(reply.header("accept-signature-alg"), Some("Ed25519, ES256"));
    let denied = agent.call(&gateway, "unlisted");
    assert_eq!(denied.is_refused("scope_denied").header("signature-error"), None);
    assert_eq!(denied.json()["id"], 7);
}

#[test]
fn a_body_needs_a_digest_however_it_is_framed() {
    let (origin, gateway) = stage("[limits]\ninspected_body_size = '1KiB'");
    let agent = Agent::enroll(&gateway, "bot");
    let whole = || Request::post(&gateway, "/api", &json!("text"));
    let bare = || agent.sign(whole().without("content-digest"));
    let required = r#"("@method" "@authority" "@path" "signature-key" "content-digest")"#;
    let expected = format!("error=invalid_input, required_input={required}");
    assert_eq!(bare().send(&gateway).header("signature-error"), Some(&*expected));
    for client in gateway.anonymous().both_protocols() {
        let streamed = |request: Request, pieces: &[&'static str]| {
            let (call, upload) = Call::upload("/api");
            for piece in pieces {
                upload.send(*piece);
            }
            drop(upload);
            client.send(request.dress(call))
        };
        assert_fault(&streamed(bare(), &["x"]), "invalid_input");
        streamed(bare(), &[]).is_ok();
        streamed(agent.sign(whole()), &["\"te", "xt\""]).is_ok();
        assert_eq!(origin.last().body(), b"\"text\"");
    }
    let large = Request::post(&gateway, "/api", &json!("x".repeat(2000)));
    agent.sign(large).send(&gateway).is_error(413, "body_too_large");

    let (_origin, lax) = stage("require_content_digest = false");
    let (agent, request) = (Agent::enroll(&lax, "bot"), Request::post(&lax, "/api", &json!(1)));
    agent.sign(request.clone().without("content-digest")).send(&lax).is_ok();
    let changed = Request { body: "2".into(), ..agent.sign(request) };
    assert_fault(&changed.send(&lax), "invalid_signature");
}

#[test]
fn identical_calls_pass_and_replays_are_limited() {
    let (_origin, gateway) = stage("max_identical_requests = 3");
    let agent = Agent::enroll(&gateway, "bot");
    let created = format!("created={}", now());
    let plain = |name| agent.sign(tool(&gateway, name).with_parameters(created.clone()));
    let mut connection = gateway.anonymous().connect();
    for (request, allowed) in [(plain("ping"), 3), (agent.sign(tool(&gateway, "ping")), 1)] {
        for _ in 0..allowed {
            connection.send(request.call()).is_ok();
        }
        assert_fault(&request.send(&gateway), "invalid_signature");
    }
    // It has uses left, but no honest twin comes this late.
    let late = plain("create");
    late.send(&gateway).is_ok();
    let first = now();
    wait_until("the twins' time is over", || now() > first + 6);
    assert_fault(&late.send(&gateway), "invalid_signature");
}

#[test]
fn other_routes_and_other_credentials_are_as_before() {
    let (origin, gateway) = stage("");
    let (agent, identity) = (Agent::enroll(&gateway, "bot"), gateway.issue("certified"));
    let client = gateway.client(&identity);
    agent.get(&gateway, "/closed").is_refused("certificate_required");
    // Where we verify no signature, an origin may want to.
    for (path, is_passed_on) in [("/closed", true), ("/api", false)] {
        client.send(agent.sign(Request::get(&gateway, path)).call()).is_ok();
        assert_eq!(origin.last().header("drawbridge-agent"), Some("certified"));
        assert_eq!(origin.last().header("signature").is_some(), is_passed_on);
    }
    gateway.revoke(&identity);
    let request = agent.sign(Request::get(&gateway, "/api"));
    client.send(request.call()).is_refused("certificate_revoked");

    agent.get(&gateway, "/public").is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("bot"));
    gateway.anonymous().send(get("/public").header("signature", "junk")).is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), None);
}

#[test]
fn a_body_that_is_held_back_meets_the_rules_of_its_end() {
    let (origin, gateway) = stage("");
    let agent = Agent::enroll(&gateway, "bot");
    let request = agent.sign(tool(&gateway, "ping"));
    let (call, upload) = Call::upload("/mcp");
    let mut connection = gateway.anonymous().connect();
    let answer = connection.begin(request.dress(call));
    let show = format!("show {}", agent.serial);
    wait_until("its head is admitted", || gateway.json(&show)["connections"] == 1);
    gateway.reload(&config(&origin, "").replace("'ping'", "'pong'")).succeeds();
    upload.send(request.body);
    drop(upload);
    answer().unwrap().finish().unwrap().is_refused("scope_denied");
    assert!(origin.requests().is_empty());
}

#[test]
fn a_signed_get_cannot_be_turned_into_a_websocket() {
    let (_origin, gateway) = stage("");
    let agent = Agent::enroll(&gateway, "bot");
    let mut request = Request::get(&gateway, "/api/ws")
        .header("connection", "upgrade")
        .header("upgrade", "websocket");
    assert_fault(&agent.sign(request.clone()).send(&gateway), "invalid_input");
    request.covered.push("upgrade");
    assert_eq!(gateway.anonymous().connect().open(agent.sign(request).call()).head.status, 101);
}

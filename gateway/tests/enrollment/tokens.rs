//! Minting, redeeming and revoking enrollment tokens.

use std::time::Duration;

use drawbridge_certs::Timestamp;
use serde_json::{Value, json};

use crate::enrollment::steps::{
    Token, assert_asks_to_wait, call, instant, new_key, post_json, rotation, stage, text,
    wait_expired, with_key,
};
use crate::kit::{Gateway, Identity, Reply, assert_contains, get, post};

fn mint_as(gateway: &Gateway, minter: &Identity, request: &Value) -> Reply {
    gateway.client(minter).send(post_json("/v1/enrollment-tokens", request))
}

#[test]
fn a_token_has_the_properties_that_it_was_minted_with_and_is_shown_once() {
    let (_origin, gateway) = stage("");
    let before = Timestamp::now();
    let flags = "--scope create --allowed-domain Example.COM --max-uses 20 --expires 2h";
    let token = Token::mint(&gateway, flags);
    let secret = token.secret.strip_prefix(&format!("pk_enroll_{}_", token.id)).unwrap();
    assert_eq!(hex::decode(secret).unwrap().len(), 32);

    let listed = token.listed(&gateway);
    let expected = json!({
        "label": "fleet", "sponsor": "alice", "scopes": ["create"], "allowed_domains": ["example.com"],
        "max_uses": 20, "max_mailboxes": 20, "used_count": 0, "reusable": true, "revoked": false,
    });
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(listed[name], *value, "{name}");
    }
    let minted_at = instant(&listed["expires_at"]) - Duration::from_hours(2);
    assert!((before.seconds()..=Timestamp::now().seconds()).contains(&minted_at.seconds()));
    assert!(!listed.to_string().contains(secret));
    gateway.run("token list").succeeds().prints("0/20");
    let digest = drawbridge_certs::Sha256::of(token.secret.as_bytes()).to_string();
    assert_eq!(gateway.json(&format!("show {}", token.id))["sha256"], digest);
}

#[test]
fn redeeming_gives_a_key_or_with_a_csr_a_certificate() {
    let (origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--scope read --allowed-domain example.com --max-uses 5");
    let reply = token.ask_key(&gateway, "keyed");
    assert_eq!(reply.is_ok().header("cache-control"), Some("no-store"));
    let answer = reply.json();
    let (key, prefix) = (text(&answer["agent_key"]), text(&answer["agent_key_prefix"]));
    assert!(prefix.starts_with("pk_agent_") && key.starts_with(&prefix) && prefix.len() < 20);
    assert!(instant(&answer["expires_at"]) > Timestamp::now());
    let fields = ["agent_id", "scopes", "allowed_domains", "mailboxes_used", "mailboxes_max"];
    assert_eq!(
        json!(fields.map(|name| &answer[name])),
        json!(["keyed", ["read"], ["example.com"], 0, 5])
    );
    assert_eq!(answer.get("cert_pem"), None);

    let key = new_key();
    assert_eq!(token.ask_certificate(&gateway, "bot", &key).json().get("agent_key"), None);
    let agent = token.enroll(&gateway, "bot", &key);
    assert_eq!(agent.chain.matches("BEGIN CERTIFICATE").count(), 2);
    gateway.client(&agent).get("/x").is_ok();
    let seen = origin.last();
    let named =
        ["agent", "sponsor", "scopes"].map(|name| seen.header(&format!("drawbridge-{name}")));
    assert_eq!(named, [Some("bot"), Some("alice"), Some("read")]);

    let unnamed = || text(&token.redeem(&gateway, json!({})).is_ok().json()["agent_id"]);
    assert_ne!(unnamed(), unnamed());
}

#[test]
fn a_bad_token_is_told_why_in_the_envelope() {
    let (_origin, gateway) = stage("");
    let token = Token::mint(&gateway, "");
    let wrong = |secret: String| Token { id: String::new(), secret }.ask_key(&gateway, "bot");
    let guessed = format!("pk_enroll_{}_{}", token.id, "0".repeat(64));
    for secret in [String::new(), "x".into(), guessed.clone(), token.agent_key(&gateway, "a")] {
        let error = &wrong(secret).is_error(401, "invalid_enrollment_token").json()["error"];
        assert_eq!(error["code"], "invalid_enrollment_token");
        assert!(error["message"].is_string() && error["request_id"].is_string(), "{error}");
        assert!(error["details"].is_object(), "{error}");
    }
    gateway.run(&format!("suspend {}", token.id)).succeeds();
    token.ask_key(&gateway, "bot").is_error(401, "enrollment_token_suspended");
    gateway.run(&format!("revoke --token {}", token.id)).succeeds();
    token.ask_key(&gateway, "bot").is_error(401, "enrollment_token_revoked");
    wrong(guessed).is_error(401, "invalid_enrollment_token");

    let brief = Token::mint(&gateway, "--expires 1s");
    wait_expired(&gateway, &brief.id);
    brief.ask_key(&gateway, "bot").is_error(401, "enrollment_token_expired");
}

#[test]
fn a_malformed_request_is_refused_and_costs_the_token_nothing() {
    let (_origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--single-use --scope read");
    for request in [
        json!({ "agent_handle": "a/b" }),
        json!({ "agent_handle": "" }),
        json!({ "agent_handle": 5 }),
        json!({ "csr": "not a request" }),
        json!({ "scopes": token.secret }),
    ] {
        let reply = token.redeem(&gateway, request);
        assert!(!reply.is_error(422, "validation_failed").text().contains(&token.secret));
    }
    for body in ["", "{", "{}"] {
        gateway.anonymous().send(post("/v1/enroll", body)).is_error(422, "validation_failed");
    }
    gateway
        .anonymous()
        .send(post("/v1/enroll", vec![b' '; 70_000]))
        .is_error(413, "body_too_large");
    gateway.anonymous().get("/v1/enroll").is_error(405, "method_denied");
    token.redeem(&gateway, json!({ "scopes": ["send"] })).is_refused("scope_denied");
    assert_eq!(token.redeem(&gateway, json!({ "scopes": [] })).is_ok().json()["scopes"], json!([]));
}

#[test]
fn guessing_is_slowed_down_but_a_good_token_is_not() {
    let (_origin, gateway) = stage("");
    let mut connection = gateway.anonymous().connect();
    let guess = json!({ "enrollment_token": "pk_enroll_01_x" });
    let mut replies = (0..2000).map(|_| connection.send(post_json("/v1/enroll", &guess)));
    assert_asks_to_wait(&replies.find(|reply| reply.status != 401).unwrap());
    Token::mint(&gateway, "").agent_key(&gateway, "bot");
}

#[test]
fn a_token_enrolls_no_more_agents_than_it_may_even_at_once() {
    let (_origin, gateway) = stage("");
    for (flags, limit) in [("--single-use", 1), ("--max-agents 3", 3)] {
        let token = Token::mint(&gateway, flags);
        let replies = std::thread::scope(|scope| {
            let (token, gateway) = (&token, &gateway);
            let ask = |n| scope.spawn(move || token.ask_key(gateway, &format!("bot-{limit}-{n}")));
            [0, 1, 2, 3, 4, 5, 6, 7].map(ask).map(|thread| thread.join().unwrap())
        });
        let (enrolled, refused): (Vec<_>, Vec<_>) = replies.iter().partition(|r| r.status == 200);
        assert_eq!(enrolled.len(), limit);
        for reply in refused {
            reply.is_error(409, "enrollment_token_exhausted");
        }
        token.agent_key(&gateway, &text(&enrolled[0].json()["agent_id"]));
        assert_eq!(token.listed(&gateway)["agents"], limit);
        assert_eq!(token.listed(&gateway)["reusable"], limit > 1);
    }
}

#[test]
fn revoking_a_token_reaches_what_it_minted_and_nothing_else() {
    let (_origin, gateway) = stage("");
    let (token, other) = (Token::mint(&gateway, ""), Token::mint(&gateway, ""));
    let (agent, key) = (token.enroll(&gateway, "a", &new_key()), token.agent_key(&gateway, "b"));
    let renewed = crate::enrollment::steps::renew(&gateway, "a", &agent, &new_key());
    let bystander = other.enroll(&gateway, "c", &new_key());
    let stream = gateway.client(&renewed).connect().open(get("/sse"));

    assert_eq!(gateway.json(&format!("revoke --token {}", token.id))["changed"], 4);
    stream.is_cut();
    gateway.client(&renewed).get("/x").is_refused("certificate_revoked");
    gateway.anonymous().send(with_key(get("/keys"), &key)).is_refused("certificate_revoked");
    assert_eq!(token.listed(&gateway)["revoked"], true);
    gateway.client(&bystander).get("/x").is_ok();
    other.agent_key(&gateway, "d");
}

#[test]
fn kept_agents_stay_under_the_quota_and_can_be_revoked_later() {
    let (_origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--scope create --max-uses 1");
    let agent = token.enroll(&gateway, "a", &new_key());
    assert_eq!(gateway.json(&format!("revoke --token {} --keep-agents", token.id))["changed"], 1);
    token.ask_key(&gateway, "b").is_error(401, "enrollment_token_revoked");

    let client =
        gateway.client(&crate::enrollment::steps::renew(&gateway, "a", &agent, &new_key()));
    client.send(call("create")).is_ok();
    client.send(call("create")).is_refused("enrollment_token_exhausted");
    gateway.run(&format!("revoke --token {}", token.id)).succeeds();
    client.get("/x").is_refused("certificate_revoked");
}

#[test]
fn agents_outlive_their_tokens_expiry_but_not_its_revocation() {
    let (_origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--expires 6s");
    let client = gateway.client(&token.enroll(&gateway, "bot", &new_key()));
    wait_expired(&gateway, &token.id);
    client.get("/x").is_ok();
    gateway.run(&format!("revoke --token {}", token.id)).succeeds();
    client.get("/x").is_refused("certificate_revoked");
}

#[test]
fn an_admin_mints_over_https_within_its_own_scopes() {
    let (_origin, gateway) = stage("");
    let admin = gateway.issue_with("ops --sponsor bob --scope drawbridge:admin --scope read");
    let request =
        json!({ "label": "x", "scopes": ["read"], "max_mailboxes": 20, "reusable": false });
    let reply = mint_as(&gateway, &admin, &request);
    assert_eq!(reply.status, 201, "{reply:?}");
    let minted = reply.json();
    let fields = ["sponsor", "max_uses", "max_agents"];
    assert_eq!(json!(fields.map(|name| &minted[name])), json!(["bob", 20, 1]));
    let agent = Token::of(&minted).enroll(&gateway, "bot", &new_key());

    let wider = mint_as(&gateway, &admin, &json!({ "label": "x", "scopes": ["send"] }));
    assert_contains(&wider.is_refused("scope_denied").text(), "send");
    mint_as(&gateway, &admin, &json!({ "label": "x", "for_agent": "ops" }))
        .is_refused("scope_denied");
    for request in [
        json!({ "label": "x", "max_mailbox": 1 }),
        json!({ "label": "x", "ttl": "25h" }),
        json!({ "label": "x", "expires_at": "2020-01-01T00:00:00Z" }),
        json!({ "label": "x", "allowed_domains": ["*.example.com"] }),
    ] {
        mint_as(&gateway, &admin, &request).is_error(422, "validation_failed");
    }

    gateway.revoke(&admin);
    mint_as(&gateway, &admin, &request).is_refused("certificate_revoked");
    gateway.client(&agent).get("/x").is_refused("certificate_revoked");
}

#[test]
fn no_one_else_mints_over_https() {
    let (_origin, gateway) = stage("");
    let (token, request) =
        (Token::mint(&gateway, "--scope drawbridge:admin"), json!({ "label": "x" }));
    mint_as(&gateway, &gateway.issue("plain"), &request).is_refused("scope_denied");
    mint_as(&gateway, &token.enroll(&gateway, "a", &new_key()), &request)
        .is_refused("scope_denied");
    let by_key =
        with_key(post_json("/v1/enrollment-tokens", request), &token.agent_key(&gateway, "b"));
    gateway.anonymous().send(by_key).is_refused("certificate_required");
}

#[test]
fn minting_does_not_outlast_the_minters_authorisation() {
    let (_origin, gateway) = stage("renewal.max_authorisation_age = '1h'");
    let admin = gateway.issue_with("ops --sponsor bob --scope drawbridge:admin");
    let end = Timestamp::now() + Duration::from_hours(1);
    let minted = mint_as(&gateway, &admin, &json!({ "label": "x" })).json();
    assert!(instant(&minted["expires_at"]) <= end);
    let token = Token::of(&minted);
    assert!(instant(&token.ask_key(&gateway, "a").json()["expires_at"]) <= end);
    let agent = token.enroll(&gateway, "b", &new_key());
    assert!(agent.leaf().not_after() <= end);
    gateway.client(&agent).send(rotation("b", &new_key())).is_refused("authorisation_expired");
}

#[test]
fn an_error_names_the_request_as_the_header_and_the_access_log_do() {
    let (_origin, gateway) = stage("");
    let request =
        || crate::enrollment::steps::post_json("/v1/enroll", json!({ "enrollment_token": "none" }));
    for call in [request(), request().header("x-request-id", "chosen-1")] {
        let reply = gateway.anonymous().send(call);
        let id =
            reply.is_error(401, "invalid_enrollment_token").json()["error"]["request_id"].take();
        assert_eq!(id.as_str(), reply.header("x-request-id"));
        crate::kit::wait_until("the request is logged", || {
            gateway.access_log().iter().any(|line| line["request_id"] == id)
        });
    }
}

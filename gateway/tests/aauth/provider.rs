//! Metadata, tokens, refresh, and the provider's signing key.

use drawbridge_certs::jose::Jws;
use serde_json::{Value, json};

use crate::aauth::signer::{Key, Request, now};
use crate::aauth::steps::{
    Agent, KEYS, METADATA, assert_fault, id_of, mint, opened, published, refresh, stage, text,
};
use crate::kit::{Gateway, wait_until};

fn key_ids(gateway: &Gateway) -> Vec<String> {
    published(gateway, KEYS).iter().map(|key| text(&key["kid"])).collect()
}

#[test]
fn a_token_says_what_the_draft_asks_and_verifies_under_the_published_key() {
    let ((_origin, gateway), key) = (stage(""), Key::new());
    let metadata = gateway.anonymous().get(METADATA).is_ok().json();
    assert_eq!(metadata["issuer"], "https://gateway.test");
    for (name, path) in
        [("jwks_uri", KEYS), ("enrol_endpoint", "/enrol"), ("refresh_endpoint", "/refresh")]
    {
        assert_eq!(metadata[name], format!("https://gateway.test{path}"));
    }
    let body = json!({ "agent_id": id_of("bot"), "jwk": key.jwk(), "ps": "https://ps.example" });
    let bearer = format!("Bearer {}", mint(&gateway, ""));
    let request = Request::post(&gateway, "/enrol", &body).header("authorization", &bearer);
    let answer = request.signed(&key, &key.hwk()).send(&gateway).is_ok().json();
    assert_eq!((&answer["expires_in"], text(&answer["key_id"])), (&json!(3600), key.thumbprint()));
    assert_eq!(answer["jwks_uri"], "https://gateway.test/agents/bot/jwks.json");

    let token = text(&answer["agent_token"]);
    let [provider] = published(&gateway, KEYS).try_into().unwrap();
    let header = json!({ "alg": "Ed25519", "typ": "aa-agent+jwt", "kid": provider["kid"] });
    assert_eq!((opened(&token).0, &provider["alg"]), (header, &json!("Ed25519")));
    let jwk = serde_json::from_value(provider).unwrap();
    let claims: Value = Jws::parse(&token).unwrap().verify(&jwk).unwrap();
    assert_eq!((&claims["iss"], text(&claims["sub"])), (&metadata["issuer"], id_of("bot")));
    assert_eq!((&claims["cnf"]["jwk"], &claims["ps"]), (&key.jwk(), &body["ps"]));
    assert_eq!(claims["exp"], claims["iat"].as_u64().unwrap() + 3600);

    for path in ["/agents/bot/jwks.json", "/agents/aauth%3Abot%40gateway.test/jwks.json"] {
        let [own] = published(&gateway, path).try_into().unwrap();
        assert_eq!((&own["x"], text(&own["kid"])), (&key.jwk()["x"], key.thumbprint()));
    }
    gateway.anonymous().get("/agents/other/jwks.json").is_error(404, "not_found");
}

#[test]
fn refresh_finds_the_agent_by_the_key_alone() {
    let (_origin, gateway) = stage("");
    let (agent, _other) = (Agent::enroll(&gateway, "bot"), Agent::enroll(&gateway, "other"));
    let claiming = Request::post(&gateway, "/refresh", &json!({ "agent_id": id_of("other") }));
    let reply = claiming.clone().signed(&agent.key, &agent.key.hwk()).send(&gateway);
    let (_, claims) = opened(&text(&reply.is_ok().json()["agent_token"]));
    assert_eq!((text(&claims["sub"]), &claims["cnf"]["jwk"]), (id_of("bot"), &agent.key.jwk()));
    assert_eq!(gateway.logged("/refresh")["agent"], "bot");

    let stranger = Key::new();
    claiming.signed(&stranger, &stranger.hwk()).send(&gateway).is_error(400, "invalid_grant");
    let forged = refresh(&gateway).signed(&stranger, &agent.key.hwk());
    assert_fault(&forged.send(&gateway), "invalid_signature");
    // Or a stolen short-lived key could prolong itself.
    let by_token = agent.sign(refresh(&gateway)).send(&gateway);
    assert_fault(&by_token, "unsupported_scheme");
    assert_eq!(by_token.header("accept-signature-scheme"), Some("hwk, jkt-jwt"));
}

#[test]
fn two_key_refresh_confirms_the_named_key() {
    let (_origin, gateway) = stage("");
    let (agent, next, stranger) = (Agent::enroll(&gateway, "bot"), Key::new(), Key::new());
    let ask = |signer: &Key, member: &str| refresh(&gateway).signed(signer, member).send(&gateway);
    let naming = agent.key.naming(&next, &json!({}));
    assert_fault(&ask(&stranger, &naming), "invalid_signature");
    let reply = ask(&next, &naming);
    assert_fault(&ask(&next, &naming), "invalid_jwt");
    assert_fault(
        &ask(&next, &agent.key.naming(&next, &json!({ "exp": now() - 1 }))),
        "expired_jwt",
    );
    let borrowed = json!({ "iss": format!("urn:jkt:sha-256:{}", agent.key.thumbprint()) });
    assert_fault(&ask(&next, &stranger.naming(&next, &borrowed)), "invalid_jwt");
    ask(&next, &stranger.naming(&next, &json!({}))).is_error(400, "invalid_grant");

    let refreshed = Agent::of(&reply, next);
    refreshed.get(&gateway, "/api").is_ok();
    refreshed.refresh(&gateway).is_error(400, "invalid_grant");
    let durable = Agent { key: agent.key, ..refreshed };
    assert_fault(&durable.get(&gateway, "/api"), "invalid_signature");
}

#[test]
fn a_refresh_cannot_be_replayed_at_will() {
    let (_origin, gateway) = stage("");
    let Agent { key, .. } = Agent::enroll(&gateway, "bot");
    let plain = refresh(&gateway).with_parameters(format!("created={}", now()));
    for (request, allowed) in [(refresh(&gateway), 1), (plain, 4)] {
        let request = request.signed(&key, &key.hwk());
        for _ in 0..allowed {
            request.send(&gateway).is_ok();
        }
        assert_fault(&request.send(&gateway), "invalid_signature");
    }
}

#[test]
fn a_rotated_key_overlaps_unless_told_not_to_and_outlasts_a_restart() {
    let (_origin, mut gateway) = stage("");
    let old = Agent::enroll(&gateway, "old");
    let first = key_ids(&gateway).remove(0);
    let second = text(&gateway.json("aauth rotate-key")["key_id"]);
    let new = Agent::enroll(&gateway, "new");
    assert_eq!(opened(&new.token).0["kid"], second);
    gateway.restart();
    assert_eq!(key_ids(&gateway), [second, first]);
    for agent in [&old, &new] {
        agent.get(&gateway, "/api").is_ok();
    }
    gateway.run("aauth rotate-key --no-overlap --reason leak").succeeds().prints("No earlier key");
    assert_eq!(key_ids(&gateway).len(), 1);
    for agent in [old, new] {
        assert_fault(&agent.get(&gateway, "/api"), "unknown_key");
        Agent::of(&agent.refresh(&gateway), agent.key).get(&gateway, "/api").is_ok();
    }
    let audit = gateway.run("audit").succeeds().prints("aauth-key").prints("leak").stdout.clone();
    assert!(!audit.contains("PRIVATE"), "{audit}");
}

#[test]
fn a_token_and_a_retired_key_end_with_the_token_lifetime() {
    let (_origin, gateway) = stage("token_lifetime = '2s'");
    let agent = Agent::enroll(&gateway, "bot");
    wait_until("the token expires", || agent.get(&gateway, "/api").status != 200);
    assert_fault(&agent.get(&gateway, "/api"), "expired_jwt");
    let next = text(&gateway.json("aauth rotate-key")["key_id"]);
    wait_until("the old key is withdrawn", || key_ids(&gateway) == [next.clone()]);
}

#[test]
fn a_used_naming_token_stays_used_after_a_restart_and_the_log_names_who_tried() {
    let (_origin, mut gateway) = stage("");
    let (agent, next) = (Agent::enroll(&gateway, "bot"), Key::new());
    let naming = agent.key.naming(&next, &json!({}));
    refresh(&gateway).signed(&next, &naming).send(&gateway).is_ok();
    gateway.restart();
    assert_fault(&refresh(&gateway).signed(&next, &naming).send(&gateway), "invalid_jwt");
    wait_until("the refusal is logged", || {
        let is_it = |line: &Value| line["reason"] == "invalid_jwt" && line["agent"] == "bot";
        gateway.access_log().iter().any(is_it)
    });
}

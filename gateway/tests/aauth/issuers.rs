//! Self-issued tokens, from issuers that the operator lists.

use serde_json::json;

use crate::aauth::signer::{Request, jwks_uri, now};
use crate::aauth::steps::{Agent, Host, KEYS, METADATA, assert_fault, config, stage};
use crate::kit::{Gateway, Home, Origin, OutsideCa, assert_contains, column};
use crate::oidc::issuer::Answer;

fn serial_of(gateway: &Gateway, name: &str) -> String {
    column(&gateway.json(&format!("list --agent aauth:{name}@127.0.0.1")), "serial")[0].to_owned()
}

#[test]
fn a_listed_issuers_agents_get_its_sponsor_and_scopes() {
    let (ca, home, origin) = (OutsideCa::new("private"), Home::new(), Origin::start());
    let host = Host::start(Some(&ca.server()));
    home.write("issuer.pem", &ca.pem);
    let listing = host.listing() + "scopes = ['create']\nca_file = 'issuer.pem'";
    let gateway = Gateway::start_in(home, &config(&origin, &listing));
    host.agent("svc").call(&gateway, "create").is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("aauth:svc@127.0.0.1"));
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("partner"));
    let events = gateway.json("status")["audit"].clone();
    host.agent("svc").get(&gateway, "/api").is_ok();
    assert_eq!(gateway.json("status")["audit"], events);

    let url = &host.server.url;
    let direct = |path: &str| format!(r#"jwks;url="{url}{path}";kid="one""#);
    let send =
        |member: &str| Request::get(&gateway, "/api").signed(&host.key, member).send(&gateway);
    for member in [jwks_uri(url, "one"), direct(KEYS)] {
        send(&member).is_ok();
        assert_eq!(origin.last().header("drawbridge-agent"), Some(&**url));
    }
    assert_fault(&send(&direct("/uploads/keys.json")), "unknown_key");
    assert!(host.server.requests("/uploads/keys.json").is_empty());
    for kid in ["two", "three", "new"] {
        assert_fault(&send(&jwks_uri(url, kid)), "unknown_key");
    }
    assert_eq!(host.server.requests(KEYS).len(), 1);
}

#[test]
fn an_unlisted_issuer_is_refused_and_never_contacted() {
    let (listed, unlisted) = (Host::start(None), Host::start(None));
    let (_origin, gateway) = stage(&listed.listing());
    assert_fault(&unlisted.agent("svc").get(&gateway, "/api"), "invalid_jwt");
    let url = &unlisted.server.url;
    for member in [jwks_uri(url, "one"), format!(r#"jwks;url="{url}{KEYS}";kid="one""#)] {
        let request = Request::get(&gateway, "/api").signed(&unlisted.key, &member);
        assert_fault(&request.send(&gateway), "invalid_key");
    }
    let posing = unlisted.agent_with("svc", &json!({}), &json!({ "iss": listed.server.url }));
    assert_fault(&posing.get(&gateway, "/api"), "invalid_jwt");
    assert!(
        unlisted.server.requests(METADATA).is_empty() && unlisted.server.requests(KEYS).is_empty()
    );
}

#[test]
fn a_listed_issuers_token_must_still_be_sound() {
    let host = Host::start(None);
    let (origin, gateway) = stage(&host.listing());
    let enrolled = Agent::enroll(&gateway, "bot");
    let get = |header, claims| host.agent_with("svc", &header, &claims).get(&gateway, "/api");
    assert_fault(&get(json!({ "typ": "aa-auth+jwt" }), json!({})), "invalid_jwt");
    assert_fault(&get(json!({ "alg": "ES256" }), json!({})), "invalid_jwt");
    assert_fault(&get(json!({}), json!({ "exp": now() })), "expired_jwt");
    for claims in [
        json!({ "sub": "aauth:bot@gateway.test" }),
        json!({ "sub": "svc" }),
        json!({ "dwk": "../other.json" }),
        json!({ "jti": null }),
        json!({ "exp": null }),
        json!({ "exp": now() + 100_000 }),
        json!({ "iat": now() + 200 }),
        json!({ "aud": "https://elsewhere.test" }),
        json!({ "ps": "ps.example" }),
    ] {
        assert_fault(&get(json!({}), claims), "invalid_jwt");
    }
    get(json!({}), json!({ "drawbridge_serial": enrolled.serial })).is_ok();
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("partner"));
}

#[test]
fn keys_come_only_from_where_the_listing_says() {
    let elsewhere = Host::start(None);
    let foreign = format!("{}{KEYS}", elsewhere.server.url);
    let hosts = [(); 7].map(|()| Host::start(None));
    let [nameless, misnamed, pointing, redirecting, huge, slow, allowed] = &hosts;
    nameless.describe(&json!({ "issuer": null }));
    misnamed.describe(&json!({ "issuer": elsewhere.server.url }));
    pointing.describe(&json!({ "jwks_uri": foreign }));
    allowed.describe(&json!({ "jwks_uri": foreign }));
    redirecting.server.answer(KEYS, Answer::Redirect(foreign));
    huge.server.answer(KEYS, Answer::Json(json!({ "keys": [], "pad": "x".repeat(1 << 20) })));
    let _stalled = slow.server.stall();
    let listings: String = hosts.iter().map(Host::listing).collect();
    let (_origin, gateway) = stage(&format!("{listings}jwks_origin = '{}'", elsewhere.server.url));
    for (host, code, cause) in [
        (nameless, "issuer_missing", "names no issuer"),
        (misnamed, "issuer_mismatch", "another issuer"),
        (pointing, "unknown_key", "jwks_origin"),
        (redirecting, "unknown_key", "307"),
        (huge, "unknown_key", "1 MiB"),
        (slow, "unknown_key", "did not answer"),
    ] {
        let reply = host.agent("svc").get(&gateway, "/api");
        assert_fault(&reply, code);
        assert_contains(&reply.text(), cause);
    }
    assert!(elsewhere.server.requests(KEYS).is_empty());
    let agent = elsewhere.agent_with("svc", &json!({}), &json!({ "iss": allowed.server.url }));
    agent.get(&gateway, "/api").is_ok();
}

#[test]
fn they_are_bounded_and_revocable_whatever_key_they_move_to() {
    let host = Host::start(None);
    let (_origin, mut gateway) = stage(&(host.listing() + "max_agents = 2"));
    let stream = gateway
        .anonymous()
        .connect()
        .open(host.agent("a").sign(Request::get(&gateway, "/api/sse")).call());
    host.agent("b").get(&gateway, "/api").is_ok();
    host.agent("c").get(&gateway, "/api").is_error(429, "rate_limited");
    gateway.run(&format!("revoke {}", serial_of(&gateway, "a"))).succeeds();
    stream.is_cut();
    gateway.restart();
    assert_fault(&host.agent("a").get(&gateway, "/api"), "revoked_jwt");
    host.agent("c").get(&gateway, "/api").is_ok();
    gateway.run("revoke --sponsor partner").succeeds();
    assert_fault(&host.agent("b").get(&gateway, "/api"), "revoked_jwt");
    host.agent("d").get(&gateway, "/api").is_refused("banned");
}

#[test]
fn a_changed_listing_reaches_known_agents_and_keeps_an_operators_narrowing() {
    let host = Host::start(None);
    let (origin, mut gateway) = stage(&(host.listing() + "scopes = ['a', 'b', 'c']"));
    host.agent("svc").get(&gateway, "/api").is_ok();
    gateway
        .run(&format!("set-scopes {} --scope a --scope b", serial_of(&gateway, "svc")))
        .succeeds();
    let listing = host.listing().replace("partner", "heir") + "scopes = ['b', 'c', 'd']";
    gateway.reload(&config(&origin, &listing)).fails("[aauth] needs a restart");
    gateway.restart();
    host.agent("svc").get(&gateway, "/api").is_ok();
    assert_eq!(origin.last().header("drawbridge-scopes"), Some("b d"));
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("heir"));
    gateway.configure(&config(&origin, ""));
    gateway.restart();
    assert_fault(&host.agent("svc").get(&gateway, "/api"), "invalid_jwt");
}

#[test]
fn a_sub_agent_falls_with_its_parent_even_if_that_never_calls() {
    let host = Host::start(None);
    let (_origin, gateway) = stage(&host.listing());
    let child =
        |name, parent: &str| host.agent_with(name, &json!({}), &json!({ "parent_agent": parent }));
    let parent = "aauth:bot@127.0.0.1";
    assert_fault(&child("bot+a", "aauth:bot@other.test").get(&gateway, "/api"), "invalid_jwt");
    child("bot+a", parent).get(&gateway, "/api").is_ok();
    gateway.run(&format!("revoke --agent {parent}")).succeeds();
    assert_fault(&child("bot+a", parent).get(&gateway, "/api"), "revoked_jwt");
    child("bot+b", parent).get(&gateway, "/api").is_refused("certificate_revoked");
    host.agent("other").get(&gateway, "/api").is_ok();
}

//! A person's login against a provider that answers wrongly. The interop tests have a real one.

use std::collections::HashMap;

use drawbridge_certs::Sha256;
use drawbridge_certs::jose::base64url;
use serde_json::{Value, json};

use crate::kit::{Gateway, Home, Reply, assert_contains, get, post};
use crate::oidc::issuer::{Answer, Issuer, Key, changed};
use crate::oidc::steps::{key_and_csr, unused_route};

/// A browser that has been sent to the provider.
struct Away<'a> {
    stage: &'a Stage,
    cookie: String,
    query: HashMap<String, String>,
}

struct Stage {
    provider: Issuer,
    gateway: Gateway,
    /// What the agent was told.
    started: Value,
}

fn cookie_of(reply: &Reply) -> String {
    assert_eq!(reply.status, 303, "{reply:?}");
    reply.header("set-cookie").unwrap().split(';').next().unwrap().to_owned()
}

impl Stage {
    /// With these additions to the provider's discovery document.
    fn new(metadata: &Value) -> Self {
        let (provider, home) = (Issuer::with(Key::p256(), None), Home::new());
        let url = &provider.url;
        let endpoints = json!({
            "authorization_endpoint": format!("{url}/authorize"),
            "token_endpoint": format!("{url}/token"),
            "userinfo_endpoint": format!("{url}/userinfo"),
        });
        provider.describe(&changed(endpoints, metadata));
        home.write("secret", "\u{feff}a:b c\r\n");
        let gateway = Gateway::start_in(
            home,
            &format!(
                "{}[oidc.login]\nissuer = '{url}'\nclient_id = 'gateway'\nclient_secret_file = 'secret'\n\
             [[oidc.sponsor]]\ndomain = 'example.com'",
                unused_route()
            ),
        );
        let started = Self::ask(&gateway, "bot").is_ok().json();
        Self { provider, gateway, started }
    }

    fn ask(gateway: &Gateway, agent: &str) -> Reply {
        let body = json!({ "agent": agent, "csr": key_and_csr().1 });
        gateway.anonymous().send(post("/v1/oidc/login", body.to_string()))
    }

    fn open_link(&self) -> Away<'_> {
        let link: http::Uri = self.started["verification_uri"].as_str().unwrap().parse().unwrap();
        let reply = self.gateway.anonymous().get(link.path_and_query().unwrap().as_str());
        let cookie = cookie_of(&reply);
        let (_, query) = reply.header("location").unwrap().split_once('?').unwrap();
        Away { stage: self, cookie, query: serde_urlencoded::from_str(query).unwrap() }
    }

    fn poll(&self, device_code: &str) -> Reply {
        let body = json!({ "device_code": device_code });
        self.gateway.anonymous().send(post("/v1/oidc/login/poll", body.to_string()))
    }
}

impl Away<'_> {
    /// Comes back with `more` in the query, to an ID token with these changes.
    fn come_back(&self, more: &str, changes: &Value) -> Reply {
        let Stage { provider, gateway, .. } = self.stage;
        let usual = json!({
            "sub": "1", "aud": "gateway", "nonce": self.query["nonce"],
            "email": "alice@example.com", "email_verified": true,
        });
        let token = provider.plain_token(&changed(usual, changes));
        provider
            .answer("/token", Answer::Json(json!({ "id_token": token, "access_token": "access" })));
        let callback =
            format!("/v1/oidc/callback?code=granted&state={}{more}", self.query["state"]);
        gateway.anonymous().send(get(&callback).header("cookie", &self.cookie))
    }
}

#[test]
fn the_code_is_redeemed_with_the_verifier_and_the_secret() {
    let stage = Stage::new(&json!({}));
    let away = stage.open_link();
    cookie_of(&away.come_back("", &json!({})));
    let (head, body) = stage.provider.requests("/token").pop().unwrap();
    let form: HashMap<String, String> = serde_urlencoded::from_str(&body).unwrap();
    assert_eq!(
        base64url(&Sha256::of(form["code_verifier"].as_bytes()).0),
        away.query["code_challenge"]
    );
    assert_eq!(form["redirect_uri"], away.query["redirect_uri"]);
    // gateway:a%3Ab%20c
    assert_eq!(head.headers["authorization"], "Basic Z2F0ZXdheTphJTNBYiUyMGM=");
    away.come_back("", &json!({})).is_error(404, "login_expired");
}

#[test]
fn an_id_token_for_someone_else_signs_nobody_in() {
    let stage = Stage::new(&json!({}));
    let cases = [
        (json!({ "nonce": "another" }), "id_token_invalid"),
        (json!({ "nonce": null }), "id_token_invalid"),
        (json!({ "aud": "another" }), "id_token_wrong_audience"),
        (json!({ "aud": ["gateway", "another"] }), "id_token_wrong_audience"),
        (json!({ "azp": "another" }), "id_token_wrong_audience"),
        (json!({ "iss": "another" }), "id_token_unknown_issuer"),
        (json!({ "exp": 1 }), "id_token_expired"),
        (json!({ "email": "alice@example.com.invalid" }), "not_a_sponsor"),
        (json!({ "email": "alice@example.com@other.invalid" }), "not_a_sponsor"),
        (json!({ "email": "alice@\u{ff45}xample.com" }), "not_a_sponsor"),
        (json!({ "email_verified": false }), "not_a_sponsor"),
    ];
    for (changes, code) in cases {
        stage.open_link().come_back("", &changes).is_refused(code);
    }
}

#[test]
fn userinfo_must_be_about_the_same_person_and_address() {
    let stage = Stage::new(&json!({}));
    let with_userinfo = |userinfo| {
        stage.provider.answer("/userinfo", Answer::Json(userinfo));
        stage.open_link().come_back("", &json!({ "email_verified": null }))
    };
    with_userinfo(json!({ "sub": "2", "email": "bob@example.com", "email_verified": true }))
        .is_error(503, "provider_unavailable");
    with_userinfo(json!({ "sub": "1", "email": "alice@other.invalid", "email_verified": true }))
        .is_refused("not_a_sponsor");
    cookie_of(&with_userinfo(
        json!({ "sub": "1", "email": "alice@example.com", "email_verified": true }),
    ));
}

#[test]
fn the_answer_must_be_this_browsers_and_this_providers() {
    let stage = Stage::new(&json!({ "authorization_response_iss_parameter_supported": true }));
    let ours = format!("&iss={}", stage.provider.url);
    let crossed = Away { cookie: stage.open_link().cookie, ..stage.open_link() };
    crossed.come_back(&ours, &json!({})).is_refused("login_denied");
    for more in ["", "&iss=another"] {
        stage.open_link().come_back(more, &json!({})).is_refused("login_denied");
    }
    assert!(stage.provider.requests("/token").is_empty());
    cookie_of(&stage.open_link().come_back(&ours, &json!({})));
}

#[test]
fn a_decision_needs_the_form_and_only_the_agent_hears_it() {
    let stage = Stage::new(&json!({}));
    let cookie =
        cookie_of(&stage.open_link().come_back("", &json!({ "email": "<b>@example.com" })));
    let browser =
        |call: crate::kit::Call| stage.gateway.anonymous().send(call.header("cookie", &cookie));
    let page = browser(get("/v1/oidc/consent")).is_ok().text();
    assert_contains(&page, "&lt;b&gt;@example.com");
    let secret =
        page.split("name=\"form_secret\" value=\"").nth(1).unwrap().split('"').next().unwrap();
    let code = stage.started["user_code"].as_str().unwrap();
    let decide =
        |secret: &str| post("/v1/oidc/consent", format!("form_secret={secret}&code={code}"));
    let device_code = stage.started["device_code"].as_str().unwrap();

    browser(decide("guessed")).is_refused("login_denied");
    browser(decide(secret).header("origin", "https://other.invalid")).is_refused("origin_denied");
    assert_eq!(stage.poll(device_code).json()["status"], "pending");
    browser(decide(secret)).is_ok();
    browser(decide(secret)).is_error(404, "login_expired");

    let (link, _) = device_code.split_once('.').unwrap();
    stage.poll(&format!("{link}.guessed")).is_error(404, "login_expired");
    assert_eq!(stage.poll(device_code).json()["agent_id"], "bot");
    Stage::ask(&stage.gateway, "CI.acme.app").is_error(422, "validation_failed");
}

//! A person's login at the identity provider, to sponsor an agent or to use the console.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::enrollment::steps::{csr, identity, new_key, post_json, text};
use crate::kit::{Call, Gateway, Reply, assert_contains, get, route};
use crate::oidc::issuer::{Answer, Issuer, Key};
use crate::restart::browser::{Browser, at_once, field, store, target};
use crate::restart::site::{Site, Start, on_every_site};

const CONSENT: &str = "/v1/oidc/consent";

/// A browser in a login: its cookie, and the query with which it was last sent on.
struct Tab {
    cookie: String,
    query: HashMap<String, String>,
}

pub(crate) fn provider_and_config() -> (Issuer, String) {
    let provider = Issuer::with(Key::p256(), None);
    let url = &provider.url;
    provider.describe(&json!({
        "authorization_endpoint": format!("{url}/authorize"),
        "token_endpoint": format!("{url}/token"),
    }));
    let config = format!(
        "{}[oidc.login]\nissuer = '{url}'\nclient_id = 'gateway'\n[[oidc.sponsor]]\ngroup = 'ops'",
        route("/", "unix:unused.sock")
    );
    (provider, config)
}

fn stage(start: Start) -> (Issuer, Site) {
    let (provider, config) = provider_and_config();
    (provider, start(&config))
}

fn ask(gateway: &Gateway, csr: &str) -> Value {
    let body = json!({ "agent": "bot", "csr": csr });
    gateway.anonymous().send(post_json("/v1/oidc/login", body)).is_ok().json()
}

fn poll(gateway: &Gateway, started: &Value) -> Reply {
    let body = json!({ "device_code": started["device_code"] });
    gateway.anonymous().send(post_json("/v1/oidc/login/poll", body))
}

impl Tab {
    #[track_caller]
    fn after(reply: &Reply) -> Self {
        assert_eq!(reply.status, 303, "{reply:?}");
        let (cookie, _) = reply.header("set-cookie").unwrap().split_once(';').unwrap();
        let (_, query) = reply.header("location").unwrap().split_once('?').unwrap_or_default();
        Self { cookie: cookie.to_owned(), query: serde_urlencoded::from_str(query).unwrap() }
    }

    fn open(gateway: &Gateway, started: &Value) -> Self {
        Self::after(&gateway.anonymous().get(&target(&text(&started["verification_uri"]))))
    }

    fn send(&self, gateway: &Gateway, call: Call) -> Reply {
        gateway.anonymous().send(call.header("cookie", &self.cookie))
    }

    /// As someone with more groups than a cookie holds.
    fn come_back(&self, gateway: &Gateway, provider: &Issuer) -> Reply {
        let groups: Vec<_> =
            (0..300).map(|n| format!("{n:036}")).chain(["ops".to_owned()]).collect();
        let token = provider.plain_token(&json!({
            "sub": "1", "aud": "gateway", "nonce": self.query["nonce"], "groups": groups,
            "email": "alice@example.com", "email_verified": true,
        }));
        provider.answer("/token", Answer::Json(json!({ "id_token": token })));
        self.send(gateway, get(&format!("/v1/oidc/callback?code=c&state={}", self.query["state"])))
    }

    fn form(&self, gateway: &Gateway) -> String {
        field(self.send(gateway, get(CONSENT)).is_ok(), "form_secret")
    }

    fn submit(&self, gateway: &Gateway, form: &str, fields: &str) -> Reply {
        self.send(gateway, crate::kit::post(CONSENT, format!("form_secret={form}&{fields}")))
    }
}

/// An agent's request, and a sponsor who has its consent page open.
fn deciding(gateway: &Gateway, provider: &Issuer) -> (Value, Tab, String) {
    let started = ask(gateway, &csr(&new_key()));
    let tab = Tab::after(&Tab::open(gateway, &started).come_back(gateway, provider));
    let form = tab.form(gateway);
    (started, tab, form)
}

fn right_code(started: &Value) -> String {
    format!("code={}", text(&started["user_code"]))
}

fn each_step_of_sponsoring_may_reach_another_process(start: Start) {
    let ((provider, mut site), key) = (stage(start), new_key());
    let started = ask(&site, &csr(&key));
    site.hop();
    let away = Tab::open(&site, &started);
    site.hop();
    let tab = Tab::after(&away.come_back(&site, &provider));
    site.hop();
    away.come_back(&site, &provider).is_error(404, "login_expired");
    assert_eq!(provider.requests("/token").len(), 1);
    assert_eq!(poll(&site, &started).json()["status"], "pending");
    let form = tab.form(&site);
    site.hop();
    let statuses = at_once(4, || tab.submit(&site, &form, &right_code(&started)).status);
    assert_eq!(statuses.iter().filter(|status| **status == 200).count(), 1, "{statuses:?}");
    site.hop();
    tab.submit(&site, &form, "deny=1").is_error(404, "login_expired");
    assert_eq!(site.state(&identity(&poll(&site, &started), &key).serial), "active");
    assert_eq!(site.json("list --agent bot").as_array().unwrap().len(), 1);

    let (stored, device_code) = (store(&site), text(&started["device_code"]));
    let others = [tab.cookie.split_once('=').unwrap().1, &form, &text(&started["user_code"])]
        .map(str::to_owned);
    for secret in device_code.split('.').chain(others.iter().map(String::as_str)) {
        assert!(!stored.contains(secret), "{secret}");
    }
}

fn wrong_codes_are_counted_together(start: Start) {
    let (provider, mut site) = stage(start);
    let (started, tab, form) = deciding(&site, &provider);
    for page in at_once(4, || tab.submit(&site, &form, "code=wrong")) {
        assert_contains(&page.text(), "not the code");
    }
    site.hop();
    tab.submit(&site, &form, "code=wrong").is_refused("login_denied");
    site.hop();
    assert_ne!(tab.submit(&site, &form, &right_code(&started)).status, 200);
    assert_contains(&poll(&site, &started).is_refused("login_denied").text(), "too many times");
}

fn the_agent_hears_of_a_denial_and_of_a_refused_name(start: Start) {
    let (provider, mut site) = stage(start);
    let [(denied, denying, form), (refused, refusing, other_form)] =
        [(); 2].map(|()| deciding(&site, &provider));
    site.issue("bot");
    denying.submit(&site, &form, "deny=1").is_ok();
    refusing.submit(&site, &other_form, &right_code(&refused)).is_error(409, "agent_name_taken");
    site.hop();
    for (started, cause) in [(denied, "denied the request"), (refused, "someone else")] {
        assert_contains(&poll(&site, &started).is_refused("login_denied").text(), cause);
    }
}

fn a_person_signs_in_to_the_console_once_and_stays_until_offboarded(start: Start) {
    let (provider, mut site) = stage(start);
    let away = Tab::after(&site.anonymous().get("/v1/oidc/console"));
    site.hop();
    let replies = at_once(4, || away.come_back(&site, &provider));
    let links: Vec<_> = replies.iter().filter_map(|reply| reply.header("location")).collect();
    assert_eq!(links.len(), 1, "{replies:?}");
    site.hop();
    let mut browser = Browser::open(&site, links[0]).unwrap();
    site.hop();
    assert_contains(&browser.get(&site, "agents").is_ok().text(), "alice@example.com");
    assert_eq!(browser.get(&site, "audit").status, 403);
    site.run("revoke --sponsor alice@example.com").succeeds();
    assert_eq!(browser.get(&site, "agents").status, 403);
    site.run("unban --sponsor alice@example.com").succeeds();
    site.hop();
    assert_eq!(browser.get(&site, "agents").status, 403);
}

on_every_site!(
    each_step_of_sponsoring_may_reach_another_process,
    wrong_codes_are_counted_together,
    the_agent_hears_of_a_denial_and_of_a_refused_name,
    a_person_signs_in_to_the_console_once_and_stays_until_offboarded,
);

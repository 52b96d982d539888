//! Rules that are refused, and reloading. `check-config` contacts no issuer.

use serde_json::json;

use crate::kit::{Gateway, Home, OutsideCa, route};
use crate::oidc::issuer::Issuer;
use crate::oidc::steps::{MAIN_OF_APP, config, exchange, rule, unused_route};

const GITHUB: &str = "https://token.actions.githubusercontent.com";
const PRIVATE: &str = "https://issuer.invalid";
const LOGIN: &str = "[oidc.login]\nissuer = 'https://issuer.invalid'\nclient_id = 'gateway'\n";
const SPONSOR: &str = "[[oidc.sponsor]]\ndomain = 'example.com'\n";

#[test]
fn a_rule_must_say_whose_tokens_it_admits() {
    let home = Home::new();
    let check = |rule: String| {
        home.write("c.toml", unused_route() + &rule);
        home.run("check-config c.toml")
    };
    for require in ["", "aud = 'x'", "iss = 'x'", "sub = '*'", "sub = ['a', '*']"] {
        check(rule(PRIVATE, require)).fails("number 1: `require` must pin a claim");
    }
    check(rule(PRIVATE, "").replace("require = {  }\n", "")).fails("`require` must pin a claim");
    for require in ["ref = 'refs/heads/main'", "sub = 'repo:*'", "repository = 'acme*'"] {
        check(rule(GITHUB, require)).fails("pin repository_id or repository_owner_id");
    }
    check(rule("https://gitlab.com", "ref = 'main'")).fails("project_id");
    for require in [MAIN_OF_APP, "repository_owner_id = 65", "sub = 'repo:acme/*'"] {
        check(rule(GITHUB, require)).succeeds();
    }
}

#[test]
fn each_mistake_is_named() {
    let home = Home::new();
    home.write("empty", "\n");
    home.write("two-lines", "id\nsecret\n");
    home.write("ca.pem", OutsideCa::new("private").pem);
    let valid = rule(PRIVATE, MAIN_OF_APP);
    let cases = [
        (rule("http://issuer.invalid", MAIN_OF_APP), "must be an https URL"),
        (rule("https://user@issuer.invalid", MAIN_OF_APP), "must be an https URL"),
        (rule("https://issuer.invalid:99999", MAIN_OF_APP), "must be an https URL"),
        (rule(PRIVATE, "sub = ''"), "a required claim takes"),
        (rule(PRIVATE, "'kubernetes.io' = { namespace = 'a' }"), "/outer/inner"),
        (format!("{valid}ttl = '25h'"), "at most 24h"),
        (format!("{valid}agent = 'a b'"), "an agent's name"),
        (format!("{valid}requires = {{}}"), "unknown key"),
        (format!("{valid}ca_file = 'absent.pem'"), "absent.pem"),
        (format!("{valid}ca_file = 'ca.pem'\n{valid}"), "two different ca_file"),
        (valid.clone() + &route("/v1/oidc/x", "unix:unused.sock"), "/v1/oidc"),
        (LOGIN.to_owned(), "go together"),
        (SPONSOR.to_owned(), "go together"),
        (format!("{LOGIN}[[oidc.sponsor]]\nadmin = true"), "an email, a domain or a group"),
        (format!("{LOGIN}client_secret_file = 'empty'\n{SPONSOR}"), "empty: it is empty"),
        (format!("{LOGIN}client_secret_file = 'two-lines'\n{SPONSOR}"), "one line"),
    ];
    for (rules, cause) in cases {
        home.write("c.toml", unused_route() + &rules);
        home.run("check-config c.toml").fails(cause);
    }
}

#[test]
fn a_reload_takes_all_of_the_rules_or_none() {
    let (issuer, gateway) = (Issuer::start(), Gateway::start(&unused_route()));
    exchange(&gateway, &issuer.token()).is_refused("certificate_required");
    gateway.reload(&config(&issuer)).succeeds();
    exchange(&gateway, &issuer.token()).is_ok();

    let other = unused_route() + &rule(&issuer.url, "repository_id = '75'");
    gateway.reload(&format!("{other}ca_file = 'absent.pem'")).fails("absent.pem");
    gateway.reload(&(other.clone() + &route("/v1/oidc/x", "unix:unused.sock"))).fails("/v1/oidc");
    exchange(&gateway, &issuer.token()).is_ok();

    gateway.reload(&other).succeeds();
    exchange(&gateway, &issuer.token()).is_refused("id_token_claim_mismatch");
    exchange(&gateway, &issuer.token_with(&json!({ "repository_id": "75" }))).is_ok();
}

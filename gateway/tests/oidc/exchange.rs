//! What a workload's token buys, and which tokens buy nothing.

use aws_lc_rs::hmac;
use drawbridge_certs::Timestamp;
use drawbridge_certs::jose::Jwk;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::kit::{Gateway, assert_contains, post};
use crate::oidc::issuer::{AUDIENCE, DISCOVERY, Issuer, Key, compact};
use crate::oidc::steps::{
    EXCHANGE, MAIN_OF_APP, assert_no_trace, before_origin, enroll, exchange, key_and_csr, offer,
    rule, stage, unused_route,
};

fn seconds_of_life(record: &Value) -> u64 {
    let time = |field: &str| record[field].as_str().unwrap().parse::<Timestamp>().unwrap();
    time("not_after").since(time("issued_at")).as_secs()
}

#[test]
fn a_token_buys_a_short_certificate_that_names_its_job() {
    let issuer = Issuer::start();
    let (origin, gateway) = before_origin(&rule(&issuer.url, MAIN_OF_APP));
    let job = enroll(&gateway, &issuer.token());
    gateway.client(&job).get("/mcp").is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("ci.acme.app"));
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("platform@example.com"));
    assert_eq!(origin.last().header("drawbridge-scopes"), Some("deploy"));

    let record = gateway.json(&format!("show {}", job.serial));
    assert!((900..=901).contains(&seconds_of_life(&record)), "{record}");
    assert_eq!(record["kind"], "workload_cert");
    assert_eq!(record["attributes"]["actor"], "release-bot");
    assert_eq!(record["attributes"]["commit"], "c0ffee");
    gateway.run("audit").succeeds().prints("actor release-bot");

    gateway.revoke(&job);
    gateway.client(&job).get("/mcp").is_refused("certificate_revoked");
}

#[test]
fn the_certificate_cannot_be_renewed() {
    let (issuer, gateway) = stage();
    let job = enroll(&gateway, &issuer.token());
    let body = json!({ "csr": key_and_csr().1 }).to_string();
    let renewal = post("/v1/registry/agents/ci.acme.app/rotate-cert", body);
    gateway.client(&job).send(renewal).is_refused("not_renewable");
}

#[test]
fn each_wrong_claim_is_refused_with_its_cause() {
    let (issuer, gateway) = stage();
    let now = Timestamp::now().seconds();
    let cases = [
        (json!({ "repository_id": "75" }), "id_token_claim_mismatch", "match: repository_id"),
        (json!({ "repository_id": "740" }), "id_token_claim_mismatch", "match: repository_id"),
        (json!({ "repository_id": null }), "id_token_claim_mismatch", "match: repository_id"),
        (json!({ "ref": "refs/heads/main2" }), "id_token_claim_mismatch", "match: ref"),
        (json!({ "ref": "refs/pull/1/merge" }), "id_token_claim_mismatch", "match: ref"),
        (json!({ "aud": "https://github.com/acme" }), "id_token_wrong_audience", "aud"),
        (json!({ "aud": null }), "id_token_wrong_audience", "aud"),
        (json!({ "iss": format!("{}/", issuer.url) }), "id_token_unknown_issuer", "issuer"),
        (json!({ "exp": now - 1 }), "id_token_expired", "expired at"),
        (json!({ "nbf": now + 3600 }), "id_token_not_yet_valid", "clocks"),
        (json!({ "nbf": 1e300 }), "id_token_not_yet_valid", "clocks"),
        (json!({ "iat": now + 3600 }), "id_token_not_yet_valid", "clocks"),
        (json!({ "exp": null }), "id_token_invalid", "exp"),
        (json!({ "exp": "never" }), "id_token_invalid", "exp"),
        (json!({ "nbf": "soon" }), "id_token_invalid", "nbf"),
        (json!({ "sub": "" }), "id_token_invalid", "sub"),
    ];
    for (changes, code, cause) in cases {
        assert_contains(
            &exchange(&gateway, &issuer.token_with(&changes)).is_refused(code).text(),
            cause,
        );
    }
    assert_eq!(gateway.json("list"), json!([]));
    let tolerated =
        json!({ "aud": ["other", AUDIENCE], "repository_id": 74, "iat": now + 30, "nbf": null });
    exchange(&gateway, &issuer.token_with(&tolerated)).is_ok();
}

#[test]
fn the_algorithm_comes_from_the_key() {
    let (issuer, gateway) = stage();
    let claims = issuer.claims(&json!({}));
    let header = |alg: &str| json!({ "alg": alg, "kid": issuer.key.id });
    let jwk: Jwk = serde_json::from_value(issuer.key.jwk()).unwrap();
    let public_key_as_secret = hmac::Key::new(hmac::HMAC_SHA256, json!(jwk).to_string().as_bytes());
    let tokens = [
        compact(&header("none"), &claims, |_| Vec::new()),
        compact(&json!({ "alg": "none" }), &claims, |_| Vec::new()),
        compact(&header("HS256"), &claims, |signed| {
            hmac::sign(&public_key_as_secret, signed).as_ref().to_vec()
        }),
        // An RSA key could do this, but the issuer has published it for RS256.
        issuer.key.sign_under(&header("PS256"), &claims),
        Key::p256().sign_under(&header("ES256"), &claims),
    ];
    for token in tokens {
        exchange(&gateway, &token).is_refused("id_token_bad_algorithm");
    }
    exchange(&gateway, &issuer.key.sign(&claims)).is_ok();
}

#[test]
fn a_token_cannot_bring_its_own_key_or_issuer() {
    let ((issuer, gateway), stranger) = (stage(), Issuer::start());
    let header = json!({ "kid": issuer.key.id, "jwk": stranger.key.jwk(), "jku": format!("{}{DISCOVERY}", stranger.url) });
    let forged = stranger.key.sign_under(&header, &issuer.claims(&json!({})));
    exchange(&gateway, &forged).is_refused("id_token_bad_signature");
    exchange(&gateway, &stranger.token()).is_refused("id_token_unknown_issuer");
    assert!(stranger.requests(DISCOVERY).is_empty());
}

#[test]
fn what_is_not_an_id_token_is_refused() {
    let (issuer, gateway) = stage();
    let under = |header| issuer.key.sign_under(&header, &issuer.claims(&json!({})));
    let others = [
        under(json!({ "typ": "at+jwt" })),
        under(json!({ "crit": ["b64"] })),
        under(json!({ "kid": 1 })),
    ];
    for token in ["", "ghp_secret", "a.b.c"].map(String::from).into_iter().chain(others) {
        exchange(&gateway, &token).is_refused("id_token_invalid");
    }
}

#[test]
fn a_faulty_request_does_not_spend_the_token() {
    let (issuer, gateway) = stage();
    let token = issuer.token();
    gateway.anonymous().send(offer(&token, "not a CSR")).is_error(422, "validation_failed");
    let bare = || post(EXCHANGE, json!({ "csr": key_and_csr().1 }).to_string());
    gateway.anonymous().send(bare()).is_error(422, "validation_failed");
    gateway.anonymous().send(bare().header("authorization", &format!("Bearer {token}"))).is_ok();
}

#[test]
fn the_first_rule_that_a_token_meets_decides() {
    let issuer = Issuer::start();
    let releases = rule(&issuer.url, "repository_id = [73, 74], ref = 'refs/tags/v*'");
    let others = rule(&issuer.url, "repository_owner_id = '65'");
    let gateway = Gateway::start(&format!(
        "{}{releases}agent = 'release'\nttl = '2m'\n{others}",
        unused_route()
    ));
    let record = |changes| {
        gateway.json(&format!("show {}", enroll(&gateway, &issuer.token_with(&changes)).serial))
    };
    let release = record(json!({ "ref": "refs/tags/v1.2" }));
    assert_eq!(release["agent"], "release");
    assert!((120..=121).contains(&seconds_of_life(&release)), "{release}");
    assert_eq!(record(json!({ "ref": "refs/tags/beta" }))["agent"], "ci.acme.app");
    let dotted = record(json!({ "repository": "acme/app.js" }));
    assert!(dotted["agent"].as_str().unwrap().starts_with("ci.acme.app.js-"), "{dotted}");
}

#[test]
fn a_workload_takes_no_other_agents_name_and_minds_bans() {
    let (issuer, gateway) = stage();
    gateway.issue("ci.acme.other");
    let other = issuer.token_with(&json!({ "repository": "acme/other" }));
    exchange(&gateway, &other).is_error(409, "agent_name_taken");

    exchange(&gateway, &issuer.token()).is_ok();
    gateway.run("revoke --agent ci.acme.app").succeeds();
    exchange(&gateway, &issuer.token()).is_refused("banned");
}

#[test]
fn claims_stay_text_in_a_terminal() {
    let (issuer, gateway) = stage();
    let job = enroll(&gateway, &issuer.token_with(&json!({ "actor": "a\u{1b}[2Jb" })));
    for command in [format!("show {}", job.serial), "audit".to_owned()] {
        assert!(!gateway.run(&command).succeeds().prints("[2Jb").stdout.contains('\u{1b}'));
    }
}

#[test]
fn no_token_reaches_a_reply_a_log_or_the_store() {
    let (issuer, mut gateway) = stage();
    let tokens = [issuer.token(), issuer.token_with(&json!({ "ref": "other" }))];
    let mut seen = Vec::new();
    for token in &tokens {
        exchange(&gateway, token);
        let misplaced = [
            offer(token, token),
            post(EXCHANGE, json!(token).to_string()),
            post(&format!("{EXCHANGE}?id_token={token}"), "{}"),
        ];
        seen.extend(misplaced.map(|call| gateway.anonymous().send(call).text()));
    }
    seen.push(gateway.run("audit --json").stdout);
    let printed = gateway.stop(Signal::TERM);
    assert_contains(&gateway.read("data/access.log"), "id_token_claim_mismatch");
    let store = std::fs::read(gateway.path("data/store.redb")).unwrap();
    seen.extend([
        printed.stdout,
        printed.stderr,
        gateway.read("data/access.log"),
        String::from_utf8_lossy(&store).into_owned(),
    ]);
    for token in &tokens {
        assert_no_trace(&seen.concat(), token);
    }
}

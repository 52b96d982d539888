//! `enroll --github` and `enroll --id-token-file`.

use std::fs::File;
use std::process::Command;

use serde_json::{Value, json};

use crate::kit::{Gateway, Identity, Outcome, as_people_save_it};
use crate::oidc::issuer::{AUDIENCE, Answer, Issuer};
use crate::oidc::steps::{MAIN_OF_APP, assert_no_trace, before_origin, rule, stage};

const URL_VARIABLE: &str = "ACTIONS_ID_TOKEN_REQUEST_URL";

fn enroll(gateway: &Gateway, flags: &str) -> Command {
    let url = format!("https://localhost:{}", gateway.address.port());
    gateway.command(&format!("enroll {url} --ca data/ca.crt --out job --force {flags}"))
}

/// The issuer also plays the runner's token service.
fn on_runner(gateway: &Gateway, runner: &Issuer, flags: &str) -> Outcome {
    let mut command = enroll(gateway, &format!("--github {flags}"));
    command.env(URL_VARIABLE, format!("{}/token?api-version=2.0", runner.url));
    Outcome::of(command.env("ACTIONS_ID_TOKEN_REQUEST_TOKEN", "runner-secret"))
}

#[track_caller]
fn record_from_file(gateway: &Gateway, content: impl AsRef<[u8]>) -> Value {
    gateway.write("token", content);
    Outcome::of(&mut enroll(gateway, "--id-token-file token")).succeeds();
    gateway.json(&format!("show {}", Identity::load(&gateway.path("job")).serial))
}

#[test]
fn a_github_job_asks_its_runner_for_the_token() {
    let issuer = Issuer::start();
    let (_origin, gateway) = before_origin(&rule(&issuer.url, MAIN_OF_APP));
    let token = issuer.token();
    issuer.answer("/token", Answer::Json(json!({ "value": token })));
    let done = on_runner(&gateway, &issuer, &format!("--audience {AUDIENCE}"));
    done.succeeds().prints("ci.acme.app");
    gateway.client(&Identity::load(&gateway.path("job"))).get("/mcp").is_ok();
    gateway.run("renew --identity job").fails("not renewed");

    let again = on_runner(&gateway, &issuer, "");
    again.fails("already been used");
    assert_no_trace(&format!("{done:?}{again:?}"), &token);
    let requests = issuer.requests("/token");
    assert_eq!(requests[0].0.headers["authorization"], "Bearer runner-secret");
    let queries: Vec<_> = requests.iter().map(|(head, _)| head.uri.query().unwrap()).collect();
    let own =
        format!("api-version=2.0&audience=https%3A%2F%2Flocalhost%3A{}", gateway.address.port());
    assert_eq!(queries, ["api-version=2.0&audience=https%3A%2F%2Fmcp.example.com", &own]);
}

#[test]
fn a_job_signs_with_the_facts_of_its_build() {
    let issuer = Issuer::start();
    let rules = rule(&issuer.url, MAIN_OF_APP).replace("'deploy'", "'sign:acme/app'");
    let (_origin, gateway) = before_origin(&rules);
    record_from_file(&gateway, issuer.token());
    gateway.run("attest token --identity job --repository github.com/acme/app").succeeds();
    gateway.run("verify-attestation --identity job").succeeds().prints("ci.acme.app");

    let envelope: Value = serde_json::from_str(&gateway.read("attestations.intoto.jsonl")).unwrap();
    let chain = envelope["signatures"][0]["certificates"].as_str().unwrap();
    let work = Identity::new(chain.to_owned(), String::new()).leaf();
    assert!(String::from_utf8_lossy(work.der()).contains("https://github.com/acme/app"));
}

#[test]
fn a_job_that_gets_no_token_is_told_why() {
    let (issuer, gateway) = stage();
    Outcome::of(enroll(&gateway, "--github").env_remove(URL_VARIABLE)).fails("id-token: write");
    assert!(!on_runner(&gateway, &issuer, "").fails("404").stderr.contains("runner-secret"));
    gateway.write("token", "\n");
    Outcome::of(&mut enroll(&gateway, "--id-token-file token")).fails("token: it is empty");
    Outcome::of(&mut enroll(&gateway, "--github --scope a")).is_misuse("--scope");
    Outcome::of(&mut enroll(&gateway, "--id-token-file token --audience a"))
        .is_misuse("--audience");
    assert!(!gateway.path("job/agent.key").exists());
}

#[test]
fn a_gitlab_job_enrolls_from_a_file() {
    let issuer = Issuer::start();
    let (_origin, gateway) =
        before_origin(&rule(&issuer.url, "project_id = 20, ref_protected = true"));
    let token = issuer.plain_token(&json!({
        "sub": "project_path:acme/tools/app:ref_type:branch:ref:main", "jti": "1",
        "project_id": "20", "project_path": "acme/tools/app", "namespace_id": "72",
        "namespace_path": "acme/tools", "user_id": "1", "user_login": "release-bot", "job_id": "302",
        "ref": "main", "ref_type": "branch", "ref_path": "refs/heads/main", "ref_protected": "true",
    }));
    let record = record_from_file(&gateway, token);
    assert_eq!(record["agent"], "ci.acme.tools.app");
    assert_eq!(record["attributes"]["actor"], "release-bot");
    assert_eq!(record["attributes"]["ref"], "refs/heads/main");
}

#[test]
fn a_pod_enrolls_from_its_projected_token() {
    let issuer = Issuer::start();
    let (_origin, gateway) =
        before_origin(&rule(&issuer.url, "'/kubernetes.io/namespace' = 'agents'"));
    let token = |namespace: &str| {
        issuer.plain_token(&json!({
            "sub": format!("system:serviceaccount:{namespace}:mailer"), "aud": [AUDIENCE],
            "kubernetes.io": { "namespace": namespace, "serviceaccount": { "name": "mailer" } },
        }))
    };
    assert_eq!(
        record_from_file(&gateway, token("agents"))["agent"],
        "ci.system.serviceaccount.agents.mailer"
    );
    gateway.write("token", token("default"));
    Outcome::of(&mut enroll(&gateway, "--id-token-file token")).fails("/kubernetes.io/namespace");
}

#[test]
fn the_token_is_read_however_it_was_saved() {
    let (issuer, gateway) = stage();
    for form in 0..3 {
        record_from_file(&gateway, &as_people_save_it(&(issuer.token() + "\n"))[form]);
    }
    gateway.write("token", issuer.token());
    let input = File::open(gateway.path("token")).unwrap();
    Outcome::of(enroll(&gateway, "--id-token-file -").stdin(input)).succeeds();
}

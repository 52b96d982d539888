//! Bearer keys: where they count, where they never go, and how their streams end.

use rustix::process::Signal;

use crate::enrollment::steps::{Token, stage, with_key};
use crate::kit::{get, wait_for};

#[test]
fn a_key_counts_only_on_routes_that_accept_it() {
    let (origin, gateway) = stage("");
    let token = Token::mint(&gateway, "--scope read");
    let (key, client) = (token.agent_key(&gateway, "bot"), gateway.anonymous());
    client.send(with_key(get("/x"), &key)).is_refused("certificate_required");
    client.send(with_key(get("/keys"), &token.secret)).is_refused("certificate_required");
    client.send(with_key(get("/keys"), &format!("{key}0"))).is_refused("certificate_unknown");
    let other = token.agent_key(&gateway, "other");
    client.send(with_key(with_key(get("/keys"), &key), &other)).is_refused("certificate_unknown");
    assert!(origin.requests().is_empty());

    client.send(with_key(get("/public"), &key)).is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), None);
    let mut connection = client.connect();
    connection.send(get("/keys").header("x-api-key", &key)).is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("bot"));
    assert_eq!(origin.last().header("drawbridge-scopes"), Some("read"));
    connection.get("/keys").is_refused("certificate_required");
}

#[test]
fn a_dead_key_is_logged_with_its_agent_and_sponsor() {
    let (_origin, gateway) = stage("");
    let key = Token::mint(&gateway, "").agent_key(&gateway, "bot");
    gateway.run("revoke --agent bot").succeeds();
    gateway.anonymous().send(with_key(get("/keys"), &key)).is_refused("certificate_revoked");
    let line = gateway.logged("/keys");
    assert_eq!(line["agent"], "bot");
    assert!(line["sponsor"].is_string(), "{line}");
}

#[test]
fn a_dead_certificate_does_not_fall_back_on_a_key() {
    let (_origin, gateway) = stage("");
    let (key, agent) = (Token::mint(&gateway, "").agent_key(&gateway, "bot"), gateway.issue("a"));
    gateway.revoke(&agent);
    gateway.client(&agent).send(with_key(get("/keys"), &key)).is_refused("certificate_revoked");
}

#[test]
fn no_secret_reaches_an_origin_a_log_or_the_data_directory() {
    let (origin, mut gateway) = stage("");
    let token = Token::mint(&gateway, "");
    let (key, client) = (token.agent_key(&gateway, "bot"), gateway.client(&gateway.issue("a")));
    gateway.anonymous().send(with_key(get("/keys"), &key)).is_ok();
    for (path, secret) in [("/keys", &key), ("/x", &key), ("/public", &token.secret)] {
        client.send(with_key(get(path), secret).header("x-api-key", secret)).is_ok();
    }
    assert!(!format!("{:?}", origin.requests()).contains("pk_"));
    client.send(with_key(get("/x"), "the-origins-own")).is_ok();
    assert_eq!(origin.last().header("authorization"), Some("Bearer the-origins-own"));

    let audit = gateway.run("audit --json").succeeds().stdout.clone();
    let stopped = gateway.stop(Signal::TERM);
    let mut kept = vec![audit, stopped.stdout, stopped.stderr];
    let files = std::fs::read_dir(gateway.path("data")).unwrap().map(|file| file.unwrap().path());
    let contents = files.filter(|path| path.is_file()).map(|path| std::fs::read(path).unwrap());
    kept.extend(contents.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()));
    assert!(kept.iter().any(|text| text.contains(r#""agent":"bot""#)));
    for secret in [&key, &token.secret] {
        let random = secret.rsplit('_').next().unwrap();
        assert!(!kept.iter().any(|text| text.contains(random)));
    }
}

#[test]
fn revoking_a_key_cuts_its_stream_and_no_other_on_the_connection() {
    let (origin, gateway) = stage("");
    let token = Token::mint(&gateway, "");
    let [doomed, bystander] = ["doomed", "bystander"].map(|name| token.agent_key(&gateway, name));
    let mut shared = gateway.anonymous().http2().connect();
    let cut = shared.open(with_key(get("/keys/1/sse"), &doomed));
    let mut kept = shared.open(with_key(get("/keys/2/sse"), &bystander));
    let over_http1 = gateway.anonymous().connect().open(with_key(get("/keys/3/sse"), &doomed));

    gateway.run("revoke --agent doomed").succeeds();
    cut.is_cut();
    over_http1.is_cut();
    origin.request("/keys/1/sse").wait_ended();
    origin.push("data: still here\n\n");
    kept.read_through("still here");
    shared.send(with_key(get("/keys"), &doomed)).is_refused("certificate_revoked");
    shared.send(with_key(get("/keys"), &bystander)).is_ok();
    assert_eq!(gateway.logged("/keys/1/sse")["reason"], "certificate_revoked");
}

#[test]
fn a_keys_expiry_cuts_its_stream_and_no_other_on_the_connection() {
    let (origin, gateway) = stage("enrollment.agent_key_lifetime = '2s'");
    let token = Token::mint(&gateway, "");
    let mut shared = gateway.anonymous().http2().connect();
    let mut kept = shared.open(get("/public/sse"));
    let (key, cut) = wait_for("a key is used before it expires", || {
        let key = token.agent_key(&gateway, "bot");
        let stream = shared.open(with_key(get("/keys/sse"), &key));
        (stream.head.status == 200).then_some((key, stream))
    });
    cut.is_cut();
    origin.request("/keys/sse").wait_ended();
    origin.push("data: still here\n\n");
    kept.read_through("still here");
    shared.send(with_key(get("/keys"), &key)).is_refused("certificate_expired");
}

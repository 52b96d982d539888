//! Metrics, probes and `status`.

use std::net::TcpStream;

use crate::kit::{Raw, assert_contains, get, stage, stage_with, wait_until};

#[test]
fn metrics_count_requests_refusals_connections_and_credentials() {
    let (_origin, gateway, agent) = stage();
    gateway.anonymous().get("/public/a").is_ok();
    gateway.anonymous().get("/mcp").is_refused("certificate_required");
    let stream = gateway.client(&agent).connect().open(get("/sse"));
    wait_until("one is open", || gateway.metric("drawbridge_connections") == 1);
    gateway.revoke(&agent);
    stream.is_cut();

    wait_until("none is open", || gateway.metric("drawbridge_connections") == 0);
    let expected = [
        (r#"requests_total{route="/public",status="2xx"}"#, 1),
        (r#"requests_total{route="/",status="4xx"}"#, 1),
        (r#"request_duration_seconds_count{route="/"}"#, 2),
        (r#"refusals_total{reason="certificate_required"}"#, 1),
        (r#"connections_cut_total{reason="certificate_revoked"}"#, 1),
        (r#"handshakes_total{result="full"}"#, 3),
        (r#"credentials{state="revoked"}"#, 1),
        ("audit_head", 2),
    ];
    for (series, value) in expected {
        assert_eq!(gateway.metric(&format!("drawbridge_{series}")), value, "{series}");
    }
}

#[test]
fn nothing_that_a_client_chooses_becomes_a_label() {
    let (_origin, gateway, _) = stage();
    let agent = gateway.issue_with("chosen --sponsor chosen");
    let call = get("/chosen?chosen").method("chosen".parse().unwrap());
    gateway.client(&agent).send(call).is_ok();
    gateway.logged("/chosen");
    let metrics = gateway.admin("GET", "/metrics", "").is_ok().text();
    assert!(!metrics.contains("chosen") && !metrics.contains(&agent.serial));
}

#[test]
fn the_metrics_listener_has_probes_and_no_command() {
    let (_origin, gateway, agent) = stage_with("metrics.listen = '127.0.0.1:0'", "");
    let log = gateway.process.stderr();
    let address = log.split_once("probes are on http://").unwrap().1.lines().next().unwrap();
    let call = |line| {
        let mut raw = Raw::new(TcpStream::connect(address).unwrap());
        raw.request(line, &[]);
        raw.reply()
    };
    assert_contains(&call("GET /metrics").is_ok().text(), "drawbridge_credentials");
    let lines = ["GET /healthz", "GET /readyz", "GET /v1/status", "POST /v1/reload"];
    assert_eq!(lines.map(|line| call(line).status), [200, 200, 404, 404]);
    gateway.client(&agent).get("/.drawbridge/metrics").is_error(404, "no_route");
}

#[test]
fn a_load_balancer_probes_the_main_port_without_a_certificate_or_a_known_host() {
    let (origin, gateway, _) = stage();
    for path in ["/.drawbridge/healthz", "/.drawbridge/readyz"] {
        gateway.anonymous().get(path).is_ok();
        gateway.anonymous().send(get(path).header("host", "node-7.test:9443")).is_ok();
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn status_shows_health_and_counts() {
    let (_origin, gateway, _) = stage_with("workers = 3", "");
    let status = gateway.json("status");
    assert_eq!([&status["workers"], &status["credentials"]["active"]], [3, 1]);
    assert_eq!(status["listen"], gateway.address.to_string());
    gateway.run("status").succeeds().prints("1 active").prints("Bridge Authority");
}

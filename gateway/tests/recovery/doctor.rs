//! `doctor` names the first cause, and leaves no trace at the origin or in a quota.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use rcgen::{CertificateParams, ExtendedKeyUsagePurpose};
use serde_json::json;
use socket2::{Domain, Socket, Type};

use crate::enrollment::steps::{self as agents, Token, call, new_key, text, wait_expired};
use crate::kit::{
    Gateway, Home, Identity, Origin, OutsideCa, Raw, RawOrigin, assert_contains, column,
    hours_from_now, route,
};

fn url(gateway: &Gateway) -> String {
    format!("https://{}", gateway.address)
}

/// Issues into the directory of the agent's name, and returns the serial.
fn issue(gateway: &Gateway, agent: &str, flags: &str) -> String {
    text(&gateway.json(&format!("issue {agent} --sponsor alice --out {agent} {flags}"))["serial"])
}

#[track_caller]
fn assert_fault(home: &Home, arguments: &str, check: &str, detail: &str) {
    let outcome = home.run(&format!("doctor {arguments} --json"));
    let report = outcome.fails(detail).json();
    assert_eq!(
        [&report["ok"], &report["fault"]["check"]],
        [&json!(false), &json!(check)],
        "{report}"
    );
    assert!(report["fault"]["advice"].is_string());
}

fn server(ca: &OutsideCa, host: &str, (from, until): (i64, i64)) -> Identity {
    ca.issue_with("server", |params| {
        params.subject_alt_names =
            CertificateParams::new([host.to_owned()]).unwrap().subject_alt_names;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        (params.not_before, params.not_after) = (hours_from_now(from), hours_from_now(until));
    })
}

#[test]
fn a_good_identity_passes_every_check_and_nothing_is_called_spent_or_rated() {
    let origin = Origin::start();
    let rules = format!(
        "{}rate_limit = {{ requests = 1, per = '1h' }}{}",
        route("/mcp", &origin.url),
        agents::RULES
    );
    let gateway = Gateway::start(&rules);
    let token = Token::mint(&gateway, "--max-uses 1 --scope create");
    let enroll =
        format!("enroll {} --ca data/ca.crt --out bot --token {}", url(&gateway), token.secret);
    gateway.run(&enroll).succeeds();
    let (events, arguments) =
        (gateway.json("audit"), format!("{}/mcp --identity bot --tool create", url(&gateway)));

    let report = gateway.json(&format!("doctor {arguments}"));
    let checks = "identity dns connect trust name clock expiry state route scope";
    assert_eq!(column(&report["passed"], "check").join(" "), checks);
    assert_eq!([&report["ok"], &report["fault"]], [&json!(true), &json!(null)]);
    gateway.run("doctor --identity bot").succeeds().prints("would let this through");
    assert!(origin.requests().is_empty() && gateway.json("audit") == events);

    gateway.client(&Identity::load(&gateway.path("bot"))).send(call("create")).is_ok();
    assert_fault(&gateway, &arguments, "scope", "quota of 1 is used up");
}

#[test]
fn scopes_and_routes() {
    let rules = "tool = [{ name = 'send', scope = 'send' }, { name = 'read', scope = 'read' }]";
    let keys = format!("{}accept = ['agent_key']\n", route("/keys", "unix:unused.sock"));
    let origin = Origin::start();
    let gateway = Gateway::start(&format!("{keys}{}{rules}", route("/mcp", &origin.url)));
    issue(&gateway, "reader", "--scope read");
    issue(&gateway, "bare", "");
    let at = |rest: &str| format!("{}{rest}", url(&gateway));
    gateway.run(&format!("doctor {}", at("/mcp --identity reader"))).succeeds().prints("1 of 2");
    for (rest, check, detail) in [
        ("/mcp --identity reader --tool send", "scope", "needs the scope send"),
        ("/mcp --identity reader --tool a&tool=read", "scope", "is not allowed on this route"),
        ("/mcp --identity reader --scope send", "scope", "it lacks send; it has read"),
        ("/mcp --identity bare", "scope", "allows no tool"),
        ("/other --identity reader", "route", "no route covers"),
        ("/mcp//x --identity reader", "route", "empty segment"),
        ("/keys --identity reader", "route", "another kind of credential"),
    ] {
        assert_fault(&gateway, &at(rest), check, detail);
    }
    let anonymous = gateway.anonymous().get("/.drawbridge/doctor?path=/mcp&tool=send").json();
    assert_eq!(
        [&anonymous["route"], &anonymous["refusal"]["code"]],
        [&json!(null), &json!("certificate_required")]
    );
}

#[test]
fn states_and_expiry_whether_the_gateway_answers_or_only_alerts() {
    for settings in ["", "tls.client_auth = 'required'"] {
        let gateway = Gateway::start(&format!("{settings}\n{}", route("/", "unix:unused.sock")));
        let brief = issue(&gateway, "expired", "--ttl 1s");
        gateway.run(&format!("revoke {}", issue(&gateway, "revoked", ""))).succeeds();
        gateway.run(&format!("suspend {}", issue(&gateway, "suspended", ""))).succeeds();
        wait_expired(&gateway, &brief);
        for (agent, check) in [("revoked", "state"), ("suspended", "state"), ("expired", "expiry")]
        {
            assert_fault(&gateway, &format!("{} --identity {agent}", url(&gateway)), check, agent);
        }
    }
}

#[test]
fn files_that_do_not_belong_together_and_trust_in_both_directions() {
    let ((_origin, gateway), (_other_origin, other)) = (agents::stage(""), agents::stage(""));
    issue(&other, "bot", "");
    let arguments = format!("{} --identity bot", url(&gateway));
    assert_fault(&gateway, &arguments, "identity", "agent.crt");
    assert_fault(&other, &arguments, "trust", "gateway's certificate is not from a CA in ca.crt");
    other.write("bot/ca.crt", gateway.read("data/ca.crt"));
    assert_fault(&other, &arguments, "trust", "not issued by a CA that this gateway trusts");
    other.write("bot/agent.key", new_key().to_pem().as_bytes());
    assert_fault(&other, &arguments, "identity", "does not match agent.crt");
    let outcome = other.run(&format!("doctor {arguments}"));
    outcome.fails("identity").prints("FAIL").prints("enroll again");
}

#[test]
fn a_server_certificate_for_another_name_or_from_the_future() {
    let ca = OutsideCa::new("Web");
    for (server, check, detail) in [
        (server(&ca, "mcp.invalid", (-1, 1)), "name", "covers [mcp.invalid], and not 127.0.0.1"),
        (server(&ca, "127.0.0.1", (1, 2)), "expiry", "gateway's certificate is not valid until"),
    ] {
        let home = Home::new();
        home.write("server.crt", &server.chain);
        home.write("server.key", &server.key);
        let tls = "tls = { certificate = 'server.crt', key = 'server.key' }";
        let gateway =
            Gateway::start_in(home, &format!("{tls}\n{}", route("/", "unix:unused.sock")));
        issue(&gateway, "bot", "");
        gateway.write("bot/ca.crt", &ca.pem);
        assert_fault(&gateway, &format!("{} --identity bot", url(&gateway)), check, detail);
    }
}

#[test]
fn a_port_that_is_closed_speaks_no_tls_or_is_no_gateway() {
    let (_origin, gateway) = agents::stage("");
    let ca = OutsideCa::new("Web");
    issue(&gateway, "bot", "");
    gateway.write("bot/ca.crt", &ca.pem);
    // Bound, so that nobody else can take the port, and not listening.
    let closed = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    closed.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = closed.local_addr().unwrap().as_socket().unwrap();
    assert_fault(&gateway, &format!("https://{address} --identity bot"), "connect", "refused");

    let web = Origin::https(&ca.server(), None);
    assert_fault(
        &gateway,
        &format!("{} --identity bot", web.url),
        "connect",
        "not as a gateway does",
    );

    let plain = RawOrigin::start();
    let mut doctor =
        gateway.spawn(&format!("doctor {} --identity bot", plain.url.replace("http", "https")));
    let mut socket = plain.accept();
    socket.send("HTTP/1.1 400 Bad Request\r\n\r\n");
    doctor.finish().fails("does not speak TLS");
}

/// The mock stands for a gateway whose clock differs, and whose certificate is good by that clock.
#[test]
fn a_wrong_clock_is_told_from_an_expired_certificate() {
    let (_origin, gateway) = agents::stage("");
    let (ca, hours) = (OutsideCa::new("Web"), Duration::from_hours(5));
    issue(&gateway, "bot", "");
    gateway.write("bot/ca.crt", &ca.pem);
    for (validity, time, verdict) in [
        ((-6, -4), Timestamp::now() - hours, "ahead of the gateway"),
        ((4, 6), Timestamp::now() + hours, "behind the gateway"),
        ((-6, 6), Timestamp::now() + hours, "behind the gateway"),
        ((-6, -4), Timestamp::now(), "expiry: the gateway's certificate expired at"),
    ] {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls = rustls::ServerConfig::builder_with_provider(provider);
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let tls = Arc::new(tls.with_cert_resolver(server(&ca, "127.0.0.1", validity).resolver()));
        let mock = RawOrigin::start();
        let mut doctor =
            gateway.spawn(&format!("doctor {} --identity bot", mock.url.replace("http", "https")));
        let mut socket = loop {
            let mut tcp = mock.accept().socket().try_clone().unwrap();
            let mut connection = rustls::ServerConnection::new(Arc::clone(&tls)).unwrap();
            if connection.complete_io(&mut tcp).is_ok() {
                break Raw::new(rustls::StreamOwned::new(connection, tcp));
            }
        };
        assert_contains(&socket.head(), "GET /.drawbridge/doctor");
        let body = json!({ "time": time }).to_string();
        socket.send(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
        doctor.finish().fails(verdict);
    }
}

#[test]
fn a_visit_is_attributed_and_a_dead_certificates_connection_closes() {
    let (_origin, gateway) = agents::stage("");
    let (agent, path) = (gateway.issue("bot"), "/.drawbridge/doctor");
    let visit = || {
        let mut raw = gateway.client(&agent).raw();
        raw.request(&format!("GET {path}"), &[]);
        raw.reply()
    };
    assert_eq!(visit().is_ok().header("connection"), None);
    assert_eq!(gateway.logged(path)["agent"], "bot");
    gateway.revoke(&agent);
    assert_eq!(visit().is_ok().header("connection"), Some("close"));
}

#[test]
fn an_aauth_identity_is_not_told_to_enroll_again() {
    let (_origin, gateway) = crate::aauth::steps::stage("");
    let token = Token::mint(&gateway, "").secret;
    let flags = format!("--ca data/ca.crt --out bot --aauth --name bot --token {token}");
    gateway.run(&format!("enroll {} {flags}", url(&gateway))).succeeds();
    assert_fault(&gateway, "--identity bot", "identity", "examines only certificates");
}

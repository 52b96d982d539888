//! What the origin is told about the client, and what a client cannot make it believe.

use drawbridge_certs::text;

use crate::kit::{Call, Gateway, RawOrigin, get, route, stage, stage_with};

#[test]
fn the_origin_is_told_the_agent_sponsor_serial_scopes_and_address() {
    let (origin, gateway, _) = stage();
    let agent = gateway.issue_with("bot --sponsor zoë%@example.com --scope b:write --scope a");
    let host = format!("localhost:{}", gateway.address.port());
    let expected = [
        ("drawbridge-agent", "bot"),
        ("drawbridge-sponsor", "zo%C3%AB%25@example.com"),
        ("drawbridge-serial", &agent.serial),
        ("drawbridge-scopes", "a b:write"),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-proto", "https"),
        ("x-forwarded-host", &host),
    ];
    for client in gateway.client(&agent).both_protocols() {
        client.get("/mcp").is_ok();
        for (name, value) in expected {
            assert_eq!(origin.last().header(name), Some(value));
        }
        assert_eq!(origin.last().header("client-cert"), None);
    }
}

#[test]
fn identity_headers_from_a_client_are_removed_in_any_spelling_on_every_route() {
    let (origin, gateway, agent) = stage();
    let names = "Drawbridge-Agent Drawbridge_Agent drawbridge.agent DRAWBRIDGE-SPONSOR \
        Drawbridge~Serial Drawbridge-Scopes X-Forwarded-For X_Forwarded_For X.Forwarded.Host \
        X-Forwarded-Proto X-Forwarded-Client-Cert Forwarded X-Real-IP Client-Cert Client_Cert \
        Client-Cert-Chain SSL-Client-Cert X-Original-URL Mcp_Session_Id Transfer_Encoding";
    for (client, path) in [(gateway.anonymous(), "/public"), (gateway.client(&agent), "/mcp")] {
        for client in client.both_protocols() {
            let forge = |call: Call, name| call.header(name, "forged");
            client.send(names.split(' ').chain(names.split(' ')).fold(get(path), forge)).is_ok();
            let seen = origin.last();
            assert!(seen.headers.values().all(|value| value != "forged"), "{seen:?}");
            assert_eq!(seen.header("drawbridge-agent"), (path == "/mcp").then_some("agent"));
        }
    }
}

#[test]
fn the_connection_header_cannot_remove_the_identity() {
    let (origin, gateway, agent) = stage();
    let call = get("/mcp").header("connection", "drawbridge-agent, x-forwarded-for, x-hop");
    gateway.client(&agent).send(call.header("x-hop", "1").header("te", "trailers")).is_ok();
    let seen = origin.last();
    assert_eq!(seen.header("drawbridge-agent"), Some("agent"));
    assert_eq!(seen.header("x-forwarded-for"), Some("127.0.0.1"));
    assert_eq!(["x-hop", "te", "connection"].map(|name| seen.header(name)), [None; 3]);
}

#[test]
fn trailers_cannot_carry_an_identity() {
    let origin = RawOrigin::start();
    let gateway = Gateway::start(&route("/", &origin.url));
    let mut raw = gateway.client(&gateway.issue("agent")).raw();
    raw.request("POST /", &["Transfer-Encoding: chunked", "Trailer: Drawbridge-Agent"]);
    raw.send("1\r\na\r\n0\r\nDrawbridge-Agent: forged\r\n\r\n");
    let mut upstream = origin.accept();
    upstream.head();
    assert_eq!(upstream.head(), "1\r\na\r\n0");
}

#[test]
fn the_certificate_is_passed_on_when_the_route_asks() {
    let (origin, gateway, agent) = stage_with("", "client_cert_header = true");
    gateway.client(&agent).send(get("/mcp").header("client-cert", ":AAAA:")).is_ok();
    let pem = text::to_pem("CERTIFICATE", agent.leaf().der());
    let base64: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    assert_eq!(origin.last().header("client-cert"), Some(format!(":{base64}:").as_str()));
}

#[test]
fn http2_cookies_reach_the_origin_as_one_header() {
    let (origin, gateway, agent) = stage();
    let call = get("/").header("cookie", "a=1").header("cookie", "b=2");
    gateway.client(&agent).http2().send(call).is_ok();
    assert_eq!(origin.last().header("cookie"), Some("a=1; b=2"));
}

#[test]
fn an_origin_cannot_speak_for_the_gateway_or_for_the_connection() {
    let (_origin, gateway, agent) = stage();
    for client in gateway.client(&agent).both_protocols() {
        let call = get("/")
            .header("reply-drawbridge-error", "certificate_revoked")
            .header("reply-connection", "close")
            .header("reply-set-cookie", "a=1")
            .header("reply-set-cookie", "b=2");
        let mut connection = client.connect();
        let reply = connection.send(call);
        assert_eq!((reply.header("drawbridge-error"), reply.header("connection")), (None, None));
        assert_eq!(reply.headers.get_all("set-cookie").iter().count(), 2);
        connection.get("/").is_ok();
    }
}

#[test]
fn the_origin_gets_its_own_host_and_port_unless_the_route_says_otherwise() {
    let (origin, gateway, agent) = stage();
    let client_host = format!("localhost:{}", gateway.address.port());
    let cases = [
        ("", origin.url.trim_start_matches("http://")),
        ("host_header = 'client'", &client_host),
        ("host_header = 'inner.test:81'", "inner.test:81"),
    ];
    for (setting, host) in cases {
        gateway.reload(&(origin.routes() + setting)).succeeds();
        gateway.client(&agent).http2().get("/").is_ok();
        assert_eq!(origin.last().header("host"), Some(host));
    }
}

#[test]
fn a_redirect_that_names_the_origin_is_pointed_at_the_gateway() {
    let (origin, gateway, agent) = stage();
    let host = format!("localhost:{}", gateway.address.port());
    let cases = [
        (format!("{}/mcp/?a=1", origin.url), Some(format!("https://{host}/mcp/?a=1"))),
        (format!("http://{host}/mcp/"), Some(format!("https://{host}/mcp/"))),
        (format!("{}.other.test/", origin.url), None),
        ("https://login.test/start".to_owned(), None),
        ("/relative".to_owned(), None),
    ];
    for (location, rewritten) in cases {
        let reply = gateway.client(&agent).send(get("/mcp").header("reply-location", &location));
        assert_eq!(reply.header("location"), Some(rewritten.unwrap_or(location).as_str()));
    }
}

//! Reaching origins: transports, pooling, failures and failover.

use crate::kit::{
    Client, Gateway, Home, Origin, OutsideCa, RawOrigin, Stream, assert_contains, get, post, route,
    stage, stage_with,
};

const EMPTY: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";

/// No pooled connection times out, however slow the test is.
fn scripted() -> (RawOrigin, Gateway, Client) {
    let origin = RawOrigin::start();
    let config = format!("limits.origin_idle_timeout = '1h'\n{}", route("/", &origin.url));
    let gateway = Gateway::start(&config);
    let client = gateway.client(&gateway.issue("agent"));
    (origin, gateway, client)
}

#[test]
fn a_unix_socket_is_an_origin_and_its_streams_are_cut_too() {
    let home = Home::new();
    let origin = Origin::unix(&home.path("mcp.sock"));
    let gateway = Gateway::start_in(home, &route("/", "unix:mcp.sock"));
    let agent = gateway.issue("agent");
    let stream = gateway.client(&agent).connect().open(get("/sse"));
    assert_eq!(origin.last().header("host"), Some("localhost"));
    gateway.revoke(&agent);
    origin.last().wait_ended();
    stream.is_cut();
}

#[test]
fn an_https_origin_is_verified_and_can_demand_the_gateways_certificate() {
    let (ca, home) = (OutsideCa::new("Inner"), Home::new());
    let (origin, own) = (Origin::https(&ca.server(), Some(&ca.pem)), ca.issue("gateway"));
    let misnamed =
        Origin::https(&ca.issue_with("other", |params| params.extended_key_usages.clear()), None);
    home.write("inner.pem", &ca.pem);
    home.write("other.pem", OutsideCa::new("Other").pem);
    home.write("own.crt", own.chain);
    home.write("own.key", own.key);
    let keyed = "origin_certificate = 'own.crt'\norigin_key = 'own.key'\n";
    let config = [
        route("/good", &origin.url) + keyed + "origin_ca = 'inner.pem'\n",
        route("/other-ca", &origin.url) + keyed + "origin_ca = 'other.pem'\n",
        route("/other-name", &misnamed.url) + "origin_ca = 'inner.pem'\n",
        route("/keyless", &origin.url) + "origin_ca = 'inner.pem'\n",
    ];
    let gateway = Gateway::start_in(home, &config.concat());
    let client = gateway.client(&gateway.issue("agent"));

    client.get("/other-ca").is_error(502, "origin_unreachable");
    client.get("/other-name").is_error(502, "origin_unreachable");
    assert_eq!(client.get("/keyless").status, 502);
    assert!(origin.requests().is_empty());
    let body = vec![7; 1 << 20];
    assert!(client.send(post("/good", body.clone())).body == body);
    let mut raw = client.raw();
    raw.upgrade("/good/ws");
    raw.send("ping");
    assert_eq!(raw.take(4), b"ping");
}

#[test]
fn one_origin_connection_serves_many_requests_each_under_its_own_identity() {
    let (origin, gateway, agent) = stage_with("workers = 1\nlimits.origin_idle_timeout = '1h'", "");
    gateway.client(&agent).send(post("/public", "body")).is_ok();
    gateway.client(&gateway.issue("other")).http2().get("/public").is_ok();
    gateway.anonymous().get("/public").is_ok();
    for (seen, name) in origin.requests().iter().zip([Some("agent"), Some("other"), None]) {
        assert_eq!((seen.connection, seen.header("drawbridge-agent")), (0, name));
    }
}

#[test]
fn an_idle_origin_connection_is_closed_by_the_gateway_first() {
    let origin = RawOrigin::start();
    let config = format!("limits.origin_idle_timeout = '100ms'\n{}", route("/", &origin.url));
    let gateway = Gateway::start(&config);
    let answer = gateway.client(&gateway.issue("agent")).connect().begin(get("/"));
    let mut upstream = origin.accept();
    upstream.head();
    upstream.send(EMPTY);
    answer().unwrap().head.is_ok();
    assert_eq!(upstream.rest(), "");
}

#[test]
fn when_a_pooled_connection_breaks_a_get_is_sent_again_and_a_post_never() {
    let (origin, _gateway, client) = scripted();
    let mut raw = client.raw();
    raw.request("GET /first", &[]);
    let mut upstream = origin.accept();
    upstream.head();
    upstream.send(EMPTY);
    raw.reply().is_ok();

    raw.request("GET /second", &[]);
    assert_contains(&upstream.head(), "GET /second");
    drop(upstream);
    let mut upstream = origin.accept();
    assert_contains(&upstream.head(), "drawbridge-agent: agent");
    upstream.send(EMPTY);
    raw.reply().is_ok();

    raw.request("POST /third", &["Content-Length: 0"]);
    assert_contains(&upstream.head(), "POST /third");
    drop(upstream);
    raw.reply().is_error(502, "origin_failed");
    assert!(origin.try_accept().is_none());
}

#[test]
fn a_connection_on_which_the_origin_said_close_or_wrote_more_is_not_used_again() {
    let (origin, _gateway, client) = scripted();
    let mut raw = client.raw();
    let closing = EMPTY.replace("OK\r\n", "OK\r\nConnection: close\r\n");
    let with_extra = format!("{EMPTY}HTTP/1.1 418 Stray\r\nContent-Length: 0\r\n\r\n");
    let mut still_open = Vec::new();
    for response in [&closing, &with_extra, EMPTY] {
        raw.request("POST /", &["Content-Length: 0"]);
        let mut upstream = origin.accept();
        upstream.head();
        upstream.send(response);
        raw.reply().is_ok();
        still_open.push(upstream);
    }
}

#[test]
fn a_response_that_breaks_off_is_never_passed_on_as_whole() {
    let (origin, gateway, client) = scripted();
    for client in client.both_protocols() {
        for framing in
            ["Content-Length: 9\r\n\r\nhalf", "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"]
        {
            let answer = client.connect().begin(get("/broken"));
            let mut upstream = origin.accept();
            upstream.head();
            upstream.send(format!("HTTP/1.1 200 OK\r\n{framing}"));
            let mut stream = answer().unwrap();
            stream.read_through("half");
            drop(upstream);
            stream.is_cut();
        }
    }
    assert_eq!(gateway.logged("/broken")["reason"], "origin_failed");
}

#[test]
fn old_and_unusual_responses_pass_and_garbage_is_a_bad_gateway() {
    let (origin, _gateway, client) = scripted();
    let cases = [
        ("HTTP/1.0 200 OK\r\n\r\nuntil the close", 200, "until the close"),
        ("HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 202 OK\r\nConnection: close\r\n\r\n", 202, ""),
        ("HTTP/1.1 304 Same\r\nContent-Length: 9\r\nConnection: close\r\n\r\n", 304, ""),
        ("HTTP/1.1 204 None\r\nConnection: close\r\n\r\n", 204, ""),
        ("SSH-2.0-OpenSSH\r\n", 502, "origin_failed"),
    ];
    for client in client.both_protocols() {
        let mut connection = client.connect();
        for (response, status, body) in cases {
            let answer = connection.begin(get("/"));
            let mut upstream = origin.accept();
            upstream.head();
            upstream.send(response);
            drop(upstream);
            let reply = answer().and_then(Stream::finish).expect(response);
            assert_eq!(reply.status, status);
            assert_contains(&reply.text(), body);
        }
    }
}

#[test]
fn origins_take_turns_and_one_that_is_down_costs_no_request() {
    let (home, origins) = (Home::new(), [Origin::start(), Origin::start()]);
    let urls = ["unix:down.sock", &origins[0].url, &origins[1].url];
    let gateway = Gateway::start_in(home, &format!("[[route]]\npath = '/'\norigin = {urls:?}"));
    let mut connection = gateway.client(&gateway.issue("agent")).connect();
    for _ in 0..12 {
        assert_eq!(connection.send(post("/", "once")).is_ok().text(), "once");
    }
    let [first, second] = origins.map(|origin| origin.requests().len());
    assert!(first + second == 12 && first.min(second) >= 4, "{first} and {second}");
    // It is passed over after its first failure, not tried at each of its turns.
    assert!((1..4).contains(&gateway.metric(r#"drawbridge_origin_failures_total{route="/"}"#)));
}

#[test]
fn an_only_origin_is_used_as_soon_as_it_is_back() {
    let gateway = Gateway::start(&route("/", "unix:late.sock"));
    let client = gateway.client(&gateway.issue("agent"));
    let reply = client.get("/");
    assert!(!reply.is_error(502, "origin_unreachable").text().contains("late.sock"));
    assert_contains(&gateway.process.stderr(), "late.sock");

    let _origin = Origin::unix(&gateway.path("late.sock"));
    client.get("/").is_ok();
}

#[test]
fn a_clients_broken_body_does_not_count_against_the_origin() {
    let (_origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    raw.request("POST /", &["Transfer-Encoding: chunked"]);
    raw.send("not a size\r\n");
    raw.reply().is_error(400, "bad_request");
    assert_eq!(gateway.metric(r#"drawbridge_origin_failures_total{route="/"}"#), 0);
}

#[test]
fn a_pooled_connection_that_the_origin_has_closed_costs_no_post() {
    let (origin, gateway, client) = scripted();
    let mut raw = client.raw();
    for path in ["/first", "/second"] {
        raw.request(&format!("POST {path}"), &["Content-Length: 0"]);
        let mut upstream = origin.accept();
        upstream.head();
        upstream.send(EMPTY);
        raw.reply().is_ok();
        drop(upstream);
        // Gives the close time to arrive: one that crosses a POST does fail it.
        gateway.logged(path);
    }
}

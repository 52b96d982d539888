//! Each limit, reached.

use std::time::Duration;

use crate::kit::{
    Call, Connection, Gateway, Home, OutsideCa, RawOrigin, Stream, get, post, route, stage_with,
    wait_until,
};

#[test]
fn a_handshake_that_stalls_is_closed() {
    let (_origin, gateway, _) = stage_with("limits.handshake_timeout = '200ms'", "");
    let (mut silent, mut halfway) = (gateway.tcp(), gateway.tcp());
    halfway.send([0x16, 3, 1, 2, 0, 1]);
    assert_eq!((silent.rest(), halfway.rest()), (String::new(), String::new()));
    wait_until("both count", || {
        gateway.metric(r#"drawbridge_handshakes_total{result="timeout"}"#) == 2
    });
}

#[test]
fn a_head_that_never_comes_or_never_ends_is_closed() {
    let (_origin, gateway, _) = stage_with("limits.header_timeout = '1s'", "");
    let silent = gateway.anonymous().both_protocols().map(|client| client.raw());
    let mut dripping = gateway.anonymous().raw();
    dripping.request("GET /public", &[]);
    dripping.reply().is_ok();
    dripping.send("GET /public HTTP/1.1\r\nX-Slow: ");
    wait_until("the drip is cut off", || dripping.try_send("a").is_err());
    for mut raw in silent {
        raw.rest();
    }
    assert_eq!(gateway.metric(r#"drawbridge_connections_cut_total{reason="header_timeout"}"#), 3);
}

#[test]
fn an_idle_connection_is_closed() {
    let (_origin, gateway, agent) = stage_with("limits.idle_timeout = '1s'", "");
    let connections = gateway.client(&agent).both_protocols().map(|client| {
        let mut connection = client.connect();
        connection.get("/").is_ok();
        connection
    });
    connections.iter().for_each(Connection::wait_closed);
}

#[test]
fn a_head_above_the_size_limit_is_refused() {
    let (origin, gateway, agent) = stage_with("limits.header_size = '8KiB'", "");
    for client in gateway.client(&agent).both_protocols() {
        let padded = |size| client.send(get("/").header("x-padding", &"a".repeat(size))).status;
        assert_eq!((padded(7000), padded(9000)), (200, 431));
    }
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn a_body_above_the_size_limit_is_refused_whether_declared_or_not() {
    let (origin, gateway, agent) = stage_with("limits.body_size = 1000", "");
    for client in gateway.client(&agent).both_protocols() {
        client.send(post("/fits", vec![0; 1000])).is_ok();
        client.send(post("/declared", vec![0; 1001])).is_error(413, "body_too_large");
        let (call, upload) = Call::upload("/streamed");
        upload.send(vec![0; 600]);
        upload.send(vec![0; 600]);
        client.send(call).is_error(413, "body_too_large");
    }
    for seen in origin.requests().iter().filter(|seen| seen.target != "/fits") {
        seen.wait_ended();
        assert!(seen.target == "/streamed" && !seen.body_is_whole() && seen.body().len() <= 1000);
    }
}

#[test]
fn a_body_that_stalls_is_given_up() {
    let (origin, gateway, agent) = stage_with("limits.body_timeout = '300ms'", "");
    for client in gateway.client(&agent).both_protocols() {
        let (call, upload) = Call::upload("/slow");
        upload.send("some");
        client.send(call).is_error(408, "body_timeout");
        origin.request("/slow").wait_ended();
    }
}

#[test]
fn an_origin_that_does_not_answer_is_given_up() {
    let (origin, gateway, agent) = stage_with("limits.response_timeout = '300ms'", "");
    gateway.client(&agent).get("/stall").is_error(504, "origin_timeout");
    origin.request("/stall").wait_ended();
}

#[test]
fn an_origin_that_does_not_finish_its_handshake_is_given_up() {
    let (origin, home) = (RawOrigin::start(), Home::new());
    home.write("inner.pem", OutsideCa::new("Inner").pem);
    let route = route("/", &origin.url.replace("http:", "https:"));
    let config = format!("limits.connect_timeout = '200ms'\n{route}origin_ca = 'inner.pem'");
    let gateway = Gateway::start_in(home, &config);
    gateway.client(&gateway.issue("agent")).get("/").is_error(502, "origin_unreachable");
}

#[test]
fn at_the_connection_limit_newcomers_are_turned_away_and_revoke_still_works() {
    let (_origin, gateway, agent) = stage_with("limits.connections = 2", "");
    let streams = [(); 2].map(|()| gateway.client(&agent).connect().open(get("/sse")));
    assert!(gateway.anonymous().try_connect().is_err());
    assert_eq!(gateway.metric("drawbridge_connections_refused_total"), 1);

    assert_eq!(gateway.revoke(&agent)["connections_closed"], 2);
    streams.into_iter().for_each(Stream::is_cut);
    wait_until("there is room again", || gateway.anonymous().try_connect().is_ok());
}

#[test]
fn an_http2_connection_runs_no_more_streams_than_the_limit() {
    let (origin, gateway, agent) = stage_with("limits.streams = 2", "");
    let mut connection = gateway.client(&agent).http2().connect();
    let [first, _second] = [(); 2].map(|()| connection.open(get("/sse")));
    let third = connection.begin(get("/third"));
    std::thread::sleep(Duration::from_millis(200));
    assert_eq!(origin.requests().len(), 2);
    drop(first);
    third().unwrap().head.is_ok();
}

#[test]
fn what_is_not_tls_or_not_http_ends_only_its_own_connection() {
    let (_origin, gateway, agent) = stage_with("workers = 1", "");
    let mut plain = gateway.tcp();
    plain.send("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n");
    assert!(!plain.rest().contains("200"));
    for client in gateway.anonymous().both_protocols() {
        let mut raw = client.raw();
        raw.send([0xff; 64]);
        raw.rest();
    }
    gateway.client(&agent).get("/").is_ok();
}

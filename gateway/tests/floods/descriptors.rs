//! More sockets than the gateway may open.

use drawbridge_certs::Timestamp;
use drawbridge_certs::aauth::{Presenting, Signer};
use http::uri::PathAndQuery;
use http::{HeaderMap, Method};

use crate::enrollment::steps::{Token, new_key, with_key};
use crate::floods::siege::{FEW_DESCRIPTORS, Siege};
use crate::kit::{Frame, Frames, Gateway, Origin, get, route, wait_until};

/// Lets one agent stand in for many.
const UNBUDGETED: &str = "agent_limits = { connections = 1000, origin_sockets = 1000 }";

#[test]
fn silent_connections_give_way_to_agents_and_to_their_origin_sockets() {
    let siege = Siege::start(FEW_DESCRIPTORS, UNBUDGETED);
    let mut crowd: Vec<_> = (0..2 * FEW_DESCRIPTORS).map(|_| siege.tcp()).collect();
    assert_eq!(crowd[0].rest(), "");

    // Several times what is kept in reserve for origins.
    let mut connection = siege.agent().http2().connect();
    let streams: Vec<_> = (0..80).map(|_| connection.open(get("/sse"))).collect();
    assert!(streams.iter().all(|stream| stream.head.status == 200));
    siege.holds();
}

#[test]
fn anonymous_requests_cannot_take_every_socket_to_the_origin() {
    let siege = Siege::start(FEW_DESCRIPTORS, "");
    let mut hog = Frames::open(&siege.anonymous(), 1 << 16);
    hog.send(Frame::streams().take(250).map(|id| Frame::get(id, "/public/stall"))).unwrap();
    wait_until("the rest are refused", || {
        siege.metric(r#"drawbridge_refusals_total{reason="overloaded"}"#) >= 100
    });
    siege.agent().get("/mcp").is_ok();
    assert_eq!(siege.cut("evicted"), 1);
    assert_eq!(siege.logged("/public/stall")["reason"], "overloaded");
    wait_until("the log says why", || {
        siege.access_log().iter().any(|it| it["reason"] == "evicted")
    });
    siege.holds();
}

#[test]
fn agents_that_fill_the_gateway_are_not_evicted_and_still_reach_the_origin() {
    let siege = Siege::start(FEW_DESCRIPTORS, UNBUDGETED);
    let agent = siege.agent();
    let connect = |_| {
        let mut connection = agent.try_connect().ok()?;
        connection.get("/.drawbridge/healthz").is_ok();
        Some(connection)
    };
    let mut crowd: Vec<_> = (0..FEW_DESCRIPTORS).map_while(connect).collect();
    assert!((100..FEW_DESCRIPTORS).contains(&crowd.len()), "{}", crowd.len());
    assert_eq!(siege.metric("drawbridge_connections_refused_total"), 1);
    for connection in &mut crowd {
        connection.get("/mcp").is_ok();
    }
    siege.holds_for_the_veteran();
}

#[test]
fn an_agent_key_keeps_its_connection_only_while_it_is_good() {
    let siege = Siege::start(FEW_DESCRIPTORS, "limits.connections = 5");
    let key = Token::mint(&siege, "").agent_key(&siege, "keyed");
    let flood = || {
        let mut crowd: Vec<_> = (0..10).map(|_| siege.tcp()).collect();
        assert_eq!(crowd[4].rest(), "");
        crowd
    };
    let mut connection = siege.anonymous().connect();
    connection.send(with_key(get("/keys"), &key)).is_ok();
    let _first = flood();
    connection.send(with_key(get("/keys"), &key)).is_ok();

    siege.run("revoke --agent keyed").succeeds();
    connection.send(with_key(get("/keys"), &key)).is_refused("certificate_revoked");
    let _second = flood();
    connection.wait_closed();
    siege.holds();
}

#[test]
fn a_key_that_anyone_can_make_keeps_no_connection() {
    let siege = Siege::start(FEW_DESCRIPTORS, "[aauth]");
    let open = route("/open", &siege.origin.url);
    siege.reconfigure(&format!(
        "limits.connections = 5\n[aauth]\n{open}accept = ['aauth_pseudonym']"
    ));
    let signer = Signer::of(new_key()).unwrap();
    let host = format!("localhost:{}", siege.address.port());
    let stream = |_| {
        let mut headers = HeaderMap::new();
        let request = (&Method::GET, &*host, &PathAndQuery::from_static("/open/sse"));
        signer.sign_request(request, &mut headers, b"", Presenting::Key, Timestamp::now()).unwrap();
        let call = headers.iter().fold(get("/open/sse"), |call, (name, value)| {
            call.header(name.as_str(), value.to_str().unwrap())
        });
        let stream = siege.anonymous().connect().open(call);
        stream.head.is_ok();
        stream
    };
    let mut crowd: Vec<_> = (0..10).map(stream).collect();
    crowd.swap_remove(0).is_cut();
    siege.holds();
}

#[test]
fn an_agent_cannot_use_up_the_descriptors_that_revoke_needs() {
    // Each worker holds descriptors of its own, and a large machine has this many.
    let origin = Origin::start();
    let gateway = Gateway::start_limited(
        &["-n 400"],
        &format!("workers = 48\n{UNBUDGETED}\n{}", origin.routes()),
    );
    let agent = gateway.issue("agent");
    let mut connection = gateway.client(&agent).http2().connect();
    let mut streams: Vec<_> = (0..200).map(|_| connection.open(get("/sse"))).collect();
    streams.pop().unwrap().head.is_error(503, "overloaded");

    gateway.revoke(&agent);
    streams.swap_remove(0).is_cut();
}

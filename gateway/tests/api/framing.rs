//! Where one HTTP/1 request ends and the next begins, also across an idle connection's parking.

use std::time::Duration;

use rustix::process::Signal;

use crate::kit::{Gateway, Raw, RawOrigin, assert_contains, get, route, stage};

const HIDDEN: &str = "GET /public/hidden HTTP/1.1\r\nHost: localhost\r\n\r\n";

/// Several times as long as a connection may idle before it is parked. Parking does not show from
/// outside, so there is nothing to wait for; too short a pause would only weaken a test.
fn pause() {
    std::thread::sleep(Duration::from_millis(300));
}

fn posting(body: &str) -> String {
    format!(
        "POST /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

#[track_caller]
fn echoes(raw: &mut Raw, body: &str) {
    raw.send(posting(body));
    assert_eq!(raw.reply().is_ok().text(), body);
}

#[test]
fn an_idle_connection_is_used_again_and_is_still_cut_by_a_revocation() {
    let (origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    for body in ["one", "two", "three"] {
        pause();
        echoes(&mut raw, body);
        assert_eq!(origin.last().header("drawbridge-agent"), Some("agent"));
    }
    pause();
    assert_eq!(gateway.revoke(&agent)["connections_closed"], 1);
    raw.wait_reset();
}

#[test]
fn a_head_that_comes_in_pieces_is_one_request_and_keeps_the_connection() {
    let (_origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    for body in ["first", "second"] {
        for piece in posting(body).as_bytes().chunks(25) {
            raw.send(piece);
            pause();
        }
        let reply = raw.reply();
        assert_eq!((reply.text().as_str(), reply.header("connection")), (body, None));
    }
    echoes(&mut raw, "third");
}

#[test]
fn a_head_that_began_behind_the_last_request_survives_the_pause() {
    let (_origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    let second = posting("second");
    let (early, late) = second.split_at(20);
    raw.send(posting("first") + early);
    assert_eq!(raw.reply().text(), "first");
    pause();
    raw.send(late);
    assert_eq!(raw.reply().text(), "second");
    echoes(&mut raw, "third");
}

#[cfg(target_os = "linux")]
#[test]
fn waiting_for_the_rest_of_a_head_does_not_spin() {
    let (_origin, gateway, _) = stage();
    let ticks = || -> u64 {
        let pid = gateway.process.pid().as_raw_nonzero();
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        let user_and_system = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        user_and_system.map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    let mut raw = gateway.anonymous().raw();
    raw.send("GET /public HT");
    pause();

    let before = ticks();
    std::thread::sleep(Duration::from_secs(1));
    // Processor time, in hundredths of a second. A loaded machine does not add to it.
    let used = ticks() - before;
    assert!(used < 10, "{used}% of a core went into waiting");
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let (origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    pause();
    raw.send(posting("slow").replace("/echo", "/stall") + &posting("two") + &posting("three"));
    origin.request("/stall");
    pause();
    origin.push("go");
    assert_eq!([(); 3].map(|()| raw.reply().text()), ["slow", "two", "three"]);
}

#[test]
fn pipelined_requests_that_come_just_as_the_connection_is_parked_are_all_answered() {
    const PROBE: &str = "GET /.drawbridge/healthz HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let (_origin, gateway, _) = stage();
    let mut raw = gateway.anonymous().raw();
    // hyper pauses after a number of requests, with the rest still in its buffer.
    for count in [2, 17, 100] {
        raw.send(PROBE);
        raw.reply().is_ok();
        // The gateway wakes to find both the requests and that it is time to park.
        gateway.process.signal(Signal::STOP);
        pause();
        raw.send(PROBE.repeat(count));
        gateway.process.signal(Signal::CONT);
        for _ in 0..count {
            raw.reply().is_ok();
        }
    }
}

#[test]
fn a_pipelined_request_is_not_forwarded_after_a_revocation() {
    let (origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    raw.send(posting("").replace("/echo", "/stall") + &posting("queued"));
    origin.request("/stall");
    gateway.revoke(&agent);
    origin.push("go");
    assert_eq!(raw.rest(), "");
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn the_body_of_a_refused_request_is_never_read_as_a_request() {
    let (origin, gateway, _) = stage();
    let length = format!("Content-Length: {}", HIDDEN.len());
    for headers in [&[&*length][..], &[&length, "Expect: 100-continue"]] {
        let mut raw = gateway.anonymous().raw();
        raw.request("POST /private", headers);
        let reply = raw.reply();
        assert_eq!(reply.is_refused("certificate_required").header("connection"), Some("close"));
        pause();
        let _ = raw.try_send(HIDDEN);
        assert_eq!(raw.rest(), "");
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn a_body_that_the_gateway_had_no_use_for_is_never_read_as_a_request() {
    let (origin, gateway, _) = stage();
    for line in ["POST /.drawbridge/healthz", "GET /public"] {
        let mut raw = gateway.anonymous().raw();
        raw.request(line, &["Transfer-Encoding: chunked", "Connection: keep-alive"]);
        raw.send(format!("{:x}\r\n", HIDDEN.len()));
        pause();
        let _ = raw.try_send(format!("{HIDDEN}\r\n0\r\n\r\n"));
        let _ =
            raw.try_send("GET /private HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
        assert_contains(&raw.rest(), "200 OK");
    }
    assert!(origin.requests().iter().all(|seen| seen.target == "/public"));
}

#[test]
fn a_body_that_the_origin_answered_early_is_never_read_as_a_request() {
    let origin = RawOrigin::start();
    let gateway = Gateway::start(&(route("/public", &origin.url) + "access = 'public'"));
    let mut raw = gateway.anonymous().raw();
    raw.request("POST /public", &[&format!("Content-Length: {}", HIDDEN.len())]);
    let mut upstream = origin.accept();
    upstream.head();
    upstream.send("HTTP/1.1 401 Unauthorized\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(raw.reply().status, 401);

    pause();
    let _ = raw.try_send(HIDDEN);
    assert_eq!((raw.rest(), upstream.rest()), (String::new(), String::new()));
    assert!(origin.try_accept().is_none());
}

#[test]
fn a_chunked_body_reaches_the_origin_whatever_the_method() {
    let (origin, gateway, agent) = stage();
    for method in ["POST", "DELETE", "GET"] {
        let mut raw = gateway.client(&agent).raw();
        raw.request(&format!("{method} /echo"), &["Transfer-Encoding: chunked"]);
        raw.send("2\r\nab\r\n1;note=x\r\nc\r\n0\r\n\r\n");
        raw.reply().is_ok();
        assert_eq!(origin.last().body(), b"abc", "{method}");
    }
}

#[test]
fn a_request_with_two_framings_reaches_the_origin_with_one_and_ends_the_connection() {
    let (origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    raw.request("POST /echo", &["Content-Length: 1", "Transfer-Encoding: chunked"]);
    raw.send(format!("3\r\nabc\r\n0\r\n\r\n{HIDDEN}"));
    assert_eq!(raw.reply().text(), "abc");
    assert_eq!(origin.request("/echo").header("content-length"), None);
    // RFC 9112, 6.1: the connection must close, as a hop before us may have read it otherwise.
    assert_eq!(origin.requests().len(), 1);
    assert_eq!(raw.rest(), "");
}

#[test]
fn malformed_framing_is_refused() {
    let (origin, gateway, agent) = stage();
    let cases: [&[&str]; 6] = [
        &["Content-Length: 1", "Content-Length: 2"],
        &["Content-Length: +5"],
        &["Transfer-Encoding: gzip, chunked"],
        &["Transfer-Encoding: chunked", "Transfer-Encoding: chunked"],
        &["Transfer-Encoding : chunked"],
        &["X-Folded: a", " b"],
    ];
    for headers in cases {
        let mut raw = gateway.client(&agent).raw();
        raw.request("POST /echo", headers);
        let _ = raw.try_send("0\r\n\r\n");
        assert_eq!(raw.reply().status, 400, "{headers:?}");
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn a_client_that_expects_100_continue_gets_it() {
    let (origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    raw.request("POST /echo", &["Content-Length: 2", "Expect: 100-continue"]);
    assert_eq!(raw.reply().status, 100);
    raw.send("ok");
    assert_eq!(raw.reply().text(), "ok");
    assert_eq!(origin.last().header("expect"), None);
}

#[test]
fn an_http_1_0_client_gets_its_answer_and_a_close() {
    let (_origin, gateway, agent) = stage();
    let mut raw = gateway.client(&agent).raw();
    raw.send(posting("old").replace("HTTP/1.1", "HTTP/1.0"));
    assert_eq!(raw.reply().is_ok().text(), "old");
    assert_eq!(raw.rest(), "");
}

#[test]
fn an_answer_to_head_has_no_body_and_keeps_the_connection() {
    let (_origin, gateway, _) = stage();
    for client in gateway.anonymous().both_protocols() {
        let mut connection = client.connect();
        let refused = connection.send(get("/private").method(http::Method::HEAD));
        assert!(refused.is_refused("certificate_required").body.is_empty());
        let head = get("/public").method(http::Method::HEAD).header("reply-content-length", "9");
        assert_eq!(connection.send(head).is_ok().header("content-length"), Some("9"));
        connection.get("/public").is_ok();
    }
}

#[test]
fn a_response_that_breaks_off_arrives_as_far_as_it_got_and_never_looks_whole() {
    let origin = RawOrigin::start();
    let gateway = Gateway::start(&route("/", &origin.url));
    let agent = gateway.issue("agent");
    for version in ["1.1", "1.0"] {
        let mut client = gateway.client(&agent).raw();
        client.send(format!("GET /x HTTP/{version}\r\nHost: localhost\r\n\r\n"));
        let mut server = origin.accept();
        server.head();
        server.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\npart\r\nbroken");
        drop(server);
        let mut received = Vec::new();
        let end = std::io::Read::read_to_end(client.socket(), &mut received);
        assert_contains(&String::from_utf8_lossy(&received), "part");
        assert!(end.is_err(), "HTTP/{version} ended with a close_notify");
    }
}

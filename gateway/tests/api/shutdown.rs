//! The drain on SIGTERM.

use std::time::Duration;

use rustix::process::Signal;

use crate::kit::{
    Client, Connection, Frame, Frames, Gateway, RawOrigin, get, post, route, stage_with, wait_until,
};

const ENDLESS_DRAIN: &str = "limits.drain_timeout = '1h'";

fn begin_drain(gateway: &Gateway) {
    gateway.process.signal(Signal::TERM);
    wait_until("it is not ready", || gateway.admin("GET", "/readyz", "").status == 503);
}

#[test]
fn open_requests_finish_while_idle_connections_and_newcomers_are_closed() {
    let (origin, mut gateway, agent) = stage_with(ENDLESS_DRAIN, "");
    let clients = gateway.client(&agent).both_protocols();
    let mut idle = clients.each_ref().map(Client::connect);
    for connection in &mut idle {
        connection.get("/").is_ok();
    }
    let answers = clients.map(|client| client.connect().begin(post("/stall", "finished")));
    wait_until("both have arrived", || origin.requests().len() == 4);

    begin_drain(&gateway);
    idle.iter().for_each(Connection::wait_closed);
    wait_until("the port is closed", || gateway.anonymous().try_connect().is_err());
    origin.push("go");

    for answer in answers {
        assert_eq!(answer().unwrap().finish().unwrap().text(), "finished");
    }
    gateway.process.finish().succeeds();
    assert_eq!(gateway.access_log().len(), 4);
    assert!(!gateway.path("data/admin.sock").exists());
}

#[test]
fn the_drain_is_bounded() {
    let (origin, mut gateway, agent) = stage_with("limits.drain_timeout = '200ms'", "");
    let stream = gateway.client(&agent).http2().connect().open(get("/sse"));
    let [mut socket, mut not_reading] = [(); 2].map(|()| gateway.client(&agent).raw());
    socket.upgrade("/ws");
    not_reading.request("GET /flood", &[]);
    origin.request("/flood");

    gateway.stop(Signal::TERM).succeeds();

    stream.is_cut();
    for path in ["/sse", "/ws", "/flood"] {
        assert_eq!(gateway.logged(path)["reason"], "shutdown");
    }
}

#[test]
fn a_stream_can_be_revoked_during_the_drain_and_a_second_signal_ends_it() {
    let (_origin, mut gateway, agent) = stage_with(ENDLESS_DRAIN, "");
    let revoked = gateway.client(&agent).connect().open(get("/sse"));
    let other = gateway.anonymous().connect().open(get("/public/sse"));
    begin_drain(&gateway);

    gateway.revoke(&agent);
    revoked.is_cut();
    gateway.stop(Signal::INT).succeeds();
    other.is_cut();
}

#[test]
fn a_slow_http2_reader_gets_all_of_a_response_that_ends_its_connection() {
    const LENGTH: usize = 1 << 20;
    let origin = RawOrigin::start();
    let config = format!("{ENDLESS_DRAIN}\n{}", route("/", &origin.url));
    let mut gateway = Gateway::start(&config);
    let mut client = Frames::open(&gateway.client(&gateway.issue("agent")), 1 << 30);
    client.send([Frame::get(1, "/large")]).unwrap();
    let mut upstream = origin.accept();
    upstream.head();
    gateway.process.signal(Signal::TERM);
    let ping = std::iter::from_fn(|| client.read()).find(|frame| frame.kind == Frame::PING);
    client.send([Frame { flags: Frame::ACK, ..ping.unwrap() }]).unwrap();

    let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {LENGTH}\r\n\r\n");
    std::thread::spawn(move || upstream.send(head + &"x".repeat(LENGTH)));
    let mut received = 0;
    // The gateway is done while its kernel still holds the end. A closed socket would answer the
    // next window update with a reset, and drop that.
    while let Some(frame) = client.read() {
        if frame.kind == Frame::DATA {
            received += frame.payload.len();
            std::thread::sleep(Duration::from_millis(15));
            let _ = client.send([Frame::widen(0, 1)]);
        }
    }
    assert_eq!(received, LENGTH);
    drop(client);
    gateway.process.finish().succeeds();
}

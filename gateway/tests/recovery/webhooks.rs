//! Webhooks are signed, in order, retried within bounds, and never in a revocation's way.

use std::net::TcpStream;

use aws_lc_rs::hmac;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drawbridge_certs::Sha256;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::kit::{
    Gateway, Home, Origin, OutsideCa, Raw, RawOrigin, as_people_save_it, assert_contains, route,
    wait_until,
};
use crate::recovery::steps::{lose_everything, restore_after};

const SECRET: [u8; 32] = [7; 32];

/// A request that has been read, and not answered.
struct Delivery {
    socket: Raw<TcpStream>,
    head: String,
    body: String,
}

fn secret_line(secret: &[u8]) -> String {
    format!("whsec_{}\n", STANDARD.encode(secret))
}

fn config(url: &str, settings: &str) -> String {
    let hook = format!("[[webhook]]\nurl = '{url}/hook?key=hunter2'\nsecret_file = 'secret'");
    format!("{}{hook}\nname = 'siem'\n{settings}", route("/", "unix:unused.sock"))
}

fn stage(settings: &str) -> (RawOrigin, Gateway) {
    let (receiver, home) = (RawOrigin::start(), Home::new());
    home.write("secret", secret_line(&SECRET));
    let gateway = Gateway::start_in(home, &config(&receiver.url, settings));
    (receiver, gateway)
}

fn metric(gateway: &Gateway, name: &str) -> u64 {
    gateway.metric(&format!("drawbridge_webhook_{name}{{webhook=\"siem\"}}"))
}

impl Delivery {
    #[track_caller]
    fn next(receiver: &RawOrigin) -> Self {
        let mut socket = receiver.accept();
        let mut delivery = Self { head: socket.head(), socket, body: String::new() };
        let length = delivery.header("content-length").parse().unwrap();
        delivery.body = String::from_utf8(delivery.socket.take(length)).unwrap();
        delivery
    }

    /// `status` may be followed by header lines. Returns the event.
    fn answer(mut self, status: &str) -> Value {
        self.socket.send(format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\n\r\n"));
        serde_json::from_str::<Value>(&self.body).unwrap()["data"].take()
    }

    fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap()
    }

    fn is_signed_with(&self, secret: &[u8]) -> bool {
        let signed = [self.header("webhook-id"), self.header("webhook-timestamp"), &self.body];
        let tag =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), signed.join(".").as_bytes());
        let expected = format!("v1,{}", STANDARD.encode(tag));
        self.header("webhook-signature").split(' ').any(|signature| signature == expected)
    }
}

#[test]
fn wanted_events_arrive_signed_and_in_order() {
    let (receiver, gateway) = stage("events = ['revoke', 'ban']");
    gateway.issue("agent");
    gateway.run("revoke --agent agent --reason leaked").succeeds();
    let log = gateway.json("audit");
    for (event, kind) in [(&log[1], "drawbridge.revoke"), (&log[2], "drawbridge.ban")] {
        let delivery = Delivery::next(&receiver);
        assert!(
            delivery.head.starts_with("POST /hook?key=hunter2 ")
                && delivery.is_signed_with(&SECRET)
        );
        assert_eq!(
            delivery.header("webhook-id"),
            format!("msg_{}", event["hash"].as_str().unwrap())
        );
        let body = json!({ "type": kind, "timestamp": event["time"], "data": event });
        assert_eq!(serde_json::from_str::<Value>(&delivery.body).unwrap(), body);
        delivery.answer("204 No Content");
    }
    let delivered = r#"drawbridge_webhook_attempts_total{result="delivered",webhook="siem"}"#;
    wait_until("both are counted", || gateway.metric(delivered) == 2);
}

#[test]
fn retries_are_bounded_keep_their_id_and_follow_no_redirect() {
    let (receiver, mut gateway) = stage("retry = ['10ms', '10ms']");
    let elsewhere = RawOrigin::start();
    gateway.revoke(&gateway.issue("agent"));
    let mut ids = Vec::new();
    for status in ["500 Oops", &format!("307 Moved\r\nLocation: {}", elsewhere.url), "404 No"] {
        let delivery = Delivery::next(&receiver);
        ids.push(delivery.header("webhook-id").to_owned());
        assert_eq!(delivery.answer(status)["action"], "issue");
    }
    assert!(ids.iter().all(|id| *id == ids[0]));
    assert_eq!(Delivery::next(&receiver).answer("200 OK")["action"], "revoke");
    assert_eq!(metric(&gateway, "dropped_total"), 1);
    assert!(elsewhere.try_accept().is_none());
    let log = gateway.stop(Signal::TERM).stderr;
    assert_contains(&log, "gave up on event 1: it answered 404");
    assert!(!log.contains("hunter2") && !log.contains(&STANDARD.encode(SECRET)));
}

#[test]
fn a_receiver_that_hangs_holds_up_nothing_and_a_crash_loses_nothing() {
    let (receiver, mut gateway) = stage("timeout = '60s'");
    let agent = gateway.issue("agent");
    Delivery::next(&receiver).answer("200 OK");
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    let _unanswered = Delivery::next(&receiver);
    gateway.revoke(&agent);
    wait_until("the backlog shows", || metric(&gateway, "backlog") == 2);

    assert_eq!(gateway.stop(Signal::KILL).status, None);
    gateway.start_again();
    let mut actions = Vec::new();
    while actions.last() != Some(&json!("revoke")) {
        actions.push(Delivery::next(&receiver).answer("200 OK")["action"].clone());
    }
    assert!(actions.ends_with(&[json!("suspend"), json!("revoke")]), "{actions:?}");
    let cursor = format!("data/webhook-{:.16}.cursor", Sha256::of(b"siem"));
    wait_until("the place is saved", || gateway.read(&cursor).contains(r#""number":3"#));

    gateway.restart();
    gateway.issue("later");
    assert_eq!(Delivery::next(&receiver).answer("200 OK")["number"], 4);
}

#[test]
fn an_attempt_that_takes_too_long_is_given_up() {
    let (_receiver, gateway) = stage("timeout = '50ms'\nretry = []");
    gateway.issue("agent");
    wait_until("the event is dropped", || metric(&gateway, "dropped_total") == 1);
    assert_contains(&gateway.process.stderr(), "did not answer within 50ms");
}

#[test]
fn gone_stops_a_webhook_until_a_reload_which_can_also_add_a_secret() {
    let (receiver, gateway) = stage("retry = []");
    gateway.issue("agent");
    Delivery::next(&receiver).answer("410 Gone");
    wait_until("it is off", || gateway.process.stderr().contains("off until a reload"));
    gateway.issue("other");
    wait_until("events wait", || metric(&gateway, "backlog") == 2);
    assert!(receiver.try_accept().is_none());

    gateway.write("secret", secret_line(&[8; 24]) + &secret_line(&SECRET));
    gateway.run("reload").succeeds();
    let delivery = Delivery::next(&receiver);
    assert!(delivery.is_signed_with(&SECRET) && delivery.is_signed_with(&[8; 24]));
    assert_eq!(delivery.answer("200 OK")["number"], 1);
}

#[test]
fn a_receiver_hears_of_a_restore() {
    let (receiver, mut gateway) = stage("events = ['restore']");
    gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    restore_after(&mut gateway, lose_everything);
    assert_eq!(Delivery::next(&receiver).answer("200 OK")["number"], 2);
}

#[test]
fn https_is_verified_and_a_reload_adds_a_receiver() {
    let ca = OutsideCa::new("Corp");
    let (receiver, gateway) =
        (Origin::https(&ca.server(), None), Gateway::start(&route("/", "unix:unused.sock")));
    gateway.write("secret", secret_line(&SECRET));
    gateway.write("right.pem", &ca.pem);
    gateway.write("wrong.pem", OutsideCa::new("Other").pem);
    gateway.reload(&config(&receiver.url, "ca = 'wrong.pem'")).succeeds();
    let agent = gateway.issue("agent");
    wait_until("it fails", || gateway.process.stderr().contains("UnknownIssuer"));
    assert!(receiver.requests().is_empty());

    gateway.reload(&config(&receiver.url, "ca = 'right.pem'")).succeeds();
    let seen = receiver.request("/hook?key=hunter2");
    wait_until("the body is there", || seen.body_is_whole());
    assert_contains(&String::from_utf8(seen.body()).unwrap(), &agent.serial);
}

#[test]
fn bad_settings_are_named_and_no_secret_is_quoted() {
    let home = Home::new();
    let check = |config: String| {
        home.write("c.toml", config);
        home.run("check-config c.toml")
    };
    let url = "https://siem.invalid";
    check(config(url, "")).fails("secret: No such file");
    for secret in ["whsec_c2hvcnQ=", "hunter2 is not base64", ""] {
        home.write("secret", secret);
        assert!(!check(config(url, "")).fails("at least 24 bytes").stderr.contains("hunter2"));
    }
    for file in as_people_save_it(&secret_line(&SECRET)) {
        home.write("secret", file);
        check(config(url, "")).succeeds();
    }
    assert!(
        !check(config("http://siem.invalid", "")).fails("must be https").stderr.contains("hunter2")
    );
    let twin = format!("[[webhook]]\nurl = '{url}'\nsecret_file = 'secret'\nname = 'siem'");
    for (settings, cause) in [
        ("events = []", "`events` is empty"),
        ("events = ['revoked']", "not an action"),
        ("timeout = '2m'", "at most 1m"),
        ("secret = 'x'", "unknown key"),
        (&format!("retry = [{}]", "'1s',".repeat(21)), "at most 20"),
        (&twin, "two webhooks are called"),
    ] {
        check(config(url, settings)).fails(cause);
    }
}

#[test]
fn an_event_that_the_receiver_rejects_holds_up_no_later_one() {
    let (receiver, gateway) = stage("retry = ['1h']");
    let [agent, _] = ["agent", "other"].map(|name| gateway.issue(name));
    gateway.revoke(&agent);
    for status in ["413 Too Large", "422 Unprocessable"] {
        assert_eq!(Delivery::next(&receiver).answer(status)["action"], "issue");
    }
    assert_eq!(Delivery::next(&receiver).answer("200 OK")["action"], "revoke");
    assert_eq!(metric(&gateway, "dropped_total"), 2);
}

//! Signed checkpoints show a tail that was cut, and a chain that was written anew.

use std::fs;
use std::io::{BufRead as _, BufReader, Write as _};
use std::os::unix::net::UnixListener;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::kit::{Gateway, Home, as_people_save_it, assert_contains, stage, wait_for, wait_until};
use crate::recovery::steps::{STORE, assert_refused, decoded, snapshot};
use crate::restart::browser::Browser;

const FILE: &str = "data/audit.checkpoints";

/// The events that the gateway's own file names.
fn numbers(gateway: &Gateway) -> Vec<Value> {
    let file = fs::read_to_string(gateway.path(FILE)).unwrap_or_default();
    let envelopes = file.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    envelopes.map(|envelope| decoded(&envelope["payload"])["number"].clone()).collect()
}

#[test]
fn a_cut_tail_shows_even_after_kill_9_and_later_events_do_not_cover_it_up() {
    let (_origin, mut gateway, agent) = stage();
    let older = snapshot(&mut gateway);
    gateway.revoke(&agent);
    wait_until("the checkpoint follows", || numbers(&gateway) == [2]);
    gateway.run("audit verify").succeeds().prints("cover it up to event 2");
    assert_eq!(gateway.stop(Signal::KILL).status, None);

    gateway.write(STORE, older);
    gateway.run("audit verify").fails("ends at event 1, and a checkpoint shows event 2");
    gateway.start_again();
    gateway.issue("one");
    gateway.issue("two");
    gateway.run("audit verify").fails("event 2 is not the checkpoint's");
    assert_eq!(gateway.admin("GET", "/v1/audit/verify", "").status, 409);
    gateway.revoke(&agent);
    assert_contains(&gateway.stop(Signal::TERM).succeeds().stderr, "contradicts the checkpoint");
    assert_eq!(numbers(&gateway), [2, 4]);
}

#[test]
fn a_copy_kept_elsewhere_or_the_log_shows_it_when_the_own_file_was_removed_too() {
    let (_origin, mut gateway, agent) = stage();
    let older = snapshot(&mut gateway);
    let mut kept = gateway.run("audit checkpoint").stdout;
    gateway.revoke(&agent);
    kept += &gateway.run("audit checkpoint").stdout;
    for file in as_people_save_it(&kept) {
        gateway.write("kept", file);
        assert_eq!(gateway.json("audit verify --checkpoint kept")["checkpoint"], 2);
    }
    let log = gateway.stop(Signal::TERM).stderr;
    gateway.write("log", log);
    assert_eq!(numbers(&gateway), [2]);

    gateway.write(STORE, older);
    fs::remove_file(gateway.path(FILE)).unwrap();
    assert_contains(&gateway.run("audit verify").succeeds().stderr, "there is no checkpoint");
    gateway.run("audit verify --checkpoint log").fails("was cut");
    gateway.start_again();
    gateway.issue("other");
    gateway.run("audit verify --checkpoint kept").fails("cut or rewritten");
}

#[test]
fn a_checkpoint_that_is_altered_foreign_or_something_else_is_refused() {
    let ((_origin, gateway, _), (_other_origin, other, _)) = (stage(), stage());
    let genuine = gateway.json("audit checkpoint");
    let mut payload = decoded(&genuine["payload"]);
    payload["number"] = json!(0);
    let mut altered = genuine.clone();
    altered["payload"] = json!(STANDARD.encode(payload.to_string()));
    let status = gateway.admin("GET", "/v1/signing-status", "").text();

    for (file, cause) in [
        (format!("{genuine}\n{altered}"), "line 2: the checkpoint was altered"),
        (other.run("audit checkpoint").stdout, "not from a bridge authority under this"),
        (status, "not an audit checkpoint"),
        (genuine.to_string()[..400].to_owned(), "not an audit checkpoint"),
        (String::new(), "holds no audit checkpoint"),
    ] {
        gateway.write("given", file);
        gateway.run("audit verify --checkpoint given").fails(cause);
    }
    let [signatures, payload, kind] =
        ["signatures", "payload", "payloadType"].map(|it| &genuine[it]);
    let reordered =
        format!(r#"{{"signatures":{signatures},"payload":{payload},"payloadType":{kind}}}"#);
    gateway.write("given", format!("{genuine:#}\n{reordered}"));
    gateway.run("audit verify --checkpoint given").succeeds();
}

#[test]
fn a_checkpoint_that_cannot_be_written_stops_no_revocation() {
    let (_origin, mut gateway, agent) = stage();
    gateway.stop(Signal::TERM).succeeds();
    fs::remove_file(gateway.path(FILE)).unwrap();
    fs::create_dir(gateway.path(FILE)).unwrap();
    gateway.start_again();
    gateway.revoke(&agent);
    assert_refused(&gateway, &agent, "revoked");
    let log = gateway.stop(Signal::TERM).succeeds().stderr.clone();
    assert_eq!(log.matches("no audit checkpoint was written").count(), 1, "{log}");
    assert_contains(&log, "audit checkpoint {");
}

#[test]
fn the_consoles_button_holds_the_chain_to_its_checkpoints() {
    let (_origin, mut gateway, agent) = stage();
    let press = |gateway: &Gateway| {
        let mut browser = Browser::operator(gateway);
        let csrf = browser.csrf(gateway);
        browser.post(gateway, "verify", &csrf)
    };
    let older = snapshot(&mut gateway);
    gateway.revoke(&agent);
    assert_eq!(press(&gateway).status, 303);
    gateway.stop(Signal::TERM).succeeds();
    gateway.write(STORE, older);
    gateway.start_again();
    assert_contains(&press(&gateway).text(), "audit log was cut");
}

/// The mock stands for a gateway that was started before the program was upgraded.
#[test]
fn without_checkpoints_verify_asks_as_every_version_understands() {
    let home = Home::new();
    fs::create_dir(home.path("data")).unwrap();
    let listener = UnixListener::bind(home.path("data/admin.sock")).unwrap();
    listener.set_nonblocking(true).unwrap();
    let mut verify = home.spawn("audit verify");
    let end = json!({ "number": 3, "hash": "0".repeat(64) }).to_string();
    let unknown = r#"{"error":{"code":"invalid","message":"404 Not Found"}}"#;
    for (request, status, body) in [
        ("GET /v1/audit/verify", "200 OK", end.as_str()),
        ("GET /v1/audit/gaps", "404 No", unknown),
    ] {
        let (mut socket, _) = wait_for("it connects", || listener.accept().ok());
        let lines = BufReader::new(&socket).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        assert!(head[0].starts_with(request), "{head:?}");
        let reply = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        socket.write_all(reply.as_bytes()).unwrap();
    }
    verify.finish().succeeds().prints("intact: 3 events");
}

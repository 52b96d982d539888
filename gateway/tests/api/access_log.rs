//! The access log names who did what, holds no secret, and never holds up a request.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::kit::{Gateway, Home, Origin, get, post, stage, stage_with, wait_until};

#[test]
fn a_line_names_agent_sponsor_serial_route_status_and_reason() {
    let (_origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    client.send(post("/served", "four")).is_ok();
    let stream = client.clone().http2().connect().open(get("/sse"));
    gateway.revoke(&agent);
    stream.is_cut();
    client.get("/refused").is_refused("certificate_revoked");
    gateway.anonymous().get("/anonymous").is_refused("certificate_required");

    let fields = ["agent", "sponsor", "serial", "route", "status", "reason"];
    let summary = |path| json!(fields.map(|field| gateway.logged(path)[field].take()));
    let of_agent = |status, reason| json!(["agent", "alice", agent.serial, "/", status, reason]);
    assert_eq!(summary("/served"), of_agent(200, None));
    assert_eq!(summary("/sse"), of_agent(200, Some("certificate_revoked")));
    assert_eq!(summary("/refused"), of_agent(403, Some("certificate_revoked")));
    assert_eq!(summary("/anonymous"), json!([null, null, null, "/", 403, "certificate_required"]));
    let line = gateway.logged("/served");
    assert_eq!(
        json!([line["method"], line["bytes"], line["address"]]),
        json!(["POST", 4, "127.0.0.1"])
    );
    assert!(line["duration_ms"].is_number());
    assert!(line["time"].as_str().unwrap().parse::<drawbridge_certs::Timestamp>().is_ok());
}

#[test]
fn no_query_header_or_body_reaches_a_log() {
    let (_origin, mut gateway, agent) = stage();
    for client in [gateway.client(&agent), gateway.anonymous()] {
        let call = post("/messages?session_id=hunter2", "hunter2").header("cookie", "hunter2");
        client.send(call.header("authorization", "Bearer hunter2"));
        client.send(get("/a/../b?hunter2").header("mcp-session-id", "hunter2"));
    }
    let outcome = gateway.stop(Signal::TERM);
    assert_eq!(gateway.access_log().len(), 4);
    let logs = gateway.read("data/access.log") + &outcome.stdout + &outcome.stderr;
    assert!(!logs.contains("hunter2") && !logs.contains(gateway.read("data/session.key").trim()));
}

#[test]
fn a_path_cannot_break_a_line_or_make_it_long() {
    let (_origin, gateway, _) = stage();
    let mut raw = gateway.anonymous().raw();
    for path in ["/\",\"agent\":\"root\\", "/\u{202e}\u{9b}", &format!("/{}", "é".repeat(5000))] {
        raw.request(&format!("GET {path}"), &[]);
        raw.reply();
    }
    wait_until("all are logged", || gateway.access_log().len() == 3);
    assert!(gateway.access_log().iter().all(|line| line["agent"].is_null()));
    let text = gateway.read("data/access.log");
    assert!(text.len() < 2000 && !text.contains(['\u{202e}', '\u{9b}']));
}

#[test]
fn the_log_rotates_between_lines_and_keeps_a_bounded_number_of_files() {
    let (_origin, mut gateway, _) = stage_with("[access_log]\nmax_size = 100\nkeep = 2", "");
    let path_in = |name: &str| {
        let text = fs::read(gateway.path("data").join(name)).ok()?;
        Some(serde_json::from_slice::<Value>(&text).ok()?["path"].as_str()?.to_owned())
    };
    for path in ["/public/1", "/public/2", "/public/3", "/public/4"] {
        gateway.anonymous().get(path).is_ok();
        wait_until("it is logged", || path_in("access.log").as_deref() == Some(path));
    }
    let older = ["access.log.1", "access.log.2", "access.log.3"].map(path_in);
    assert_eq!(json!(older), json!(["/public/3", "/public/2", null]));
    gateway.stop(Signal::TERM).succeeds();
}

#[test]
fn a_log_that_another_tool_has_moved_is_opened_again() {
    let (_origin, mut gateway, _) = stage();
    fs::rename(gateway.path("data/access.log"), gateway.path("moved.log")).unwrap();
    gateway.anonymous().get("/public").is_ok();
    gateway.stop(Signal::TERM).succeeds();
    assert_eq!(gateway.access_log().len(), 1);
}

#[test]
fn the_log_can_go_to_standard_output() {
    let (_origin, gateway, _) = stage_with("access_log.path = '-'", "");
    gateway.anonymous().get("/public").is_ok();
    wait_until("it is printed", || gateway.process.stdout().contains(r#""path":"/public""#));
    assert!(!gateway.path("data/access.log").exists());
}

#[cfg(target_os = "linux")]
#[test]
fn a_log_that_is_not_drained_costs_counted_lines_and_no_request() {
    const BURST: usize = 100;
    let (origin, home) = (Origin::start(), Home::new());
    rustix::fs::mkfifoat(rustix::fs::CWD, home.path("pipe"), rustix::fs::Mode::RWXU).unwrap();
    let config = format!("access_log.path = 'pipe'\n{}", origin.routes());
    let mut gateway = Gateway::start_in(home, &config);
    // The longest lines that a client can cause, so that the queue fills soon.
    let (method, path) = ("M".repeat(512), "\"".repeat(512));
    let burst = format!("{method} /{path} HTTP/1.1\r\nHost: other.test\r\n\r\n").repeat(BURST);
    let mut raw = gateway.anonymous().raw();
    let is_dropping = (0..400).any(|_| {
        raw.send(&burst);
        (0..BURST).for_each(|_| _ = raw.reply().is_error(421, "host_denied"));
        gateway.metric("drawbridge_access_log_dropped_total") > 0
    });
    assert!(is_dropping);

    gateway.client(&gateway.issue("agent")).get("/mcp").is_ok();
    drop(raw);
    gateway.stop(Signal::TERM).succeeds();
}

#[test]
fn a_suspended_or_expired_credential_is_named_too() {
    let (_origin, gateway, held) = stage();
    let brief = gateway.issue_with("brief --sponsor alice --ttl 1s");
    gateway.run(&format!("suspend {}", held.serial)).succeeds();
    wait_until("it expires", || gateway.state(&brief.serial) == "expired");
    for (identity, name) in [(held, "agent"), (brief, "brief")] {
        assert_eq!(gateway.client(&identity).get(&format!("/{name}")).status, 403);
        let line = gateway.logged(&format!("/{name}"));
        assert_eq!(
            [&line["agent"], &line["sponsor"], &line["serial"]],
            [name, "alice", &identity.serial]
        );
    }
}

#[test]
fn a_websocket_that_is_cut_is_logged_with_what_it_carried() {
    let origin = Origin::start();
    let gateway = Gateway::before(&origin);
    let agent = gateway.issue("agent");
    let mut raw = gateway.client(&agent).raw();
    assert_eq!(raw.upgrade("/ws").status, 101);
    raw.send("ping");
    assert_eq!(raw.take(4), b"ping");
    gateway.revoke(&agent);
    let line = gateway.logged("/ws");
    assert_eq!([&line["bytes"], &line["reason"]], [&json!(4), &json!("certificate_revoked")]);
}

#[test]
fn anonymous_traffic_cannot_rotate_an_agents_lines_away() {
    let (_origin, mut gateway, agent) =
        stage_with("[access_log]\nmax_size = '64KiB'\nkeep = 1", "");
    for (round, path) in ["/first", "/second"].into_iter().enumerate() {
        gateway.client(&agent).get(path).is_ok();
        let mut connection = gateway.anonymous().connect();
        for number in 0..600 {
            connection.send(get(&format!("/public/{round}/{number:0500}"))).is_ok();
        }
        drop(connection);
        // A new process does not know what the files hold.
        gateway.restart();
    }
    assert!(gateway.access_log().last().unwrap()["agent"].is_null());
    let files = fs::read_dir(gateway.path("data")).unwrap().map(|file| file.unwrap().path());
    let logs = files.filter(|file| file.to_string_lossy().contains("access.log"));
    let text: String = logs.map(|file| fs::read_to_string(file).unwrap()).collect();
    for path in [r#""/first""#, r#""/second""#] {
        assert_eq!(text.matches(path).count(), 1, "{path}");
    }
    assert!(text.len() < 4 * (64 << 10));
}

#[cfg(target_os = "linux")]
#[test]
fn lines_and_calls_are_whole_after_a_full_disk_recovers() {
    use super::durability::limit_file_size;
    let (_origin, gateway, agent) = stage();
    let mut connection = gateway.client(&agent).connect();
    limit_file_size(&gateway, Some(4096));
    let mut sent = 0;
    wait_until("both have lost some", || {
        sent += 1;
        connection.send(get(&format!("/{sent:0400}"))).is_ok();
        ["access_log", "calls"]
            .iter()
            .all(|it| gateway.metric(&format!("drawbridge_{it}_dropped_total")) > 0)
    });
    limit_file_size(&gateway, None);
    connection.send(get("/after")).is_ok();
    // This parses every line.
    gateway.logged("/after");
    let outcome = gateway.run("calls --limit 1 --json");
    assert_eq!(outcome.succeeds().json()[0]["path"], "/after");
    assert!(outcome.stderr.contains("has lost") && !outcome.stderr.contains("damaged"));
}

#[test]
fn half_a_line_from_a_crash_is_not_continued() {
    let (_origin, mut gateway, agent) = stage();
    gateway.stop(Signal::TERM).succeeds();
    gateway.write("data/access.log", r#"{"time":"20"#);
    gateway.start_again();
    gateway.client(&agent).get("/after").is_ok();
    gateway.stop(Signal::TERM).succeeds();
    let text = gateway.read("data/access.log");
    let line: Value = serde_json::from_str(text.lines().nth(1).unwrap()).unwrap();
    assert_eq!(line["path"], "/after");
}

//! Revoked means gone, and so do suspended and expired: on every kind of connection, and as
//! seen from both ends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use drawbridge_certs::Timestamp;

use crate::kit::{Call, Client, Gateway, Identity, Origin, PATIENCE, Seen, get, stage, wait_until};

/// One way of using a credential. It sets itself up, and returns its check for afterwards.
type Usage = fn(&Origin, &Client, &str) -> Check;
/// Takes the `Drawbridge-Error` that is now due.
type Check = Box<dyn FnOnce(&str)>;

/// Makes a test of each usage for `revoke` and for `suspend`. Expiry takes seconds, so there
/// they all share one wait.
macro_rules! usages {
    ($($usage:ident),+ $(,)?) => {
        const USAGES: &[(&str, Usage)] = &[$((stringify!($usage), $usage)),+];

        mod revoke_ends {
            $(#[test]
            fn $usage() {
                super::is_ended_by("revoke", "certificate_revoked", super::$usage);
            })+
        }

        mod suspend_ends {
            $(#[test]
            fn $usage() {
                super::is_ended_by("suspend", "certificate_suspended", super::$usage);
            })+
        }
    };
}

usages![
    new_handshakes,
    resumed_tls13_sessions,
    resumed_tls12_sessions,
    a_connection_that_has_sent_nothing,
    a_kept_alive_connection,
    an_http2_connection,
    an_sse_stream,
    sse_streams_over_http2,
    a_websocket,
    a_request_that_awaits_its_answer,
    an_upload,
    an_upload_over_http2,
    a_download_that_is_not_read,
    an_http2_stream_that_is_not_read,
    an_http2_socket_that_is_not_read,
];

/// No timeout may close a connection in the credential's stead.
fn patient_gateway(origin: &Origin) -> Gateway {
    Gateway::start(&format!("limits.header_timeout = '1h'\n{}", origin.routes()))
}

fn is_ended_by(command: &str, code: &str, usage: Usage) {
    let origin = Origin::start();
    let gateway = patient_gateway(&origin);
    let (agent, bystander) = (gateway.issue("agent"), gateway.issue("bystander"));
    let mut untouched = gateway.client(&bystander).connect().open(get("/bystander/sse"));
    let check = usage(&origin, &gateway.client(&agent), "/agent");
    let reached = origin.requests().len();

    gateway.run(&format!("{command} {}", agent.serial)).succeeds();

    check(code);
    assert_eq!(origin.requests().len(), reached);
    origin.push("data: still here\n\n");
    untouched.read_through("still here");
}

#[test]
fn expiry_ends_every_usage_without_any_traffic() {
    let origin = Origin::start();
    let gateway = patient_gateway(&origin);
    // Each is set up on a certificate of its own, so that none has long to wait for its turn.
    let prepare = |(name, usage): &(&str, Usage)| {
        let agent = gateway.issue_with(&format!("{name} --sponsor alice --ttl 6s"));
        (usage(&origin, &gateway.client(&agent), &format!("/{name}")), agent)
    };
    let prepared: Vec<(Check, Identity)> = USAGES.iter().map(prepare).collect();
    let reached = origin.requests().len();

    for (check, agent) in prepared {
        wait_until("the certificate ends", || Timestamp::now() >= agent.leaf().not_after());
        assert_eq!(gateway.state(&agent.serial), "expired");
        check("certificate_expired");
    }
    assert_eq!(origin.requests().len(), reached);
}

#[test]
fn a_stream_lasts_until_its_certificate_expires_and_no_longer() {
    let origin = Origin::start();
    let gateway = Gateway::before(&origin);
    let agent = gateway.issue_with("agent --sponsor alice --ttl 4s");

    gateway.client(&agent).connect().open(get("/sse")).is_cut();

    assert!(Timestamp::now() >= agent.leaf().not_after());
    assert_eq!(gateway.logged("/sse")["reason"], "certificate_expired");
    wait_until("the timer is audited", || gateway.json("audit")[1]["action"] == "expire");
    assert_eq!(gateway.json("audit")[1]["caller"], "gateway:timer");
}

#[test]
fn resume_admits_again_and_a_later_revocation_still_cuts() {
    let (_origin, gateway, agent) = stage();
    gateway.run(&format!("suspend {}", agent.serial)).succeeds();
    // Made while suspended, so the registry does not know of it yet.
    let mut connection = gateway.client(&agent).connect();
    connection.get("/public").is_ok();

    assert_eq!(gateway.json(&format!("resume {}", agent.serial))["state"], "active");
    let stream = connection.open(get("/sse"));
    stream.head.is_ok();

    assert_eq!(gateway.revoke(&agent)["connections_closed"], 1);
    stream.is_cut();
    gateway.run(&format!("resume {}", agent.serial)).fails("revoked");
}

#[test]
fn under_load_no_request_sent_after_revoke_reaches_the_origin() {
    const ROUNDS: usize = 4;
    let origin = Origin::start();
    let gateway = Gateway::before(&origin);
    for round in 0..ROUNDS {
        let agent = gateway.issue("agent");
        let client = || gateway.client(&agent);
        let clients =
            [client(), client().http2(), client().resuming(), client().tls12().resuming()];
        let revoked = AtomicBool::new(false);
        let before = origin.requests().len();
        std::thread::scope(|scope| {
            for client in &clients {
                for per_connection in [1, usize::MAX] {
                    let revoked = &revoked;
                    scope.spawn(move || keep_calling(client, per_connection, revoked));
                }
            }
            wait_until("the load is up", || origin.requests().len() > before + 40 + 10 * round);
            gateway.revoke(&agent);
            revoked.store(true, Ordering::SeqCst);
        });
    }
    assert!(origin.requests().iter().all(|seen| seen.target == "/before"));
}

/// Labels each request by whether `revoke` had returned, and stops after a few that follow it.
fn keep_calling(client: &Client, per_connection: usize, revoked: &AtomicBool) {
    let deadline = std::time::Instant::now() + PATIENCE;
    let mut late = 0;
    while late < 5 && std::time::Instant::now() < deadline {
        let Ok(mut connection) = client.try_connect() else { continue };
        for _ in 0..per_connection {
            let is_late = revoked.load(Ordering::SeqCst);
            late += usize::from(is_late);
            let reply = connection.try_send(get(if is_late { "/after" } else { "/before" }));
            if !reply.is_ok_and(|reply| reply.status == 200) {
                break;
            }
            assert!(!is_late, "a request was admitted after its revocation");
        }
    }
}

fn new_handshakes(_: &Origin, client: &Client, path: &str) -> Check {
    let clients = [client.clone().tls12(), client.clone().http2(), client.clone()];
    for client in &clients {
        client.get(path).is_ok();
    }
    let path = path.to_owned();
    Box::new(move |code| {
        for client in clients {
            let mut connection = client.connect();
            connection.get(&path).is_refused(code);
            connection.wait_closed();
        }
    })
}

fn resumed_tls13_sessions(_: &Origin, client: &Client, path: &str) -> Check {
    let (client, path) = (client.clone().resuming(), path.to_owned());
    client.get(&path).is_ok();
    let resume = move || {
        let mut connection = client.connect();
        assert!(connection.resumed);
        connection.get(&path)
    };
    resume().is_ok();
    Box::new(move |code| _ = resume().is_refused(code))
}

fn resumed_tls12_sessions(origin: &Origin, client: &Client, path: &str) -> Check {
    resumed_tls13_sessions(origin, &client.clone().tls12(), path)
}

fn a_connection_that_has_sent_nothing(_: &Origin, client: &Client, _: &str) -> Check {
    let mut raw = client.raw();
    // The ticket shows that the gateway has finished its side of the handshake.
    let socket = raw.socket();
    socket.conn.complete_io(&mut socket.sock).unwrap();
    Box::new(move |_| raw.wait_reset())
}

fn a_kept_alive_connection(_: &Origin, client: &Client, path: &str) -> Check {
    let (mut connection, path) = (client.connect(), path.to_owned());
    connection.get(&path).is_ok();
    connection.get(&path).is_ok();
    Box::new(move |_| {
        assert!(connection.try_send(get(&path)).is_err());
        connection.wait_closed();
    })
}

fn an_http2_connection(origin: &Origin, client: &Client, path: &str) -> Check {
    a_kept_alive_connection(origin, &client.clone().http2(), path)
}

fn an_sse_stream(origin: &Origin, client: &Client, path: &str) -> Check {
    let mut stream = client.connect().open(get(&format!("{path}/sse")));
    origin.push("data: one\n\n");
    stream.read_through("one");
    at_both_ends(origin.last(), move || stream.is_cut())
}

fn sse_streams_over_http2(origin: &Origin, client: &Client, path: &str) -> Check {
    let mut connection = client.clone().http2().connect();
    let checks = [(); 3].map(|()| {
        let stream = connection.open(get(&format!("{path}/sse")));
        at_both_ends(origin.last(), move || stream.is_cut())
    });
    Box::new(move |code| checks.into_iter().for_each(|check| check(code)))
}

fn a_websocket(origin: &Origin, client: &Client, path: &str) -> Check {
    let mut raw = client.raw();
    assert_eq!(raw.upgrade(&format!("{path}/ws")).status, 101);
    raw.send("ping");
    assert_eq!(raw.take(4), b"ping");
    at_both_ends(origin.last(), move || raw.wait_reset())
}

fn a_request_that_awaits_its_answer(origin: &Origin, client: &Client, path: &str) -> Check {
    let path = format!("{path}/stall");
    let answer = client.connect().begin(get(&path));
    at_both_ends(origin.request(&path), move || assert!(answer().is_err()))
}

fn an_upload(origin: &Origin, client: &Client, path: &str) -> Check {
    let (call, upload) = Call::upload(path);
    let answer = client.connect().begin(call);
    upload.send("first");
    let seen = origin.request(path);
    wait_until("the upload is under way", || seen.body() == b"first");
    Box::new(move |_| {
        upload.send("second");
        drop(upload);
        assert!(answer().is_err());
        seen.wait_ended();
        assert_eq!(seen.body(), b"first");
        assert!(!seen.body_is_whole());
    })
}

fn an_upload_over_http2(origin: &Origin, client: &Client, path: &str) -> Check {
    an_upload(origin, &client.clone().http2(), path)
}

fn a_download_that_is_not_read(origin: &Origin, client: &Client, path: &str) -> Check {
    let mut raw = client.raw();
    raw.request(&format!("GET {path}/flood"), &[]);
    at_both_ends(blocked_flood(origin, path), move || raw.wait_reset())
}

fn an_http2_stream_that_is_not_read(origin: &Origin, client: &Client, path: &str) -> Check {
    let stream = client.clone().http2().connect().open(get(&format!("{path}/flood")));
    at_both_ends(blocked_flood(origin, path), move || stream.is_cut())
}

/// The windows are wide open, so it is the socket that fills, and no GOAWAY could get through.
fn an_http2_socket_that_is_not_read(origin: &Origin, client: &Client, path: &str) -> Check {
    let frame = |kind: u8, flags: u8, stream: u8, payload: &[u8]| {
        let length = u8::try_from(payload.len()).unwrap();
        [&[0, 0, length, kind, flags, 0, 0, 0, stream], payload].concat()
    };
    let target = format!("{path}/flood");
    let length = u8::try_from(target.len()).unwrap();
    // RFC 7541: GET and https from the static table, then a literal authority and path.
    let fields = [b"\x82\x87\x01\x09localhost\x04".as_slice(), &[length], target.as_bytes()];
    let mut raw = client.clone().http2().raw();
    raw.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    raw.send(frame(4, 0, 0, b"\x00\x04\x40\x00\x00\x00"));
    raw.send(frame(8, 0, 0, b"\x40\x00\x00\x00"));
    raw.send(frame(1, 5, 1, &fields.concat()));
    at_both_ends(blocked_flood(origin, path), move || raw.wait_reset())
}

fn blocked_flood(origin: &Origin, path: &str) -> Arc<Seen> {
    let seen = origin.request(&format!("{path}/flood"));
    seen.wait_blocked();
    seen
}

/// The origin is looked at first, so that it cannot be the client's own close that it sees.
fn at_both_ends(seen: Arc<Seen>, at_client: impl FnOnce() + 'static) -> Check {
    assert!(!seen.has_ended());
    Box::new(move |_| {
        seen.wait_ended();
        at_client();
    })
}

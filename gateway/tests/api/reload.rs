//! A reload keeps what is still authorised, closes the rest, and changes nothing if it fails.

use rustix::process::Signal;

use crate::kit::{
    Client, Gateway, Origin, OutsideCa, Stream, get, post, route, stage, stage_trusting, wait_until,
};

#[test]
fn the_command_and_the_signal_apply_new_routes_and_keep_open_streams() {
    let (origin, gateway, agent) = stage();
    let client = gateway.client(&agent);
    let mut streams =
        client.clone().both_protocols().map(|client| client.connect().open(get("/sse")));
    let mut socket = client.raw();
    socket.upgrade("/ws");
    let mut kept_alive = gateway.anonymous().connect();
    kept_alive.get("/first").is_refused("certificate_required");
    let opening = |path| origin.routes() + &route(path, &origin.url) + "access = 'public'";

    gateway.reload(&opening("/first")).succeeds();
    kept_alive.get("/first").is_ok();
    gateway.configure(&opening("/second"));
    gateway.process.signal(Signal::HUP);
    wait_until("the signal is obeyed", || kept_alive.get("/second").status == 200);
    kept_alive.get("/first").is_refused("certificate_required");

    origin.push("data: on\n\n");
    for stream in &mut streams {
        stream.read_through("on");
    }
    socket.send("ping");
    assert_eq!(socket.take(4), b"ping");
    assert_eq!(gateway.revoke(&agent)["connections_closed"], 3);
}

#[test]
fn a_route_that_becomes_protected_loses_only_its_anonymous_streams() {
    let (origin, gateway, agent) = stage();
    let mut known = gateway.client(&agent).connect().open(get("/public/known/sse"));
    let anonymous = gateway
        .anonymous()
        .both_protocols()
        .map(|client| client.connect().open(get("/public/sse")));
    let mut socket = gateway.anonymous().raw();
    socket.upgrade("/public/ws");

    gateway.reload(&route("/", &origin.url)).succeeds();

    origin.requests()[1..].iter().for_each(|seen| seen.wait_ended());
    anonymous.into_iter().for_each(Stream::is_cut);
    socket.wait_reset();
    assert_eq!(gateway.logged("/public/sse")["reason"], "reloaded");
    origin.push("data: on\n\n");
    known.read_through("on");
}

#[test]
fn over_http2_only_the_streams_of_a_removed_or_moved_route_are_cut() {
    let (old, new) = (Origin::start(), Origin::start());
    let paths = ["/kept", "/moved", "/removed"];
    let gateway = Gateway::start(&paths.map(|path| route(path, &old.url)).concat());
    let mut connection = gateway.client(&gateway.issue("agent")).http2().connect();
    let [mut kept, moved, removed] = paths.map(|path| connection.open(get(&format!("{path}/sse"))));

    gateway.reload(&(route("/kept", &old.url) + &route("/moved", &new.url))).succeeds();

    moved.is_cut();
    removed.is_cut();
    old.push("data: on\n\n");
    kept.read_through("on");
    connection.get("/moved").is_ok();
    assert_eq!(new.last().target, "/moved");
}

#[test]
fn a_ca_that_is_taken_out_of_the_file_loses_its_streams_and_its_tickets() {
    let (dropped, kept) = (OutsideCa::new("Dropped"), OutsideCa::new("Kept"));
    let (origin, gateway) = stage_trusting(&format!("{}{}", dropped.pem, kept.pem));
    let mut staying = gateway.client(&kept.issue("stays")).connect().open(get("/sse"));
    let client = gateway.client(&dropped.issue("leaves")).resuming();
    let leaving = client.connect().open(get("/sse"));

    gateway.write("clients.pem", &kept.pem);

    leaving.is_cut();
    wait_until("the reload is complete", || gateway.process.stderr().contains("reloaded"));
    let mut connection = client.connect();
    assert!(connection.resumed);
    connection.get("/mcp").is_refused("certificate_untrusted");
    origin.push("data: on\n\n");
    staying.read_through("on");
}

#[test]
fn requiring_certificates_ends_the_connections_that_have_none() {
    let (origin, gateway, _) = stage();
    let stream = gateway.anonymous().connect().open(get("/public/sse"));
    let mut kept_alive = gateway.anonymous().connect();
    kept_alive.get("/public").is_ok();
    gateway
        .reload(&format!("tls.client_auth = 'required'\n{}", route("/", &origin.url)))
        .succeeds();
    assert!(kept_alive.try_send(get("/public")).is_err());
    stream.is_cut();
}

#[test]
fn a_reload_that_fails_changes_nothing() {
    let (origin, gateway, agent) = stage();
    let mut stream = gateway.client(&agent).connect().open(get("/sse"));
    let open = route("/", &origin.url) + "access = 'public'\n";
    gateway.reload(&format!("{open}oops = 1")).fails("line 5");
    gateway.reload(&format!("client_ca.file = 'none.pem'\n{open}")).fails("none.pem");
    gateway.reload(&format!("workers = 7\n{open}")).fails("needs a restart");
    gateway.reload(&format!("{open}{open}")).fails("nothing was changed");
    gateway.process.signal(Signal::HUP);
    wait_until("the signal fails too", || gateway.process.stderr().contains("nothing (SIGHUP)"));

    gateway.anonymous().get("/mcp").is_refused("certificate_required");
    origin.push("data: on\n\n");
    stream.read_through("on");
}

#[test]
fn reloading_under_load_fails_no_request() {
    let (_origin, gateway, agent) = stage();
    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| (0..10).for_each(|_| _ = gateway.run("reload").succeeds()));
        let clients = gateway.client(&agent).both_protocols();
        let mut connections = clients.each_ref().map(Client::connect);
        while !reloads.is_finished() {
            for (client, connection) in clients.iter().zip(&mut connections) {
                connection.send(post("/kept-alive", "body")).is_ok();
                client.get("/new").is_ok();
            }
        }
    });
}

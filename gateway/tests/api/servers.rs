//! Several servers behind one gateway: their paths, hosts, secrets and health.

use std::sync::Arc;

use drawbridge_certs::jose::{Jwk, Jws};
use serde_json::{Value, json};

use crate::api::stopping::{open_legacy, open_session, wait_told};
use crate::enrollment::steps::{Token, call, new_key, post_json, tool};
use crate::kit::{
    Gateway, Home, Origin, RawOrigin, Seen, as_people_save_it, assert_contains, column, get, post,
    route, stage_with, wait_until,
};

#[test]
fn an_origins_path_replaces_the_routes() {
    let (git, db) = (Origin::start(), Origin::start());
    let routes = [("/git/mcp", &git, "/mcp"), ("/db/mcp", &db, "/mcp/"), ("/kept", &db, "/")];
    let routes =
        routes.map(|(path, origin, theirs)| route(path, &format!("{}{theirs}", origin.url)));
    let gateway = Gateway::start(&routes.concat());
    let client = gateway.client(&gateway.issue("agent"));
    for (asked, origin, seen) in [
        ("/git/mcp", &git, "/mcp"),
        ("/git/mcp/", &git, "/mcp/"),
        ("/git/mcp/a%20b?q=/git/mcp", &git, "/mcp/a%20b?q=/git/mcp"),
        ("/db/mcp", &db, "/mcp/"),
        ("/db/mcp/x", &db, "/mcp/x"),
        ("/kept/x", &db, "/kept/x"),
    ] {
        client.get(asked).is_ok();
        assert_eq!(origin.last().target, seen);
    }
    client.get("/git/mcp/../admin").is_error(400, "ambiguous_path");
    assert_eq!(gateway.logged("/db/mcp/x")["route"], "/db/mcp");
}

#[test]
fn what_the_origin_says_of_its_own_address_is_mapped_back() {
    let origin = Origin::start();
    let gateway = Gateway::start(&route("/git/mcp", &format!("{}/mcp", origin.url)));
    let (client, url) = (gateway.client(&gateway.issue("agent")), &origin.url);
    for (name, said, expected) in [
        ("location", &*format!("{url}/mcp/?a=1"), "https://localhost/git/mcp/?a=1"),
        ("location", "/mcp/next#part", "/git/mcp/next#part"),
        ("location", "mcp/next", "/git/mcp/next"),
        ("location", "https://example.com/mcp", "https://example.com/mcp"),
        ("location", "/mcpx", "/mcpx"),
        ("content-location", "/mcp/1", "/git/mcp/1"),
        (
            "link",
            "</mcp/2>; rel=next, <https://example.com/>; rel=help",
            "</git/mcp/2>; rel=next, <https://example.com/>; rel=help",
        ),
        ("set-cookie", "path=/mcp; Path=/mcp; Secure", "path=/mcp; Path=/git/mcp; Secure"),
    ] {
        let reply = client.send(
            get("/git/mcp").header("host", "localhost").header(&format!("reply-{name}"), said),
        );
        assert_eq!(reply.header(name), Some(expected));
    }
}

#[test]
fn a_2024_endpoint_is_mapped_back_even_from_outside_the_origins_path() {
    let origin = Origin::start();
    let gateway = Gateway::start(&route("/old", &format!("{}/app/sse", origin.url)));
    let client = gateway.client(&gateway.issue("agent"));
    for (endpoint, ours, theirs) in [
        ("/app/sse/messages?id=1", "/old/messages?id=", "/app/sse/messages?id=1"),
        (
            &*format!("{}/messages/?session_id=2", origin.url),
            "/old?session_id=",
            "/messages/?session_id=2",
        ),
        ("messages/3", "/old?session=", "/app/messages/3"),
    ] {
        let (_stream, url) = open_legacy(&client, &origin, "/old", endpoint);
        assert!(url.starts_with(ours), "{url}");
        client.send(post(&url, "{}")).is_ok();
        assert_eq!(origin.last().target, theirs);
    }
}

#[test]
fn a_route_can_name_a_host() {
    let origins = [(); 3].map(|()| Origin::start());
    let hosts = ["", "host = '*.example.com'\n", "host = 'Git.example.com'\n"];
    let routes: String =
        origins.iter().zip(hosts).map(|(it, host)| route("/mcp", &it.url) + host).collect();
    let gateway = Gateway::start(&routes);
    let client = gateway.client(&gateway.issue("agent"));
    for (host, index) in [("localhost", 0), ("db.example.com:9443", 1), ("GIT.example.com.", 2)] {
        client.send(get("/mcp").header("host", host)).is_ok();
        assert_eq!(origins[index].requests().len(), 1, "{host}");
    }
    gateway
        .reload(&format!("{routes}{}{}", route("/mcp", &origins[0].url), hosts[2]))
        .fails("listed twice");
    gateway
        .reload(&format!("{}host = 'https://a'", route("/", &origins[0].url)))
        .fails("without scheme or port");
}

fn with_key_file(origin: &Origin, more: &str) -> (Gateway, String) {
    let home = Home::new();
    home.write("api.key", "Bearer first-secret\n");
    let headers = "{ Authorization = { file = 'api.key' }, X-Tenant = 'acme', X-Dir = { env = 'DRAWBRIDGE_DATA_DIR' } }";
    let config = format!("{}origin_headers = {headers}\n{more}", route("/", &origin.url));
    (Gateway::start_in(home, &config), config)
}

#[test]
fn origin_headers_replace_the_clients_and_follow_their_file() {
    let origin = Origin::start();
    let (gateway, _) = with_key_file(&origin, "");
    let agent = gateway.issue("agent");
    let client = gateway.client(&agent);
    let forged = get("/")
        .header("authorization", "Bearer mine")
        .header("x-tenant", "a")
        .header("x_tenant", "b");
    client.send(forged).is_ok();
    let seen = origin.last();
    assert_eq!(seen.header("authorization"), Some("Bearer first-secret"));
    assert_eq!((seen.header("x-tenant"), seen.header("x_tenant")), (Some("acme"), None));
    assert_eq!(seen.header("x-dir"), gateway.path("data").to_str());

    open_session(&client, "/mcp", "s");
    gateway.write("api.key", "Bearer second-secret");
    wait_until("the new key is used", || {
        client.get("/").is_ok();
        origin.last().header("authorization") == Some("Bearer second-secret")
    });
    for saved in as_people_save_it("Bearer third-secret\n") {
        gateway.write("api.key", saved);
        gateway.run("reload").succeeds();
        client.get("/").is_ok();
        assert_eq!(origin.last().header("authorization"), Some("Bearer third-secret"));
    }
    gateway.revoke(&agent);
    wait_told(&origin, &["s DELETE"]);
    assert_eq!(origin.last().header("authorization"), Some("Bearer third-secret"));
    let shown = [
        gateway.run("status --json").stdout,
        gateway.process.stderr(),
        gateway.read("data/access.log"),
    ];
    assert!(!shown.concat().contains("-secret"), "{shown:?}");
}

#[test]
fn a_bad_origin_header_is_refused_without_showing_its_value() {
    let origin = Origin::start();
    let (gateway, config) = with_key_file(&origin, "");
    for (from, to, cause) in [
        ("X-Tenant", "Drawbridge-Agent", "sets or reads this header itself"),
        ("X-Tenant", "authorization", "set twice"),
        ("'acme'", r#""hunter2\nx""#, "one line of text"),
        ("'acme'", "{ text = 'hunter2' }", "expected a text, { file"),
        ("'acme'", "['hunter2']", "expected a text, { file"),
        ("DRAWBRIDGE_DATA_DIR", "UNSET_NAME", "UNSET_NAME\" is not set"),
        ("api.key", "missing.key", "missing.key"),
    ] {
        let refused = gateway.reload(&config.replace(from, to));
        assert!(!refused.fails(cause).stderr.contains("hunter2"), "{refused:?}");
    }
}

/// Answers the next request, and returns its head and body.
fn answer(server: &RawOrigin, status: u16, body: &Value) -> String {
    let mut socket = server.accept();
    let head = socket.head();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let sent = socket.take(length.map_or(0, |length| length.parse().unwrap()));
    let body = body.to_string();
    socket.send(format!(
        "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    ));
    format!("{head}\n{}", String::from_utf8(sent).unwrap())
}

#[test]
fn a_token_is_fetched_once_and_again_after_the_origin_refuses_it() {
    let (origin, provider) = (RawOrigin::start(), RawOrigin::start());
    let oauth = format!(
        "token_url = '{}/token', client_id = 'gate way', client_secret = 'hunter2', scope = 'a b'",
        provider.url
    );
    let gateway =
        Gateway::start(&format!("{}origin_oauth = {{ {oauth} }}", route("/", &origin.url)));
    let client = gateway.client(&gateway.issue("agent"));
    let ask = || client.connect().begin(get("/").header("authorization", "Bearer mine"));

    let asked = [ask(), ask()];
    let fetch = answer(&provider, 200, &json!({ "access_token": "one", "expires_in": 3600 }));
    assert_contains(&fetch, "authorization: Basic Z2F0ZSt3YXk6aHVudGVyMg==");
    assert!(fetch.ends_with("\ngrant_type=client_credentials&scope=a+b"), "{fetch}");
    for status in [200, 401] {
        assert_contains(&answer(&origin, status, &json!({})), "authorization: Bearer one");
    }
    let mut statuses = asked.map(|reply| reply().unwrap().head.status);
    statuses.sort_unstable();
    assert_eq!((statuses, provider.try_accept().is_none()), ([200, 502], true));

    std::thread::sleep(std::time::Duration::from_millis(1100));
    let refused = ask();
    answer(&provider, 401, &json!({ "error": "invalid_client", "error_description": "hunter2?" }));
    let refused = refused().unwrap().finish().unwrap();
    let status = gateway.run("status");
    status.prints("failing").prints("401 invalid_client");
    let shown = [
        refused.is_error(502, "origin_unreachable").text(),
        status.stdout,
        gateway.process.stderr(),
    ];
    assert!(!shown.concat().contains("hunter2"), "{shown:?}");

    let in_clear = oauth.replace(&provider.url, "http://login.example.com");
    gateway
        .reload(&format!("{}origin_oauth = {{ {in_clear} }}", route("/", &origin.url)))
        .fails("must be https");
}

pub(crate) fn verified_assertion(gateway: &Gateway, seen: &Arc<Seen>) -> Value {
    let keys = gateway.anonymous().get("/.drawbridge/jwks.json").is_ok().json();
    let key: Jwk = serde_json::from_value(keys["keys"][0].clone()).unwrap();
    Jws::parse(seen.header("drawbridge-assertion").unwrap()).unwrap().verify(&key).unwrap()
}

#[test]
fn an_assertion_names_the_caller_as_of_now_and_its_key_outlives_a_restart() {
    let origin = Origin::start();
    let routes = format!("{}assertion = true\n{}", route("/mcp", &origin.url), origin.routes());
    let mut gateway = Gateway::start(&format!("public_url = 'https://mcp.example.com'\n{routes}"));
    let token = Token::mint(&gateway, "--scope read --allowed-domain example.com");
    let agent = token.enroll(&gateway, "bot", &new_key());
    let client = gateway.client(&agent);
    let sent = |path| {
        client.send(get(path).header("drawbridge-assertion", "forged")).is_ok();
        origin.last()
    };
    assert_eq!(sent("/other").header("drawbridge-assertion"), None);
    let first = sent("/mcp");
    assert_eq!(first.header("drawbridge-assertion"), sent("/mcp").header("drawbridge-assertion"));
    gateway.run(&format!("set-scopes {} --none", agent.serial)).succeeds();
    assert_eq!(verified_assertion(&gateway, &sent("/mcp"))["scopes"], json!([]));

    gateway.restart();
    let mut claims = verified_assertion(&gateway, &first);
    let [issued, ends] =
        ["iat", "exp"].map(|name| claims.as_object_mut().unwrap().remove(name).unwrap());
    assert_eq!(ends.as_u64().unwrap() - issued.as_u64().unwrap(), 65);
    assert_eq!(
        claims,
        json!({
            "iss": "https://mcp.example.com", "aud": "https://mcp.example.com/mcp", "sub": "bot",
            "agent": "bot", "sponsor": "alice", "serial": agent.serial, "scopes": ["read"],
            "allowed_domains": ["example.com"],
        })
    );
}

#[test]
fn a_routes_scope_guards_every_request_and_its_open_streams() {
    let (origin, gateway, plain) = stage_with("", "scope = ['read', 'admin']");
    let refused = gateway.client(&plain).get("/rest");
    assert_contains(&refused.is_refused("scope_denied").text(), "needs the scope read or admin");
    assert!(origin.requests().is_empty());

    let withdrawals: [&dyn Fn(&str) -> _; 2] =
        [&|serial| gateway.run(&format!("set-scopes {serial} --scope other")), &|_| {
            gateway.reload(&format!("{}scope = 'read'", origin.routes()))
        }];
    for (number, withdraw) in withdrawals.into_iter().enumerate() {
        let agent = gateway.issue_with(&format!("bot{number} --sponsor alice --scope admin"));
        let stream = gateway.client(&agent).connect().open(get("/sse"));
        stream.head.is_ok();
        withdraw(&agent.serial).succeeds();
        stream.is_cut();
    }
    let public = route("/", &origin.url);
    gateway.reload(&format!("{public}access = 'public'\nscope = 'a'")).fails("cannot demand");
    gateway.reload(&format!("{public}scope = []")).fails("the list is empty");
}

#[test]
fn denial_status_fails_only_the_call_and_keeps_its_reason() {
    let settings = "denial_status = 200\nrate_limit = { requests = 3, per = '1h' }\ntool = [{ name = ['a', 'b'], scope = ['x', 'y'] }]";
    let (origin, gateway, plain) = stage_with("", settings);
    let client = gateway.client(&gateway.issue_with("bot --sponsor alice --scope y"));
    client.send(call("b")).is_ok();
    let denied = client.send(call("c")).is_error(200, "scope_denied").json();
    assert_eq!(
        (&denied["id"], &denied["error"]["data"]["code"]),
        (&json!(7), &json!("scope_denied"))
    );
    client.send(post_json("/mcp", json!([tool("c"), tool("a")]))).is_refused("scope_denied");
    client.send(call("a")).is_error(200, "rate_limited");
    assert_contains(&gateway.client(&plain).send(call("a")).text(), "needs the scope x or y");
    gateway.revoke(&plain);
    gateway.client(&plain).send(call("a")).is_refused("certificate_revoked");
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn status_and_doctor_show_an_origin_that_is_down() {
    let origin = Origin::start();
    let gateway =
        Gateway::start(&(route("/up", &origin.url) + &route("/down", "unix:missing.sock")));
    let origins = &gateway.json("status")["origins"];
    assert_eq!(
        (column(origins, "route"), column(origins, "health")),
        (vec!["/up", "/down"], vec!["up", "down"])
    );
    assert_eq!(origins[0]["last_error"], Value::Null);
    gateway.run("status").prints("missing.sock  down; last error at").prints("No such file");

    gateway.run("issue bot --sponsor alice --out bot").succeeds();
    let doctor =
        |path| gateway.run(&format!("doctor https://{}{path} --identity bot", gateway.address));
    doctor("/up").succeeds();
    doctor("/down").fails("origin_unreachable");
    assert!(origin.requests().is_empty());
}

#[test]
fn doctor_goes_on_to_the_server_and_counts_the_tools_that_the_agent_sees() {
    let gateway = Gateway::serve(Home::new(), "--demo");
    gateway.run("issue bot --sponsor alice --out bot --scope mailbox:read").succeeds();
    let doctor = |path| format!("doctor https://{}{path} --identity bot --server", gateway.address);
    gateway.run(&doctor("/mcp")).succeeds().prints("drawbridge-demo").prints("3 tools");
    assert_eq!(gateway.json(&doctor("/mcp"))["server"]["tools"], 3);

    let origin = Origin::start();
    let gateway = Gateway::before(&origin);
    gateway.run("issue bot --sponsor alice --out bot").succeeds();
    gateway
        .run(&format!("doctor https://{}/rest --identity bot --server", gateway.address))
        .fails("server: ");
}

#[test]
fn check_config_warns_of_the_kinds_that_rules_leave_open() {
    let home = Home::new();
    let ruled = route("/mcp", "http://127.0.0.1:1") + "tool = [{ name = 'a' }]\n";
    home.write("open.toml", &ruled);
    let warned = home.run("check-config open.toml");
    assert_contains(&warned.succeeds().stderr, "may use any prompt and any resource");
    home.write("scoped.toml", ruled + "scope = 'a'");
    assert!(!home.run("check-config scoped.toml").succeeds().stderr.contains("may use any"));
}

#[test]
fn a_transfer_coding_that_we_cannot_label_is_refused_and_a_405_says_what_is_allowed() {
    let origin = RawOrigin::start();
    let gateway = Gateway::start(&route("/", &origin.url));
    let client = gateway.client(&gateway.issue("agent"));
    let asked = client.connect().begin(get("/"));
    let mut socket = origin.accept();
    socket.head();
    socket.send("HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n");
    asked().unwrap().head.is_error(502, "origin_failed");

    for (call, allowed) in
        [(get("/").method(http::Method::TRACE), "GET"), (get("/v1/enroll"), "POST")]
    {
        let refused = client.send(call);
        assert_contains(refused.is_error(405, "method_denied").header("allow").unwrap(), allowed);
    }
}

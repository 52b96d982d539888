//! DPoP proofs on the gateway's own endpoints, and the Cullis SDK's login and MCP session.

use drawbridge_certs::jose::base64url;
use drawbridge_certs::{PrivateKey, Sha256};
use serde_json::{Value, json};

use crate::enrollment::steps::{
    assertion, changed, claims, new_key, pinned, post_json, proof, text, tool,
};
use crate::kit::{Call, Gateway, RawOrigin, assert_contains, route, wait_until};
use crate::restart::browser::store;
use crate::restart::site::{Site, Start, on_every_site};

const TOKEN: &str = "/v1/auth/token";
const SESSION: &str = "the-origins-own-session-id";

fn site(start: Start, origin: &str) -> Site {
    start(&format!("approval.mcp_route = '/mcp'\n{}", route("/mcp", origin)))
}

/// For the name that all nodes share, with these further claims.
fn prove(gateway: &Gateway, key: &PrivateKey, path: &str, more: Value) -> String {
    let more = changed(more, &json!({ "htu": format!("https://localhost{path}") }));
    proof(key, &changed(claims(gateway, "POST", path), &more))
}

fn proved(path: &str, body: &Value, proof: &str) -> Call {
    post_json(path, body).header("host", "localhost").header("dpop", proof)
}

/// Answers the next request as an MCP server with one session, and returns its head and message.
fn answer(origin: &RawOrigin) -> (String, Value) {
    let mut socket = origin.accept_request();
    let head = socket.head().to_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
    let message: Value = serde_json::from_slice(&socket.take(length.parse().unwrap())).unwrap();
    let result = json!({ "protocolVersion": "2025-11-25" });
    let body = json!({ "jsonrpc": "2.0", "id": message["id"], "result": result }).to_string();
    socket.send(format!(
        "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nMcp-Session-Id: {SESSION}\r\n\
         Connection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    ));
    (head, message)
}

fn a_proof_mints_once(start: Start) {
    let (mut site, path) = (site(start, "unix:unused.sock"), "/v1/enrollment-tokens");
    let (agent, key) = pinned(&site);
    let [first, second] = [(); 2].map(|()| prove(&site, &key, path, json!({})));
    let mint = |site: &Site, proof| {
        site.client(&agent).send(proved(path, &json!({ "label": "x" }), proof))
    };
    assert_eq!(mint(&site, &first).status, 201);
    site.hop();
    assert_contains(&mint(&site, &first).is_error(401, "invalid_dpop_proof").text(), "used before");
    assert_eq!(mint(&site, &second).status, 201);
}

fn a_challenge_is_answered_elsewhere_and_only_once(start: Start) {
    let (mut site, key) = (site(start, "unix:unused.sock"), new_key());
    let (agent, _) = pinned(&site);
    let [login, unused] = [(); 2].map(|()| assertion(&site.client(&agent), &agent, &json!({})));
    let [first, second] = [(); 2].map(|()| prove(&site, &key, TOKEN, json!({})));
    let offer = |site: &Site, login, proof| site.client(&agent).send(proved(TOKEN, login, proof));
    let events = site.json("audit");
    site.hop();
    offer(&site, &login, &first).is_ok();
    site.hop();
    for (login, proof, code) in
        [(&login, &second, "invalid_assertion"), (&unused, &first, "invalid_dpop_proof")]
    {
        assert_contains(&offer(&site, login, proof).is_error(401, code).text(), "used before");
    }
    assert_eq!(site.json("audit"), events);
}

fn an_access_token_and_its_mcp_session_work_elsewhere(start: Start) {
    let (origin, key) = (RawOrigin::start(), new_key());
    let mut site = site(start, &origin.url);
    let (agent, _) = pinned(&site);
    let login = assertion(&site.client(&agent), &agent, &json!({}));
    let login = proved(TOKEN, &login, &prove(&site, &key, TOKEN, json!({})));
    let token = text(&site.client(&agent).send(login).is_ok().json()["access_token"]);
    // Returns the last of the requests that the origin is to see.
    let call = |site: &Site, methods: &[&str]| {
        let hash = json!({ "ath": base64url(&Sha256::of(token.as_bytes()).0) });
        let call = proved("/v1/mcp", &tool("ping"), &prove(site, &key, "/v1/mcp", hash));
        let mut connection = site.client(&agent).connect();
        let reply = connection.begin(call.header("authorization", &format!("DPoP {token}")));
        let mut last = None;
        for method in methods {
            assert_eq!(last.insert(answer(&origin)).1["method"], *method);
        }
        assert_eq!(reply().unwrap().finish().unwrap().is_ok().json()["id"], 7);
        last.unwrap()
    };
    site.hop();
    let (_, first) = call(&site, &["initialize", "notifications/initialized", "tools/call"]);
    wait_until("the session is being announced", || store(&site).contains("cullis_sessions/"));
    // Commits are in order, so the announcement is whole once a later one is.
    site.issue("later");
    site.hop();
    let (head, second) = call(&site, &["tools/call"]);
    assert_contains(&head, &format!("mcp-session-id: {SESSION}"));
    assert_ne!(first["id"], second["id"]);
    assert!(!store(&site).contains(SESSION));
}

on_every_site!(
    a_proof_mints_once,
    a_challenge_is_answered_elsewhere_and_only_once,
    an_access_token_and_its_mcp_session_work_elsewhere,
);

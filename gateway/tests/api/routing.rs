//! Which requests get through: paths, hosts and web origins, and how a refusal reads.

use http::Method;
use serde_json::json;

use crate::kit::{Gateway, Home, Origin, get, post, route, stage, stage_with};

const APP: &str = "https://app.test";

fn public(path: &str, origin: &Origin) -> String {
    route(path, &origin.url) + "access = 'public'\n"
}

#[test]
fn a_path_that_is_not_listed_is_protected() {
    let origin = Origin::start();
    let gateway =
        Gateway::start(&(public("/docs", &origin) + &public("/", &origin) + "exact = true"));
    for path in ["/", "/docs", "/docs/", "/docs/a"] {
        gateway.anonymous().get(path).is_ok();
    }
    let client = gateway.client(&gateway.issue("agent"));
    for path in ["/docsx", "/docs.json", "/Docs", "/other/docs", "/other?/docs"] {
        gateway.anonymous().get(path).is_refused("certificate_required");
        client.get(path).is_error(404, "no_route");
    }
    assert_eq!(origin.requests().len(), 4);
}

#[test]
fn the_longest_route_wins_and_other_spellings_do_not_slip_past_it() {
    let (site, tools) = (Origin::start(), Origin::start());
    let gateway = Gateway::start(&(public("/", &site) + &route("/mcp", &tools.url)));
    for path in ["/mcp", "/mcp/", "/%6dcp", "/mcp/a"] {
        gateway.anonymous().get(path).is_refused("certificate_required");
    }
    for path in ["/MCP", "/mcp.", "/mcp%20", "/%4dcp/a"] {
        gateway.anonymous().get(path).is_error(400, "ambiguous_path");
    }
    gateway.client(&gateway.issue("agent")).get("/%6dcp/caf%c3%a9?q=%6d/../").is_ok();
    assert_eq!(tools.last().target, "/mcp/caf%C3%A9?q=%6d/../");
    assert!(site.requests().is_empty());
}

#[test]
fn a_path_that_an_origin_could_read_otherwise_is_refused() {
    let (origin, gateway, _) = stage();
    let tails = "../a ./a .. %2e%2e/a .%2E/a ..;/a a;b=c /a ..%2fa a%2Fb ..%5ca ..\\a \
        %252e%252e/a %c0%ae%c0%ae/a ..%20/a a%00 a%0d%0a % %zz";
    for client in gateway.anonymous().both_protocols() {
        let mut connection = client.connect();
        for tail in tails.split(' ') {
            let reply = connection.get(&format!("/public/{tail}"));
            assert_eq!(reply.header("drawbridge-error"), Some("ambiguous_path"), "{tail}");
        }
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn the_public_flag_opens_one_prefix_of_an_origin() {
    let origin = Origin::start();
    let gateway = Gateway::serve(Home::new(), &format!("--origin {} --public /docs", origin.url));
    gateway.anonymous().get("/docs/a").is_ok();
    gateway.anonymous().get("/mcp").is_refused("certificate_required");
}

#[test]
fn connect_and_trace_are_not_forwarded() {
    let (origin, gateway, agent) = stage();
    let tunnel = format!("CONNECT {}", origin.url.trim_start_matches("http://"));
    for line in [tunnel.as_str(), "TRACE /"] {
        let mut raw = gateway.client(&agent).raw();
        raw.request(line, &[]);
        raw.reply().is_error(405, "method_denied");
    }
    assert!(origin.requests().is_empty());
}

#[test]
fn only_the_gateways_own_hosts_are_served() {
    let settings = "public_url = 'https://mcp.test'\nallowed_hosts = ['*.inner.test']";
    let (_origin, gateway, _) = stage_with(settings, "");
    let as_host = |host| gateway.anonymous().send(get("/public").header("host", host));
    for host in ["mcp.test", "MCP.test.:443", "a.inner.test", "127.0.0.1:1", "[::1]:1"] {
        as_host(host).is_ok();
    }
    for host in
        ["other.test", "localhost.other.test", "inner.test", "a.b.inner.test", "a@localhost"]
    {
        as_host(host).is_error(421, "host_denied");
    }
    gateway.anonymous().calling("mcp.test").http2().get("/public").is_ok();
}

#[test]
fn a_request_must_name_exactly_one_host() {
    let (origin, gateway, _) = stage();
    let heads = [
        "GET /public HTTP/1.1",
        "GET /public HTTP/1.1\r\nHost: localhost\r\nHost: other.test",
        "GET https://other.test/public HTTP/1.1\r\nHost: localhost",
    ];
    for head in heads {
        let mut raw = gateway.anonymous().raw();
        raw.send(format!("{head}\r\n\r\n"));
        raw.reply().is_error(400, "bad_request");
    }
    let disagreeing = get("/public").header("host", "other.test");
    gateway.anonymous().http2().send(disagreeing).is_error(400, "bad_request");
    assert!(origin.requests().is_empty());
}

#[test]
fn a_web_origin_must_be_the_gateways_own_or_listed() {
    let (origin, gateway, agent) = stage_with(&format!("allowed_origins = ['{APP}']"), "");
    let from = |site: &str| gateway.client(&agent).send(post("/mcp", "").header("origin", site));
    for site in ["null", "http://app.test", "https://app.test.other.test", "https://localhost:1"] {
        from(site).is_refused("origin_denied");
    }
    assert!(origin.requests().is_empty());
    from(&format!("https://localhost:{}", gateway.address.port())).is_ok();
    assert_eq!(from(APP).is_ok().header("access-control-allow-origin"), None);
    assert_eq!(origin.last().header("origin"), Some(APP));
}

#[test]
fn the_origin_header_is_checked_even_where_it_is_removed() {
    let (origin, gateway, agent) =
        stage_with(&format!("allowed_origins = ['{APP}']"), "origin_header = 'remove'");
    let client = gateway.client(&agent);
    client.send(get("/mcp").header("origin", "https://other.test")).is_refused("origin_denied");
    client.send(get("/mcp").header("origin", APP)).is_ok();
    assert_eq!(origin.last().header("origin"), None);
}

#[test]
fn with_cors_a_preflight_needs_no_certificate_and_refusals_are_readable() {
    let (origin, gateway, _) = stage_with(&format!("cors = true\nallowed_origins = ['{APP}']"), "");
    let preflight = |site| {
        let call = get("/mcp").method(Method::OPTIONS).header("origin", site);
        let call = call.header("access-control-request-method", "POST");
        gateway.anonymous().send(call.header("access-control-request-headers", "mcp-session-id"))
    };
    let allowed = preflight(APP);
    assert_eq!(allowed.status, 204);
    assert_eq!(allowed.header("access-control-allow-origin"), Some(APP));
    assert_eq!(allowed.header("access-control-allow-headers"), Some("mcp-session-id"));
    let denied = preflight("https://other.test");
    assert_eq!(denied.is_refused("origin_denied").header("access-control-allow-origin"), None);

    let refused = gateway.anonymous().send(post("/mcp", "").header("origin", APP));
    refused.is_refused("certificate_required");
    assert_eq!(refused.header("access-control-allow-origin"), Some(APP));
    assert!(refused.header("access-control-expose-headers").unwrap().contains("drawbridge-error"));
    assert!(origin.requests().is_empty());
}

#[test]
fn a_refusal_is_json_and_for_mcp_a_json_rpc_error_with_the_requests_id() {
    let (_origin, gateway, _) = stage();
    for client in gateway.anonymous().both_protocols() {
        let plain = client.get("/mcp");
        assert_eq!(plain.json()["error"]["code"], "certificate_required");
        assert_eq!(plain.header("content-type"), Some("application/json"));
        assert_eq!(plain.header("www-authenticate"), None);

        for id in [json!(7), json!("a\"b")] {
            let call = json!({ "jsonrpc": "2.0", "id": id, "method": "ping" }).to_string();
            let answer = client.send(post("/mcp", call)).is_refused("certificate_required").json();
            assert_eq!((&answer["jsonrpc"], &answer["id"]), (&json!("2.0"), &id));
            assert!(!(-32768..=-32000).contains(&answer["error"]["code"].as_i64().unwrap()));
        }
    }
}

#[test]
fn a_client_that_is_refused_in_mid_upload_still_reads_why() {
    let (_origin, gateway, _) = stage();
    let mut raw = gateway.anonymous().raw();
    raw.request("POST /mcp", &["Content-Length: 4000000"]);
    raw.send(vec![0; 4_000_000]);
    raw.reply().is_refused("certificate_required");
}

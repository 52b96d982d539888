//! Several server certificates, of which the client's SNI chooses one.

use rcgen::{CertificateParams, KeyPair};

use crate::kit::{
    Client, Gateway, Home, Identity, Origin, OutsideCa, assert_contains, get, hours_from_now,
    route, wait_until,
};

fn server(ca: &OutsideCa, names: &[&str]) -> Identity {
    let names: Vec<_> = names.iter().map(ToString::to_string).collect();
    ca.issue_with("server", |params| {
        params.subject_alt_names = CertificateParams::new(names).unwrap().subject_alt_names;
        params.extended_key_usages.clear();
    })
}

/// Writes the files, and returns the table that names them.
fn install(home: &Home, name: &str, server: &Identity) -> String {
    home.write(&format!("{name}.crt"), &server.chain);
    home.write(&format!("{name}.key"), &server.key);
    format!("[[tls.sni]]\ncertificate = '{name}.crt'\nkey = '{name}.key'\n")
}

fn serving(settings: &str, servers: &[&Identity], last_table: &str) -> (Origin, Gateway) {
    let (origin, home) = (Origin::start(), Home::new());
    let tables =
        servers.iter().zip(0..).map(|(it, number)| install(&home, &number.to_string(), it));
    let tables: String = tables.collect();
    let config = format!("{settings}\n{tables}{last_table}\n{}", origin.routes());
    (origin, Gateway::start_in(home, &config))
}

fn is_shown(client: &Client, server: &Identity) -> bool {
    client.raw().tls().peer_certificates().unwrap()[0] == *server.leaf().der()
}

#[test]
fn a_name_beats_a_pattern_and_all_others_get_the_default() {
    let ca = OutsideCa::new("Web");
    let (pattern, exact) = (server(&ca, &["*.a.test"]), server(&ca, &["MCP.a.test", "b.test"]));
    let (_origin, gateway) = serving("", &[&pattern, &exact], "");
    let agent = gateway.client(&gateway.issue("agent"));
    for (host, server) in [("www.a.test", &pattern), ("mcp.a.test", &exact), ("b.test", &exact)] {
        let client = agent.clone().trusting(&ca.pem).calling(host);
        for client in [client.clone().tls12(), client.http2()] {
            assert!(is_shown(&client, server), "{host}");
            client.get("/mcp").is_ok();
        }
    }
    for host in ["localhost", "127.0.0.1"] {
        agent.clone().calling(host).get("/mcp").is_ok();
    }
    agent.send(get("/mcp").header("host", "x.y.a.test")).is_error(421, "host_denied");
}

#[test]
fn hosts_narrows_a_pattern_that_would_take_the_gateways_own_name() {
    let ca = OutsideCa::new("Web");
    let settings = "public_url = 'https://mcp.a.test'";
    let (_origin, gateway) =
        serving(settings, &[&server(&ca, &["*.a.test"])], "hosts = ['www.a.test']");
    gateway.anonymous().calling("mcp.a.test").get("/public").is_ok();
    gateway.anonymous().trusting(&ca.pem).calling("www.a.test").get("/public").is_ok();
    assert!(!gateway.process.stderr().contains("tls.sni"));

    gateway.configure(&gateway.read("drawbridge.toml").replace("hosts = ", "# "));
    let checked = gateway.run("check-config drawbridge.toml");
    assert_contains(&checked.succeeds().stderr, "*.a.test takes mcp.a.test from the default");
}

#[test]
fn neither_another_host_header_nor_a_ticket_carries_a_client_further() {
    let ca = OutsideCa::new("Web");
    let both = server(&ca, &["www.test", "mcp.test"]);
    let settings = "tls.client_auth = 'required'\ntls.anonymous_hosts = ['www.test']";
    let (origin, gateway) = serving(settings, &[&both], "");
    let browser = gateway.anonymous().trusting(&ca.pem).calling("www.test").resuming();
    let mut connections = [false, true].map(|resumed| {
        let mut connection = browser.connect();
        assert_eq!(connection.resumed, resumed);
        connection.get("/public").is_ok();
        connection.send(get("/mcp").header("host", "mcp.test")).is_refused("certificate_required");
        connection
    });

    let no_longer_anonymous = gateway.read("drawbridge.toml").replace("['www.test']", "[]");
    gateway.reload(&no_longer_anonymous).succeeds();
    assert!(connections.iter_mut().all(|open| open.try_send(get("/public")).is_err()));
    assert!(!browser.try_connect().is_ok_and(|mut new| new.try_send(get("/public")).is_ok()));
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn a_changed_file_is_picked_up_and_a_reload_adds_a_certificate() {
    let ca = OutsideCa::new("Web");
    let (_origin, gateway) = serving("", &[&server(&ca, &["a.test"])], "");
    let calling = |host| gateway.anonymous().trusting(&ca.pem).calling(host);
    let renewed = server(&ca, &["a.test"]);
    install(&gateway, "0", &renewed);
    wait_until("the new one is shown", || is_shown(&calling("a.test"), &renewed));

    assert!(calling("b.test").try_connect().is_err());
    let table = install(&gateway, "more", &server(&ca, &["b.test"]));
    gateway.reload(&(gateway.read("drawbridge.toml") + &table)).succeeds();
    calling("b.test").get("/public").is_ok();
}

#[test]
fn a_certificate_that_goes_bad_does_not_hold_up_the_renewal_of_the_default() {
    let ca = OutsideCa::new("Web");
    let partner = server(&ca, &["a.test"]);
    let (_origin, gateway) = serving("tls.certificate_lifetime = '3s'", &[&partner], "");
    std::fs::remove_file(gateway.path("0.crt")).unwrap();
    wait_until("it is noticed", || gateway.process.stderr().contains("stays in use"));
    let expiry =
        || gateway.admin("GET", "/v1/status", "").json()["server_certificate_expires"].take();
    for _ in 0..2 {
        let before = expiry();
        wait_until("the default is renewed", || expiry() != before);
    }
    assert!(is_shown(&gateway.anonymous().trusting(&ca.pem).calling("a.test"), &partner));
    gateway.run("reload").fails("0.crt");
}

#[test]
fn check_config_names_the_file_and_its_fault() {
    let (ca, home) = (OutsideCa::new("Web"), Home::new());
    let good = server(&ca, &["a.test"]);
    let other_key = KeyPair::generate().unwrap().serialize_pem();
    let cases = [
        (Identity { key: other_key, ..good.clone() }, "", "web.key: the key does not match"),
        (server(&ca, &["192.0.2.1"]), "", "web.crt: the certificate has no DNS name in"),
        (good, "hosts = ['b.test']", "web.crt: the certificate has no DNS name that covers b.test"),
        (
            ca.issue_with("old", |it| it.not_after = hours_from_now(-1)),
            "",
            "web.crt: the certificate expired",
        ),
    ];
    for (server, more, message) in cases {
        let table = install(&home, "web", &server);
        home.write("gateway.toml", format!("{table}{more}\n{}", route("/", "unix:unused")));
        home.run("check-config gateway.toml").fails(message);
    }
}

#[test]
fn an_anonymous_host_that_cannot_work_is_warned_of() {
    let (ca, home) = (OutsideCa::new("Web"), Home::new());
    install(&home, "own", &ca.server());
    let table = install(&home, "web", &server(&ca, &["*.a.test"]));
    let config = "tls.certificate = 'own.crt'\ntls.key = 'own.key'\n\
                  tls.anonymous_hosts = ['www.a.test', 'b.test', '127.0.0.1']";
    home.write("gateway.toml", format!("{config}\n{table}{}", route("/", "unix:unused")));
    let outcome = home.run("check-config gateway.toml");
    let warnings: Vec<_> = outcome.succeeds().stderr.lines().collect();
    assert!(
        matches!(warnings[..], [name, address]
            if name.ends_with("covers b.test") && address.contains("127.0.0.1 has no effect")),
        "{warnings:?}"
    );
}

//! Every CA certificate in use has its expiry as a metric.

use std::collections::BTreeSet;

use drawbridge_certs::Certificate;

use crate::keys::steps::{Organisation, present};
use crate::kit::{Gateway, Home, OutsideCa, route, stage_trusting};

const METRIC: &str = "drawbridge_ca_expiry_timestamp_seconds";

fn series(gateway: &Gateway) -> BTreeSet<String> {
    let metrics = gateway.admin("GET", "/metrics", "").text();
    metrics.lines().filter_map(|line| Some(line.strip_prefix(METRIC)?.to_owned())).collect()
}

fn line(role: &str, pem: &str) -> String {
    let ca = Certificate::parse(pem.as_bytes()).unwrap();
    let (name, end) = (ca.common_name().unwrap(), ca.not_after().seconds());
    format!(r#"{{name="{name}",role="{role}"}} {end}"#)
}

#[test]
fn the_series_follow_the_cas_in_use() {
    let clients = OutsideCa::new("Clients");
    let (_origin, gateway) = stage_trusting(&clients.pem);
    let own = |role, file| line(role, &gateway.read(&format!("data/ca/{file}.crt")));
    let (first, bridge) = (present(&gateway), own("bridge", "bridge-ca"));
    let always = [own("root", "root"), own("server", "server-ca"), line("client", &clients.pem)];
    let mut expected: BTreeSet<_> = always.into_iter().chain([bridge.clone()]).collect();
    assert_eq!(series(&gateway), expected);

    let root = Organisation::root(|_| {});
    let department = root.department();
    department.adopt(&gateway);
    expected.extend([
        line("bridge", &gateway.run("ca export").stdout),
        line("intermediate", &department.chain),
        line("root", &root.chain),
    ]);
    assert_eq!(series(&gateway), expected);

    gateway.run(&format!("ca revoke {first}")).succeeds();
    expected.remove(&bridge);
    assert_eq!(series(&gateway), expected);

    // A namesake gets a series of its own.
    department.adopt(&gateway);
    assert_eq!(series(&gateway).len(), expected.len() + 1);
}

#[test]
fn the_cas_of_origins_and_of_an_own_server_certificate_have_series_too() {
    let (home, origins) = (Home::new(), OutsideCa::new("Origins"));
    let servers = OutsideCa::new("Web").intermediate("Servers");
    let server = servers.server();
    for (name, pem) in [("o.pem", &origins.pem), ("s.pem", &server.chain), ("s.key", &server.key)] {
        home.write(name, pem);
    }
    let route = route("/", "https://localhost");
    let config =
        format!("tls = {{ certificate = 's.pem', key = 's.key' }}\n{route}origin_ca = 'o.pem'");
    let expected = [line("origin", &origins.pem), line("server", &servers.pem)].into();
    assert!(series(&Gateway::start_in(home, &config)).is_superset(&expected));
}

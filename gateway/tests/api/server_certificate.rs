//! The certificate that the gateway shows: its own, or the operator's.

use drawbridge_certs::{Certificate, text};
use rcgen::KeyPair;

use crate::kit::{
    Client, Gateway, Home, Identity, Origin, OutsideCa, as_people_save_it, assert_contains, get,
    hours_from_now, route, stage_with, wait_until,
};

const OWN_FILES: &str = "tls.certificate = 'server.crt'\ntls.key = 'server.key'\n";

fn shown(client: &Client) -> Certificate {
    Certificate::from_der(&client.raw().tls().peer_certificates().unwrap()[0]).unwrap()
}

fn install(home: &Home, server: &Identity) {
    home.write("server.crt", &server.chain);
    home.write("server.key", &server.key);
}

fn serving(ca: &OutsideCa, root: &OutsideCa) -> (Origin, Gateway, Client) {
    let (origin, home) = (Origin::start(), Home::new());
    install(&home, &ca.server());
    let gateway = Gateway::start_in(home, &format!("{OWN_FILES}{}", origin.routes()));
    let client = gateway.client(&gateway.issue("agent")).trusting(&root.pem);
    (origin, gateway, client)
}

/// The SEC1 or PKCS#1 key that a PKCS#8 document ends with.
fn bare_key(key: &KeyPair) -> Vec<u8> {
    let pkcs8 = key.serialized_der();
    let is_key = |der: &&[u8]| text::blocks(der).is_ok_and(|blocks| blocks.len() == 1);
    (1..40).map(|start| &pkcs8[start..]).find(is_key).unwrap().to_vec()
}

#[test]
fn the_gateways_own_certificate_is_p256_and_covers_its_names() {
    let (_origin, gateway, _) = stage_with("public_url = 'https://mcp.test:8443'", "");
    for host in ["localhost", "127.0.0.1", "mcp.test"] {
        gateway.anonymous().calling(host).get("/public").is_ok();
    }
    assert!(gateway.anonymous().calling("other.test").try_connect().is_err());
    let prime256v1 = "06082a8648ce3d030107";
    assert_contains(&hex::encode(shown(&gateway.anonymous()).spki()), prime256v1);
}

#[test]
fn the_gateways_own_certificate_renews_itself_under_open_streams() {
    let (origin, gateway, agent) = stage_with("tls.certificate_lifetime = '5s'", "");
    let mut stream = gateway.client(&agent).connect().open(get("/sse"));
    let expiry =
        || gateway.admin("GET", "/v1/status", "").json()["server_certificate_expires"].take();
    let (first, first_expiry) = (shown(&gateway.anonymous()), expiry());
    wait_until("it is renewed", || expiry() != first_expiry);
    assert!(shown(&gateway.anonymous()).not_after() > first.not_after());
    origin.push("data: on\n\n");
    stream.read_through("on");
}

#[test]
fn the_flags_bring_a_certificate_and_key_from_one_file() {
    let (ca, origin, home) = (OutsideCa::new("Web"), Origin::start(), Home::new());
    let server = ca.server();
    home.write("both.pem", server.key + &server.chain);
    let flags = format!("--origin {} --tls-cert both.pem --tls-key both.pem", origin.url);
    let gateway = Gateway::serve(home, &flags);
    gateway.client(&gateway.issue("agent")).trusting(&ca.pem).get("/mcp").is_ok();
}

#[test]
fn a_key_is_read_in_each_format_and_under_any_label() {
    let ca = OutsideCa::new("Web");
    let (_origin, gateway, client) = serving(&ca, &ca);
    let rsa = KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap();
    let [p256, mislabelled, der] = [(); 3].map(|()| KeyPair::generate().unwrap());
    let curve = text::to_pem("EC PARAMETERS", &hex::decode("06082a8648ce3d030107").unwrap());
    let cases = [
        (&rsa, rsa.serialize_pem().into_bytes()),
        (&rsa, text::to_pem("RSA PRIVATE KEY", &bare_key(&rsa)).into()),
        (&p256, (curve + &text::to_pem("EC PRIVATE KEY", &bare_key(&p256))).into()),
        (&mislabelled, text::to_pem("RSA PRIVATE KEY", mislabelled.serialized_der()).into()),
        (&der, der.serialize_der()),
    ];
    for (key, file) in cases {
        let server = ca.server_with(key);
        gateway.write("server.crt", &server.chain);
        gateway.write("server.key", file);
        gateway.run("reload").succeeds();
        assert_eq!(shown(&client).digest(), server.leaf().digest());
        client.clone().tls12().get("/mcp").is_ok();
    }
}

#[test]
fn a_chain_is_read_in_any_order_and_however_it_was_saved() {
    let root = OutsideCa::new("Root");
    let ca = root.intermediate("Web");
    let (_origin, gateway, client) = serving(&ca, &root);
    let server = ca.server();
    let chains = as_people_save_it(&format!("{}{}", ca.pem, server.leaf().to_pem()));
    for (chain, key) in chains.into_iter().zip(as_people_save_it(&server.key)) {
        gateway.write("server.crt", chain);
        gateway.write("server.key", key);
        gateway.run("reload").succeeds();
        assert_eq!(shown(&client).digest(), server.leaf().digest());
    }
}

#[test]
fn a_fault_in_a_key_or_certificate_is_named_with_its_file() {
    let (ca, home) = (OutsideCa::new("Web"), Home::new());
    home.write("gateway.toml", format!("{OWN_FILES}{}", route("/", "unix:unused.sock")));
    let good = ca.server();
    let keyed = |key: String| Identity { key, ..good.clone() };
    let cases = [
        (keyed(ca.server().key), "server.key: the key does not match"),
        (keyed(text::to_pem("ENCRYPTED PRIVATE KEY", &[1])), "server.key: the key is encrypted"),
        (keyed(text::to_pem("PRIVATE KEY", &[1])), "server.key: the key is unsupported"),
        (keyed(good.chain.clone()), "server.key: it holds no private key"),
        (
            Identity { chain: good.key.clone(), ..good.clone() },
            "server.crt: it holds no certificate",
        ),
        (
            ca.issue_with("old", |it| it.not_after = hours_from_now(-1)),
            "server.crt: the certificate expired",
        ),
    ];
    for (server, message) in cases {
        install(&home, &server);
        let outcome = home.run("serve --config gateway.toml --listen 127.0.0.1:0");
        assert!(!outcome.fails(message).stderr.contains(server.key.lines().nth(1).unwrap()));
    }
}

#[test]
fn changed_files_are_picked_up_and_half_a_pair_changes_nothing() {
    let ca = OutsideCa::new("Web");
    let (origin, gateway, client) = serving(&ca, &ca);
    let mut stream = client.connect().open(get("/sse"));
    let (old, new) = (shown(&client), ca.server());

    gateway.write("server.crt", &new.chain);
    wait_until("the change is noticed", || gateway.process.stderr().contains("does not match"));
    assert_eq!(shown(&client).digest(), old.digest());
    gateway.write("server.key", &new.key);
    wait_until("the new one is shown", || shown(&client).digest() == new.leaf().digest());
    origin.push("data: on\n\n");
    stream.read_through("on");
}

//! What a client proves in the handshake, and what becomes of one that proves nothing.

use std::sync::Arc;

use drawbridge_certs::Timestamp;
use parking_lot::Mutex;
use rustls::client::ResolvesClientCert;
use rustls::crypto::aws_lc_rs::kx_group;
use rustls::sign::CertifiedKey;
use rustls::{HandshakeKind, NamedGroup, SignatureScheme};

use crate::kit::{
    Client, Connection, Gateway, Identity, Origin, OutsideCa, get, route, stage, stage_with,
    wait_until,
};

/// Notes the CA names with which a server asks for a certificate.
#[derive(Debug, Default)]
struct Picker(Mutex<Option<Vec<Vec<u8>>>>);

impl ResolvesClientCert for Picker {
    fn resolve(&self, names: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        *self.0.lock() = Some(names.iter().map(|name| name.to_vec()).collect());
        None
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// `None` if the gateway does not ask.
fn hints(client: &Client) -> Option<Vec<String>> {
    let (picker, mut config) = (Arc::new(Picker::default()), (*client.config()).clone());
    config.client_auth_cert_resolver = picker.clone();
    client.try_raw_with(Arc::new(config)).unwrap();
    let names = picker.0.lock().take()?;
    Some(names.iter().map(|name| String::from_utf8_lossy(name).into_owned()).collect())
}

/// Whether the client gets no HTTP answer at all, under either version of TLS.
fn fails_handshake(client: Client) -> bool {
    [client.clone(), client.tls12()].iter().all(|client| {
        !client
            .try_connect()
            .is_ok_and(|mut connection| connection.try_send(get("/public")).is_ok())
    })
}

#[test]
fn a_bad_certificate_is_anonymous_on_public_paths_and_is_told_why_on_protected_ones() {
    let (origin, gateway, revoked) = stage();
    let expired = gateway.issue_with("brief --sponsor alice --ttl 1s");
    let suspended = gateway.issue("held");
    gateway.revoke(&revoked);
    gateway.run(&format!("suspend {}", suspended.serial)).succeeds();
    wait_until("it expires", || Timestamp::now() >= expired.leaf().not_after());
    let cases = [
        (OutsideCa::new("Stranger").issue("agent"), "certificate_untrusted"),
        (revoked, "certificate_revoked"),
        (suspended, "certificate_suspended"),
        (expired, "certificate_expired"),
    ];
    for (identity, code) in cases {
        for client in gateway.client(&identity).both_protocols() {
            let mut connection = client.connect();
            connection.get("/public").is_ok();
            assert_eq!(origin.last().header("drawbridge-agent"), None);
            connection.get("/mcp").is_refused(code);
            connection.wait_closed();
        }
    }
}

#[test]
fn one_connection_serves_public_and_protected_paths_also_when_resumed() {
    let (_origin, gateway, agent) = stage();
    let (known, anonymous) = (gateway.client(&agent).resuming(), gateway.anonymous().resuming());
    for resumed in [false, true, true] {
        for (client, status) in [(&known, 200), (&anonymous, 403)] {
            let mut connection = client.connect();
            let statuses = ["/public", "/mcp", "/public"].map(|path| connection.get(path).status);
            assert_eq!((connection.resumed, statuses), (resumed, [200, status, 200]));
        }
    }
    assert_eq!(gateway.metric(r#"drawbridge_handshakes_total{result="resumed"}"#), 4);
}

#[test]
fn a_certificate_presented_without_its_key_fails_the_handshake() {
    let (origin, gateway, _) = stage();
    for key_type in ["ed25519", "p256"] {
        let issue = || gateway.issue_with(&format!("agent --sponsor alice --key-type {key_type}"));
        let (owner, other) = (issue(), issue());
        gateway.client(&owner).get("/mcp").is_ok();
        assert!(fails_handshake(gateway.client(&Identity { key: other.key, ..owner })));
    }
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn a_look_alike_of_a_registered_certificate_is_untrusted() {
    let (_origin, gateway, agent) = stage();
    let same_name = OutsideCa::new(&agent.leaf().issuer_common_name().unwrap());
    let serial = hex::decode(&agent.serial).unwrap();
    let copy = same_name.issue_with("agent", |params| params.serial_number = Some(serial.into()));
    gateway.client(&copy).get("/mcp").is_refused("certificate_untrusted");
    assert_eq!(gateway.logged("/mcp")["agent"], serde_json::Value::Null);
}

#[test]
fn when_certificates_are_required_a_bad_one_fails_the_handshake() {
    let origin = Origin::start();
    let gateway =
        Gateway::start(&format!("tls.client_auth = 'required'\n{}", route("/", &origin.url)));
    let agent = gateway.issue("agent");
    let holding_ticket = gateway.client(&agent).resuming();
    holding_ticket.get("/mcp").is_ok();
    gateway.revoke(&agent);

    assert!(fails_handshake(gateway.anonymous()));
    assert!(fails_handshake(gateway.client(&OutsideCa::new("Stranger").issue("agent"))));
    assert!(fails_handshake(gateway.client(&agent)));
    let mut resumed = holding_ticket.connect();
    assert!(resumed.resumed && resumed.try_send(get("/public")).is_err());
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn the_request_for_a_certificate_names_the_ca_and_an_anonymous_host_makes_none() {
    let (_origin, gateway, agent) = stage_with("tls.anonymous_hosts = ['www.test']", "");
    let names = hints(&gateway.anonymous()).unwrap();
    assert!(names.len() == 1 && names[0].contains(&agent.leaf().issuer_common_name().unwrap()));

    assert_eq!(hints(&gateway.anonymous().calling("www.test")), None);
    let browser = gateway.client(&agent).calling("www.test");
    browser.get("/public").is_ok();
    browser.send(get("/mcp").header("host", "localhost")).is_refused("certificate_required");
}

#[test]
fn a_client_is_served_with_the_key_exchange_that_it_offered_first() {
    let (_origin, gateway, _) = stage();
    let cases: [(&[_], _); 4] = [
        (&[kx_group::X25519MLKEM768, kx_group::X25519], NamedGroup::X25519MLKEM768),
        (&[kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1], NamedGroup::X25519),
        (&[kx_group::SECP256R1], NamedGroup::secp256r1),
        (&[kx_group::SECP384R1], NamedGroup::secp384r1),
    ];
    for (offered, chosen) in cases {
        let raw = gateway.anonymous().offering(offered).raw();
        assert_eq!(raw.tls().negotiated_key_exchange_group().unwrap().name(), chosen);
        assert_eq!(raw.tls().handshake_kind(), Some(HandshakeKind::Full));
    }
}

#[test]
fn connections_are_closed_in_good_order_shortly_before_expiry_while_streams_run_to_the_end() {
    let (_origin, gateway, _) = stage();
    let agent = gateway.issue_with("agent --sponsor alice --ttl 8s");
    let used = gateway.client(&agent).both_protocols().map(|client| {
        let mut connection = client.connect();
        connection.get("/").is_ok();
        connection
    });
    let stream = gateway.client(&agent).http2().connect().open(get("/sse"));

    used.iter().for_each(Connection::wait_closed);
    assert!(agent.leaf().not_after().since(Timestamp::now()).as_secs() < 2);
    stream.is_cut();
    assert!(Timestamp::now() >= agent.leaf().not_after());
    let cut = gateway.metric(r#"drawbridge_connections_cut_total{reason="certificate_expired"}"#);
    assert_eq!(cut, 1, "only the stream's connection had to be cut");
}

//! Clients of the operator's own CA.

use drawbridge_certs::text;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, KeyPair, SanType};

use crate::kit::{
    Gateway, Home, Identity, Origin, OutsideCa, as_people_save_it, assert_contains, column, get,
    hours_from_now, stage_trusting,
};

#[test]
fn a_certificate_is_registered_once_at_first_use_and_can_then_be_revoked() {
    let ca = OutsideCa::new("Corp");
    let (origin, mut gateway) = stage_trusting(&ca.pem);
    let agent = ca.issue("Build Bot");
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| _ = gateway.client(&agent).get("/mcp").is_ok());
        }
    });
    assert_eq!(origin.last().header("drawbridge-agent"), Some("Build Bot"));
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("Corp"));
    assert_eq!(column(&gateway.json("audit"), "action"), ["register"]);

    let stream = gateway.client(&agent).connect().open(get("/sse"));
    gateway.revoke(&agent);
    stream.is_cut();
    gateway.restart();
    gateway.client(&agent).get("/mcp").is_refused("certificate_revoked");
}

#[test]
fn the_agent_comes_from_the_spiffe_id_and_the_sponsor_from_the_unit() {
    let ca = OutsideCa::new("Corp");
    let (origin, gateway) = stage_trusting(&ca.pem);
    let agent = ca.issue_with("ignored", |params| {
        params.subject_alt_names =
            vec![SanType::URI("spiffe://corp/ci/deployer".try_into().unwrap())];
        params.distinguished_name.push(DnType::OrganizationalUnitName, "platform");
    });
    gateway.client(&agent).get("/mcp").is_ok();
    assert_eq!(origin.last().header("drawbridge-agent"), Some("deployer"));
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("platform"));
}

#[test]
fn each_fault_of_a_certificate_has_its_own_message() {
    type Spoil = fn(&mut CertificateParams);
    let ca = OutsideCa::new("Corp");
    let (origin, gateway) = stage_trusting(&ca.pem);
    let cases: [(Spoil, &str); 5] = [
        (|it| it.not_after = hours_from_now(-1), "has expired"),
        (|it| it.not_before = hours_from_now(1), "not valid yet"),
        (|it| it.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth], "clientAuth"),
        (
            |it| it.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained),
            "a CA certificate",
        ),
        (|it| it.distinguished_name.push(DnType::CommonName, "a\r\nX-Admin: 1"), "common name"),
    ];
    for (spoil, message) in cases {
        let reply = gateway.client(&ca.issue_with("agent", spoil)).get("/mcp");
        assert_eq!(reply.status, 403);
        assert_contains(&reply.text(), message);
    }
    assert!(origin.requests().is_empty());
    assert_eq!(gateway.json("list"), serde_json::json!([]));
}

/// rcgen writes only version 3. With no extensions, dropping the version field leaves version 1.
/// That spoils the signature, but the version is looked at first.
fn version_1(identity: &Identity) -> Identity {
    const VERSION_3: [u8; 5] = [0xa0, 3, 2, 1, 2];
    let mut der = identity.leaf().der().to_vec();
    let at = der.windows(5).position(|field| field == VERSION_3).unwrap();
    der.drain(at..at + 5);
    // The lengths of the content, in one byte, and of the whole, in two.
    der[at - 1] -= 5;
    let whole = u16::from_be_bytes([der[2], der[3]]) - 5;
    der[2..4].copy_from_slice(&whole.to_be_bytes());
    Identity::new(text::to_pem("CERTIFICATE", &der), identity.key.clone())
}

#[test]
fn a_version_1_certificate_is_refused_with_the_remedy() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let old = version_1(&ca.issue_with("agent", |params| params.extended_key_usages.clear()));
    assert!(!old.leaf().is_version_3());
    for client in [gateway.client(&old), gateway.client(&old).tls12()] {
        let reply = client.get("/mcp");
        assert_contains(&reply.is_refused("certificate_untrusted").text(), "again as version 3");
    }
    let keyless = Identity { key: ca.issue("other").key, ..old };
    assert!(gateway.client(&keyless).tls12().try_connect().is_err());
    assert!(gateway.client(&keyless).connect().try_send(get("/public")).is_err());
}

#[test]
fn every_accepted_kind_of_key_is_admitted() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    for algorithm in [&rcgen::PKCS_ED25519, &rcgen::PKCS_ECDSA_P384_SHA384, &rcgen::PKCS_RSA_SHA256]
    {
        let agent = ca.certify(&KeyPair::generate_for(algorithm).unwrap(), "agent", |_| {});
        gateway.client(&agent).get("/mcp").is_ok();
        gateway.client(&agent).tls12().get("/mcp").is_ok();
    }
}

#[test]
fn an_intermediate_is_sent_by_the_client_or_configured() {
    let root = OutsideCa::new("Root");
    let (sent, configured) = (root.intermediate("Sent"), root.intermediate("Configured"));
    let (_origin, gateway) = stage_trusting(&format!("{}{}", configured.pem, root.pem));
    let alone = |agent: Identity| Identity { chain: agent.leaf().to_pem(), ..agent };
    gateway.client(&sent.intermediate("Deeper").issue("a")).get("/mcp").is_ok();
    gateway.client(&alone(configured.issue("b"))).get("/mcp").is_ok();
    gateway.client(&alone(sent.issue("c"))).get("/mcp").is_refused("certificate_untrusted");
}

#[test]
fn a_certificate_file_revokes_ahead_of_first_use() {
    let root = OutsideCa::new("Root");
    let (_origin, gateway) = stage_trusting(&root.pem);
    for agent in [root.issue("direct"), root.intermediate("Team").issue("indirect")] {
        gateway.write("agent.pem", &agent.chain);
        assert_eq!(gateway.json("revoke --cert agent.pem")["never_seen"], 1);
        gateway.client(&agent).get("/mcp").is_refused("certificate_revoked");
    }
    gateway.write("stranger.pem", OutsideCa::new("Root").issue("agent").chain);
    gateway.run("revoke --cert stranger.pem").fails("not issued by a CA that the gateway trusts");
    gateway.run("revoke --cert clients.pem").fails("is a trusted CA itself");
}

#[test]
fn a_serial_that_was_never_seen_is_revoked_only_with_its_issuer() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let agent = ca.issue("agent");
    gateway.run(&format!("revoke {}", agent.serial)).fails("no credential has the serial");
    let barred = gateway.run(&format!("revoke {} --issuer clients.pem", agent.serial));
    barred.succeeds().prints("Never seen");
    gateway.client(&agent).get("/mcp").is_refused("certificate_revoked");
}

fn numbered(ca: &OutsideCa, name: &str) -> Identity {
    ca.issue_with(name, |params| params.serial_number = Some(0x1000.into()))
}

#[test]
fn one_serial_under_two_issuers_is_two_credentials() {
    // They even share a name.
    let (red, blue) = (OutsideCa::new("Corp"), OutsideCa::new("Corp"));
    let (_origin, gateway) = stage_trusting(&format!("{}{}", red.pem, blue.pem));
    let [of_red, of_blue] = [&red, &blue].map(|ca| gateway.client(&numbered(ca, "agent")));
    of_red.get("/mcp").is_ok();
    of_blue.get("/mcp").is_ok();

    gateway.run("revoke 1000").fails("more than one issuer");
    gateway.write("red.pem", &red.pem);
    gateway.run("revoke 1000 --issuer red.pem").succeeds();
    of_red.get("/mcp").is_refused("certificate_revoked");
    of_blue.get("/mcp").is_ok();
}

#[test]
fn a_second_certificate_under_one_serial_is_unknown() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    gateway.client(&numbered(&ca, "first")).get("/mcp").is_ok();
    gateway.client(&numbered(&ca, "second")).get("/mcp").is_refused("certificate_unknown");
}

#[test]
fn a_ban_and_revoke_all_reach_certificates_that_were_never_seen() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    gateway.run("revoke --agent banned --even-if-unknown").succeeds();
    gateway.client(&ca.issue("banned")).get("/mcp").is_refused("certificate_revoked");

    let unseen = gateway.client(&ca.issue("unseen"));
    gateway.run("revoke --all").succeeds();
    unseen.get("/mcp").is_refused("certificate_revoked");
    gateway.run("unban --unseen").succeeds();
    unseen.get("/mcp").is_ok();
}

#[test]
fn the_flag_reads_a_ca_file_however_it_was_saved() {
    let (ca, origin) = (OutsideCa::new("Corp"), Origin::start());
    let der = text::blocks(ca.pem.as_bytes()).unwrap().remove(0).der;
    for file in as_people_save_it(&format!("Subject: Corp\n{}", ca.pem)).into_iter().chain([der]) {
        let home = Home::new();
        home.write("corp.crt", file);
        let gateway =
            Gateway::serve(home, &format!("--origin {} --client-ca corp.crt", origin.url));
        gateway.client(&ca.issue("agent")).get("/mcp").is_ok();
    }
}

#[test]
fn a_stream_ends_when_its_certificate_or_a_ca_above_it_expires() {
    let root = OutsideCa::new("Root");
    let (_origin, gateway) = stage_trusting(&root.pem);
    let soon =
        |it: &mut CertificateParams| it.not_after = hours_from_now(0) + time::Duration::seconds(4);
    let agents =
        [root.issue_with("brief", soon), root.intermediate_with("Brief", soon).issue("under")];
    let clients = agents.map(|agent| gateway.client(&agent).resuming());
    let streams = clients.each_ref().map(|client| client.connect().open(get("/sse")));
    for (client, stream) in clients.iter().zip(streams) {
        stream.is_cut();
        client.get("/mcp").is_refused("certificate_expired");
    }
}

#[test]
fn the_configured_sponsor_and_scopes_go_to_certificates_that_name_none() {
    let ca = OutsideCa::new("Corp");
    let (origin, gateway) = stage_trusting(&ca.pem);
    let settings = "client_ca = { file = 'clients.pem', sponsor = 'ops', scopes = ['read'] }";
    gateway.reload(&format!("{settings}\n{}", origin.routes())).succeeds();
    gateway.client(&ca.issue("agent")).get("/mcp").is_ok();
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("ops"));
    assert_eq!(origin.last().header("drawbridge-scopes"), Some("read"));
}

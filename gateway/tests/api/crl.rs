//! Importing an outside CA's revocation lists.

use drawbridge_certs::text;

use crate::kit::{
    Gateway, Outcome, OutsideCa, as_people_save_it, assert_contains, get, hours_from_now,
    stage_trusting,
};

fn import(gateway: &Gateway, crl: impl AsRef<[u8]>) -> Outcome {
    gateway.write("list.crl", crl);
    gateway.run("import-crl list.crl --json")
}

#[test]
fn a_crl_is_enforced_and_durable_when_the_import_returns() {
    let ca = OutsideCa::new("Corp");
    let (origin, mut gateway) = stage_trusting(&ca.pem);
    let [seen, unseen, good] = ["seen", "unseen", "good"].map(|name| ca.issue(name));
    let stream = gateway.client(&seen).connect().open(get("/sse"));

    let report = import(&gateway, ca.crl(&[&seen.serial, &unseen.serial])).succeeds().json();
    assert_eq!(["changed", "never_seen", "connections_closed"].map(|n| &report[n]), [2, 1, 1]);
    origin.last().wait_ended();
    stream.is_cut();

    gateway.stop(rustix::process::Signal::KILL).prints("listening");
    gateway.start_again();
    gateway.client(&seen).get("/mcp").is_refused("certificate_revoked");
    gateway.client(&unseen).get("/mcp").is_refused("certificate_revoked");
    gateway.client(&good).get("/mcp").is_ok();
}

#[test]
fn a_crl_that_cannot_be_trusted_revokes_nothing_and_says_why() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let agent = ca.issue("agent");
    let listing = |ca: &OutsideCa| ca.crl(&[&agent.serial]);
    let forged = listing(&OutsideCa::new("Corp"));
    import(&gateway, &forged).fails("signature was not made by");
    import(&gateway, listing(&ca) + &forged).fails("signature was not made by");
    import(&gateway, listing(&OutsideCa::new("Other"))).fails("is not a configured CA");
    import(&gateway, &listing(&ca)[..100]).fails("cut short");
    import(&gateway, &ca.pem).fails("holds no CRL");
    import(&gateway, "").fails("empty");
    gateway.run("import-crl missing.crl").fails("missing.crl");
    gateway.write("list.crl", listing(&ca));
    gateway.run("import-crl list.crl --dry-run").succeeds().prints("Would revoke 1");
    gateway.client(&agent).get("/mcp").is_ok();
}

#[test]
fn an_expired_crl_counts_with_a_warning_and_locks_no_one_else_out() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let listed = ca.issue("listed");
    let stale = ca.crl_with(&[&listed.serial], |params| params.next_update = hours_from_now(-1));
    let report = import(&gateway, stale).succeeds().json();
    assert_contains(report["warnings"][0].as_str().unwrap(), "expired");
    gateway.client(&listed).get("/mcp").is_refused("certificate_revoked");
    gateway.client(&ca.issue("good")).get("/mcp").is_ok();
}

#[test]
fn a_later_crl_that_drops_an_entry_does_not_undo_it() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let listed = ca.issue("listed");
    import(&gateway, ca.crl(&[&listed.serial])).succeeds();
    assert_eq!(import(&gateway, ca.crl(&[""; 0])).succeeds().json()["changed"], 0);
    gateway.client(&listed).get("/mcp").is_refused("certificate_revoked");
}

#[test]
fn a_crl_of_one_intermediate_leaves_the_clients_of_the_others() {
    let root = OutsideCa::new("Root");
    let (red, blue) = (root.intermediate("Red"), root.intermediate("Blue"));
    let (_origin, gateway) = stage_trusting(&format!("{}{}", root.pem, red.pem));
    let listed = red.issue("listed");
    import(&gateway, red.crl(&[&listed.serial])).succeeds();
    gateway.client(&listed).get("/mcp").is_refused("certificate_revoked");
    for ca in [&root, &red, &blue] {
        gateway.client(&ca.issue("good")).get("/mcp").is_ok();
    }
}

#[test]
fn revoking_an_intermediate_ends_all_that_it_issued() {
    let root = OutsideCa::new("Root");
    let (sent, configured) = (root.intermediate("Sent"), root.intermediate("Configured"));
    let (_origin, gateway) = stage_trusting(&format!("{}{}", root.pem, configured.pem));
    for ca in [sent, configured] {
        let seen = gateway.client(&ca.issue("seen"));
        let stream = seen.connect().open(get("/sse"));
        import(&gateway, root.crl(&[&ca.serial])).succeeds();
        stream.is_cut();
        seen.get("/mcp").is_refused("certificate_revoked");
        gateway.client(&ca.issue("unseen")).get("/mcp").is_refused("certificate_revoked");
    }
    gateway.client(&root.issue("direct")).get("/mcp").is_ok();
}

#[test]
fn revoking_an_intermediate_reaches_clients_from_before_its_root_was_configured() {
    let root = OutsideCa::new("Root");
    let team = root.intermediate("Team");
    let (_origin, gateway) = stage_trusting(&team.pem);
    let client = gateway.client(&team.issue("agent"));
    let mut connection = client.connect();
    connection.get("/mcp").is_ok();

    // As the refusal of the root's CRL advises.
    gateway.write("clients.pem", format!("{}{}", team.pem, root.pem));
    gateway.run("reload").succeeds();
    import(&gateway, root.crl(&[&team.serial])).succeeds();

    client.get("/mcp").is_refused("certificate_revoked");
    assert!(!connection.try_send(get("/mcp")).is_ok_and(|reply| reply.status == 200));
}

#[test]
fn serials_match_with_a_sign_byte_or_leading_zeros_however_the_list_was_saved() {
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    for (saved, serial) in ["80", "00ff01", "0001", &"7f".repeat(20)].into_iter().enumerate() {
        let number = hex::decode(serial).unwrap();
        let agent = ca.issue_with("agent", |params| params.serial_number = Some(number.into()));
        let pem = ca.crl(&[serial]);
        let der = text::blocks(pem.as_bytes()).unwrap().remove(0).der;
        import(&gateway, as_people_save_it(&pem).get(saved).unwrap_or(&der)).succeeds();
        gateway.client(&agent).get("/mcp").is_refused("certificate_revoked");
    }
}

#[test]
fn a_large_crl_is_taken_whole_and_listed_in_pages() {
    const ENTRIES: usize = 12_000;
    let ca = OutsideCa::new("Corp");
    let (_origin, gateway) = stage_trusting(&ca.pem);
    let last = ca.issue("last");
    let serials = (1..ENTRIES).map(|number| format!("{number:032x}")).chain([last.serial.clone()]);
    let crl = ca.crl(&serials.collect::<Vec<_>>());
    // Notes around the list take it past any framework's default limit on a body.
    let file = format!("{}{crl}", "note\n".repeat(500_000));

    assert_eq!(import(&gateway, file).succeeds().json()["changed"], ENTRIES);
    gateway.client(&last).get("/mcp").is_refused("certificate_revoked");
    assert_eq!(gateway.json("list --state revoked").as_array().unwrap().len(), ENTRIES);
}

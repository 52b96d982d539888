//! TLS to etcd, client certificates, and passwords.

use std::time::Duration;

use crate::fleet::etcd::Etcd;
use crate::fleet::nodes::{Fleet, LONG_LEASE, home};
use crate::kit::{Home, Outcome, OutsideCa};

fn try_to_join(fleet: &Fleet, settings: &str) -> Outcome {
    let (home, mut wiring) = (home(), fleet.wire("refused"));
    wiring.table = wiring.table.replace(&fleet.settings, settings);
    home.write("drawbridge.toml", fleet.config(&wiring, ""));
    home.run("serve --listen 127.0.0.1:0 --config drawbridge.toml")
}

#[test]
fn both_sides_check_certificates() {
    let (files, ca) = (Home::new(), OutsideCa::new("etcd"));
    for (name, identity) in [("server", ca.server()), ("client", ca.issue("gateway"))] {
        files.write(&format!("{name}.crt"), identity.chain);
        files.write(&format!("{name}.key"), identity.key);
    }
    files.write("ca.crt", &ca.pem);
    files.write("other.crt", OutsideCa::new("other").pem);
    let at = files.path(".").display().to_string();
    let etcd = Etcd::start_with(
        1,
        "https",
        &format!(
            "--cert-file {at}/server.crt --key-file {at}/server.key --trusted-ca-file {at}/ca.crt --client-cert-auth"
        ),
        &format!("--cacert {at}/ca.crt --cert {at}/client.crt --key {at}/client.key"),
    );
    let identity = format!("etcd_certificate = '{at}/client.crt'\netcd_key = '{at}/client.key'");
    let fleet = Fleet::on(etcd, &format!("{LONG_LEASE}\netcd_ca = '{at}/ca.crt'\n{identity}"));
    let [a, b] = fleet.nodes();
    b.client(&a.issue("agent")).get("/").is_ok();

    let refusals = [
        (format!("etcd_ca = '{at}/other.crt'\n{identity}"), "invalid peer certificate"),
        (format!("etcd_ca = '{at}/ca.crt'"), "the fleet cannot be joined: etcd cannot be used"),
        (identity.replace("client.key", "server.key"), "server.key"),
    ];
    crate::fleet::nodes::together(refusals, |(settings, error)| {
        _ = try_to_join(&fleet, &settings).fails(error);
    });
}

#[test]
fn a_user_with_rights_to_the_prefix_alone_outlives_its_token() {
    let (files, mut etcd) =
        (Home::new(), Etcd::start_with(1, "http", "--bcrypt-cost 4 --auth-token-ttl 1", ""));
    for line in [
        "user add root:top-secret",
        "user grant-role root root",
        "user add drawbridge:open-sesame",
        "role add gateway",
        "role grant-permission gateway --prefix readwrite /drawbridge/",
        "user grant-role drawbridge gateway",
        "auth enable",
    ] {
        etcd.ctl(line);
    }
    "--user root:top-secret".clone_into(&mut etcd.credentials);
    files.write("right", "open-sesame\r\n");
    files.write("wrong", "open-barley\n");
    let user = |file| {
        format!(
            "etcd_user = 'drawbridge'\netcd_password_file = {:?}",
            files.path(file).display().to_string()
        )
    };
    let fleet = Fleet::on(etcd, &format!("{LONG_LEASE}\n{}", user("right")));
    let [a, b] = fleet.nodes();
    let agent = a.issue("agent");

    // etcd drops a token that has not been used for its lifetime.
    b.process.signal(rustix::process::Signal::STOP);
    std::thread::sleep(Duration::from_secs(3));
    b.process.signal(rustix::process::Signal::CONT);
    b.revoke(&agent);
    a.client(&agent).get("/").is_refused("certificate_revoked");
    assert!(!b.process.stderr().contains("sesame"));

    let wrong = try_to_join(&fleet, &user("wrong"));
    assert!(!wrong.fails("authentication failed").stderr.contains("barley"));
    try_to_join(&fleet, "").fails("user name is empty");
    try_to_join(&fleet, &format!("{}\nprefix = '/other/'", user("right")))
        .fails("permission denied");
}

//! `ca rotate` replaces the bridge authority, and nobody notices.

use std::fs::File;
use std::io::Write as _;
use std::sync::atomic::{AtomicUsize, Ordering};

use drawbridge_certs::KeyFamily;
use rustix::fs::{CWD, FileType, Mode};
use rustix::process::Signal;

use crate::keys::steps::{
    chain_of, issue, issuer_of, present, renew, rotate, take_root_key_offline,
};
use crate::kit::{OutsideCa, assert_contains, column, get, stage, stage_trusting, wait_until};

#[test]
fn what_the_old_authority_signed_stays_admitted_and_renews_under_the_new() {
    let (origin, gateway, _) = stage();
    let (old, root) = (issue(&gateway, "bot"), gateway.read("data/ca.crt"));
    let mut stream = gateway.client(&old).connect().open(get("/sse"));

    let new = rotate(&gateway);

    assert_ne!(issuer_of(&old), new);
    assert_eq!(gateway.read("data/ca.crt"), root);
    origin.push("data: still here\n\n");
    stream.read_through("still here");
    gateway.client(&old).get("/").is_ok();
    for identity in [gateway.issue("fresh"), renew(&gateway, "bot")] {
        assert_eq!(issuer_of(&identity), new);
        gateway.client(&identity).get("/").is_ok();
    }
    assert_eq!(column(&gateway.json("ca list")["authorities"], "state"), ["replaced", "issuing"]);
}

#[test]
fn no_request_fails_while_it_rotates() {
    const ROTATIONS: usize = 3;
    let (_origin, gateway, agent) = stage();
    issue(&gateway, "renewer");
    let (done, rounds) = (AtomicUsize::new(0), [const { AtomicUsize::new(0) }; 5]);
    let client = gateway.client(&agent);
    let (mut first, mut second) = (client.connect(), client.clone().http2().connect());
    let uses: [Box<dyn FnMut() + Send>; 5] = [
        Box::new(|| _ = first.get("/").is_ok()),
        Box::new(|| _ = second.get("/").is_ok()),
        Box::new(|| _ = client.get("/").is_ok()),
        Box::new(|| _ = gateway.client(&gateway.issue("newcomer")).get("/").is_ok()),
        Box::new(|| _ = gateway.client(&renew(&gateway, "renewer")).get("/").is_ok()),
    ];
    std::thread::scope(|scope| {
        for (mut make_use, count) in uses.into_iter().zip(&rounds) {
            let done = &done;
            scope.spawn(move || {
                for rotations in 1..=ROTATIONS {
                    wait_until("a rotation ends", || {
                        make_use();
                        count.fetch_add(1, Ordering::Relaxed);
                        done.load(Ordering::Relaxed) >= rotations
                    });
                }
            });
        }
        for _ in 0..ROTATIONS {
            rotate(&gateway);
            let seen = rounds.each_ref().map(|count| count.load(Ordering::Relaxed));
            for (count, before) in rounds.iter().zip(seen) {
                wait_until("each use is made", || count.load(Ordering::Relaxed) > before);
            }
            done.fetch_add(1, Ordering::Relaxed);
        }
    });
}

/// As when another gateway has rotated. Here the edge is held back by a reload that waits for a file.
#[test]
fn a_certificate_is_admitted_before_the_edge_has_heard_of_its_authority() {
    let clients = OutsideCa::new("Clients").pem;
    let (_origin, gateway) = stage_trusting(&clients);
    let (old, pipe) = (present(&gateway), gateway.path("pipe"));
    rustix::fs::mknodat(CWD, &pipe, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
    std::fs::rename(pipe, gateway.path("clients.pem")).unwrap();
    let mut reloading = File::create(gateway.path("clients.pem")).unwrap();
    let mut rotation = gateway.spawn("ca rotate");
    wait_until("the rotation is committed", || present(&gateway) != old);

    let agent = gateway.issue("agent");
    assert!(!column(&gateway.json("status")["issuers"], "id").contains(&&*issuer_of(&agent)));
    let mut connection = gateway.client(&agent).connect();
    connection.get("/").is_ok();

    gateway.write("clients.pem", &clients);
    reloading.write_all(clients.as_bytes()).unwrap();
    drop(reloading);
    rotation.finish().succeeds();
    connection.get("/").is_ok();
}

#[test]
fn a_rotation_survives_a_crash_and_a_reload() {
    let (_origin, mut gateway, first) = stage();
    rotate(&gateway);
    let second = gateway.issue("second");
    let last = rotate(&gateway);
    drop(gateway.stop(Signal::KILL));
    gateway.start_again();
    gateway.run("reload").succeeds();

    let third = gateway.issue("third");
    assert_eq!(issuer_of(&third), last);
    for identity in [&first, &second, &third] {
        gateway.client(identity).get("/").is_ok();
    }
    gateway.revoke(&second);
    gateway.client(&second).get("/").is_refused("certificate_revoked");
}

#[test]
fn an_offline_root_key_is_asked_for_and_checked() {
    let (_origin, gateway, agent) = stage();
    take_root_key_offline(&gateway);
    gateway.run("ca rotate").fails("give the root's key with --root-key");
    gateway.write("other.key", &agent.key);
    for wrong in ["other.key", "data/ca/bridge-ca.key"] {
        gateway.run(&format!("ca rotate --root-key {wrong}")).fails("is not the key of a CA above");
    }
    assert_eq!(present(&gateway), issuer_of(&agent));

    gateway.run("ca rotate --root-key offline.key").succeeds().prints("has replaced");
    assert_ne!(present(&gateway), issuer_of(&agent));
    assert!(!gateway.path("data/ca/root.key").exists());
}

#[test]
fn the_key_type_can_change_and_then_stays() {
    let (_origin, gateway, _) = stage();
    for (flags, family) in [
        ("--key-type p256", KeyFamily::P256),
        ("", KeyFamily::P256),
        ("--key-type ml-dsa-65", KeyFamily::MlDsa),
    ] {
        gateway.run(&format!("ca rotate {flags}")).succeeds();
        let agent = gateway.issue("agent");
        let chain = chain_of(&agent);
        assert_eq!(chain[1].public_key().unwrap().family(), family);
        assert!(chain[0].is_issued_by(&chain[1]));
        gateway.client(&agent).get("/").is_ok();
    }
}

#[test]
fn the_audit_log_names_the_authority_and_no_key() {
    let (_origin, gateway, _) = stage();
    let id = rotate(&gateway);
    let audit = gateway.json("audit").to_string();
    assert_contains(&audit, "ca-rotate");
    assert_contains(&audit, &id);
    for told in [audit, gateway.json("ca list").to_string(), gateway.process.stderr()] {
        assert!(!told.contains("PRIVATE KEY"), "{told}");
    }
}

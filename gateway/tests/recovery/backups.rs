//! Making a backup, and what `restore` refuses.

use std::fs;
use std::os::unix::fs::PermissionsExt as _;
use std::os::unix::net::UnixStream;

use drawbridge_certs::Sha256;
use rustix::process::Signal;

use crate::kit::{Home, PATIENCE, Raw, column, wait_until};
use crate::recovery::steps::{STORE, assert_refused, lose_everything, restore_after, stage};

fn mode(home: &Home, name: &str) -> u32 {
    home.path(name).metadata().unwrap().permissions().mode() & 0o777
}

#[test]
fn a_backup_is_private_and_brings_back_every_file_of_the_ca() {
    let (_origin, mut gateway, _) = stage();
    gateway.issue("agent");
    gateway.write("data/ca/notes/later.txt", "a file that this version does not know");
    let made = gateway.json("backup backup");
    assert_eq!([&made["credentials"], &made["audit"]["number"]], [1, 1]);
    assert_eq!(mode(&gateway, "backup"), 0o600);
    assert_eq!(gateway.json("restore --check backup"), made);

    let names = ["data/ca.crt", "data/ca/root.key", "data/ca/notes/later.txt"];
    let before = names.map(|name| gateway.read(name));
    restore_after(&mut gateway, lose_everything);
    assert_eq!(names.map(|name| gateway.read(name)), before);
    let modes = ["data", STORE, "data/ca/bridge-ca.key", "data/session.key", "data/ca.crt"];
    assert_eq!(modes.map(|name| mode(&gateway, name)), [0o700, 0o600, 0o600, 0o600, 0o644]);
}

#[test]
fn a_backup_can_go_to_standard_output_and_needs_no_running_gateway() {
    let (_origin, mut gateway, _) = stage();
    gateway.issue("agent");
    let piped = gateway.command("backup -").output().unwrap();
    gateway.write("piped", piped.stdout);
    gateway.stop(Signal::TERM).succeeds();
    let stopped = gateway.json("backup stopped");
    assert_eq!(gateway.json("restore --check piped")["audit"], stopped["audit"]);
    Home::new().run("backup backup").fails("no gateway is running");
}

#[test]
fn a_backup_replaces_only_a_backup_and_a_failed_one_leaves_the_last() {
    let (_origin, gateway, _) = stage();
    gateway.run("backup backup").succeeds();
    gateway.issue("agent");
    assert_eq!(gateway.json("backup backup")["credentials"], 1);
    gateway.run(&format!("backup {STORE}")).fails("is not a backup");
    gateway.run("backup data").fails("not a file");
    gateway.run("backup missing/backup").fails("missing/backup");

    let files = || fs::read_dir(gateway.path(".")).unwrap().count();
    let before = files();
    fs::remove_file(gateway.path("data/session.key")).unwrap();
    gateway.run("backup backup").fails("no backup was made").fails("session.key");
    assert_eq!(gateway.json("restore --check backup")["credentials"], 1);
    assert_eq!(files(), before);
}

#[test]
fn a_backup_that_nobody_reads_does_not_hold_up_a_revocation() {
    let (_origin, gateway, _) = stage();
    let agent = gateway.issue("agent");
    // More than the socket and every buffer on the way can take.
    for name in ["a", "b", "c"] {
        gateway.write(&format!("data/ca/{name}"), vec![0; 3 << 20]);
    }
    let socket = UnixStream::connect(gateway.path("data/admin.sock")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut stalled = Raw::new(socket);
    stalled.request("GET /v1/backup", &[]);
    assert_eq!(stalled.reply().status, 200);
    gateway.revoke(&agent);
    assert_refused(&gateway, &agent, "revoked");
}

#[test]
fn a_backup_under_writes_is_of_one_instant() {
    let (_origin, gateway, _) = stage();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (0..20).for_each(|_| drop(gateway.issue("agent"))));
        wait_until("the writer is done", || {
            let made = gateway.json("backup backup");
            assert_eq!(made["credentials"], made["audit"]["number"]);
            writer.is_finished()
        });
    });
}

/// With a checksum that fits the edit.
fn forged(backup: &[u8], old: &[u8], new: &[u8]) -> Vec<u8> {
    let at = backup.windows(old.len()).position(|window| window == old).unwrap();
    let content = [&backup[..at], new, &backup[at + old.len()..backup.len() - 32]].concat();
    [&content[..], &Sha256::of(&content).0].concat()
}

#[test]
fn a_damaged_newer_or_foreign_file_is_refused_and_changes_nothing() {
    let (_origin, mut gateway, _) = stage();
    gateway.issue("agent");
    gateway.run("backup backup").succeeds();

    gateway.stop(Signal::TERM).succeeds();
    let (sound, store) = (fs::read(gateway.path("backup")).unwrap(), gateway.path(STORE));
    let flipped = |at: usize| [&sound[..at], &[!sound[at]], &sound[at + 1..]].concat();
    let before = fs::read(&store).unwrap();

    for (file, cause) in [
        (Vec::new(), "not a Drawbridge backup"),
        (before.clone(), "not a Drawbridge backup"),
        (sound[..sound.len() / 2].to_vec(), "cut short"),
        (sound[..sound.len() - 1].to_vec(), "cut short"),
        (flipped(20), "length is wrong"),
        (flipped(sound.len() - 40), "checksum is wrong"),
        ([&sound[..], b"\n"].concat(), "follows its end"),
        (forged(&sound, b"backup 1\n", b"backup 1\r\n"), "copied as text"),
        (forged(&sound, b"backup 1\n", b"backup 2\n"), "newer version"),
        (forged(&sound, b"ca/root.key", b"ca/../../xy"), "outside the directory"),
    ] {
        gateway.write("bad", file);
        gateway.run("restore bad --hold").fails(cause);
        assert!(fs::read(&store).unwrap() == before, "{cause}");
    }
    gateway.write("bad", &sound[..100]);
    gateway.run("restore bad --data-dir fresh").fails("damaged");
    assert!(!gateway.path("fresh").exists() && !gateway.path("data/restore.staging").exists());
}

#[test]
fn a_restore_that_was_cut_off_is_finished_by_the_next_start() {
    let (_origin, mut gateway, _) = stage();
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    gateway.stop(Signal::TERM).succeeds();
    gateway.run("restore backup --data-dir done").succeeds();
    // The old store has been moved away, and the new one is not yet in its place.
    for directory in ["new", "old"] {
        fs::create_dir_all(gateway.path("data/restore.ready").join(directory)).unwrap();
    }
    for (from, to) in [(STORE, "old"), ("done/store.redb", "new")] {
        let to = gateway.path(format!("data/restore.ready/{to}/store.redb"));
        fs::rename(gateway.path(from), to).unwrap();
    }
    gateway.start_again();
    assert_refused(&gateway, &agent, "suspended");
    assert!(!gateway.path("data/restore.ready").exists());
}

#[test]
fn a_restore_that_is_killed_at_any_point_leaves_a_directory_that_works() {
    let (_origin, mut gateway, _) = stage();
    let agent = gateway.issue("agent");
    gateway.run("backup backup").succeeds();
    gateway.revoke(&agent);
    for sign in ["restore.staging", "restore.staging/new/store.redb", "restore.ready"] {
        gateway.stop(Signal::TERM).succeeds();
        let mut restore = gateway.spawn("restore backup");
        while restore.is_running() && !gateway.path("data").join(sign).exists() {
            std::thread::yield_now();
        }
        drop(restore);
        gateway.start_again();
        assert_refused(&gateway, &agent, "revoked");
        gateway.run("audit verify").succeeds();
    }
    assert_eq!(column(&gateway.json("audit"), "action")[..2], ["issue", "revoke"]);
}

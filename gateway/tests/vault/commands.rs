//! The commands, as operators and agents use them.

use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;

use aws_lc_rs::rsa::{OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, PrivateDecryptingKey};
use drawbridge_certs::PrivateKey;
use drawbridge_certs::vault::{Base64, WrappedKey};
use rustix::process::Signal;
use serde_json::json;

use crate::kit::{Outcome, as_people_save_it, column};
use crate::vault::steps::{SECRET, Stage, new_key, parsed};

fn run(stage: &Stage, flags: &str, script: &str) -> Outcome {
    Outcome::of(
        stage.agent_command("bot", &format!("run {flags}")).args(["--", "/bin/sh", "-c", script]),
    )
}

fn access(stage: &Stage, vault: &str) -> Vec<String> {
    column(&stage.report(vault)["agents"], "access").into_iter().map(str::to_owned).collect()
}

#[test]
fn values_come_from_standard_input_and_never_from_arguments() {
    let stage = Stage::granted();
    let utf16: Vec<u8> = "\u{feff}pä$s\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (flags, input, stored) in [
        ("", "pä$s \n".as_bytes(), "pä$s "),
        ("", b"one\r\n", "one"),
        ("", b"one\ntwo\n", "one\ntwo\n"),
        ("", &utf16, "pä$s"),
        ("--raw", b"one\n", "one\n"),
        ("--raw", b"", ""),
    ] {
        stage.put(&format!("db A {flags}"), input).succeeds();
        assert_eq!(stage.agent("bot", "get db A").succeeds().stdout, stored);
        assert_eq!(stage.agent("bot", "get db A --json").json()["value"], stored);
    }
    for line in ["put db A hunter2", "put db A=hunter2"] {
        assert!(
            !stage
                .vault(line)
                .is_misuse("never taken from the command line")
                .stderr
                .contains("hunter2")
        );
    }
    stage.put("db A", "\n").fails("standard input is empty");
    stage.put("db A", vec![b'x'; 65537]).fails("larger than 64 KiB");
    stage.put("nowhere A", "1").fails("there is no vault nowhere");
    for field in ["A", "B"] {
        stage.put(&format!("db {field}"), vec![b'x'; 65536]).succeeds();
    }
    stage.put("db C", vec![b'x'; 65536]).fails("at most 192 KiB");

    stage.vault("delete db A MISSING").fails("has no field MISSING");
    stage.vault("delete db A B").succeeds();
    stage.agent("bot", "get db A").fails("has no field A");
    assert_eq!(stage.agent("bot", "get db --json").json(), json!(["PASSWORD"]));
}

#[test]
fn an_env_file_reads_the_same_however_it_was_saved() {
    let stage = Stage::granted();
    for file in as_people_save_it("# keys\nexport A=pa$$word${HOME}\nB=\"zwei\nZeilen ü\"\n") {
        stage.write("secrets.env", &file);
        stage.vault("put db --env-file secrets.env").succeeds();
        assert_eq!(
            run(&stage, "", r#"printf %s "$A|$B""#).succeeds().stdout,
            "pa$$word${HOME}|zwei\nZeilen ü"
        );
        stage.vault("delete db A B").succeeds();
    }
    stage.put("db --env-file -", "C=1\nhunter2\n").fails("line 2: expected NAME=value");
    assert_eq!(stage.report("db")["fields"], json!(["PASSWORD"]));
}

#[test]
fn run_passes_secrets_and_becomes_the_command() {
    let stage = Stage::granted();
    let outcome = run(&stage, "", r#"printf %s "$PASSWORD"; exit 7"#);
    assert_eq!((outcome.status, outcome.stdout.as_str()), (Some(7), SECRET));
    Outcome::of(stage.agent_command("bot", "run").args(["--", "./missing"]))
        .fails("cannot run ./missing");

    for name in ["LD_PRELOAD", "PATH", "https_proxy", "NODE_OPTIONS"] {
        stage.put(&format!("db {name}"), "steered").succeeds();
        assert!(run(&stage, "", "echo ran").fails(name).stdout.is_empty());
        run(&stage, &format!("--field PASSWORD --field X={name}"), r#"echo "$X""#)
            .prints("steered");
        stage.vault(&format!("delete db {name}")).succeeds();
    }
    stage.put("db BINARY", b"a\0b").succeeds();
    run(&stage, "", "true").fails("zero byte");
    run(&stage, "--field MISSING", "true").fails("no vault has a field MISSING");

    stage.fill("mail");
    stage.vault("grant mail --agent bot").succeeds();
    run(&stage, "--field PASSWORD", "true").fails("both have a field PASSWORD");
    run(&stage, "--vault mail", r#"echo "$PASSWORD""#).prints(SECRET);
}

#[test]
fn access_comes_directly_by_group_or_by_project_and_lasts_while_one_grant_does() {
    let stage = Stage::granted();
    stage.fill("mail --project office");
    stage.vault("grant mail --group staff").fails("there is no group staff");
    stage.vault("group add staff bot").succeeds();
    stage.agent("bot", "get mail").fails("no access");
    stage.vault("grant --project office --group staff").prints("group staff in project office");
    stage.assert_reads("bot", "mail");
    stage.fill("later --project office");
    stage.assert_reads("bot", "later");

    stage.vault("grant db --group staff").succeeds();
    let withdrawn = stage.vault("withdraw db --agent bot");
    assert!(withdrawn.prints("group staff").stderr.contains("bot still reads db"));
    stage.vault("withdraw db --agent bot").fails("no such grant");
    stage.assert_reads("bot", "db");
    assert!(stage.flags("db").is_empty());
    stage.vault("grants").prints("project office").prints("staff  bot");

    stage.vault("group remove staff bot").succeeds();
    for vault in ["db", "mail", "later"] {
        stage.agent("bot", &format!("get {vault}")).fails("no access");
        assert_eq!(stage.flags(vault), ["bot no longer has access"]);
    }
    stage.agent("bot", "rotate-key --bits 2048").succeeds();
    stage.vault("rekey --flagged").prints("3 vaults");
    assert!(!stage.vault("list").prints("version 2").stdout.contains("flagged"));
}

#[test]
fn a_grant_from_before_the_key_is_pending_until_an_operator_wraps_it() {
    let stage = Stage::new();
    stage.fill("db");
    stage.vault("grant db --agent bot").prints("pending: it has not registered a key");
    let fingerprint = stage.join("bot");
    stage.put("db OTHER", "1").succeeds();
    stage.vault("rekey db").succeeds();
    stage.vault("wrap").prints("run `vault wrap --agent bot`");
    assert_eq!(access(&stage, "db"), ["pending"]);
    stage.agent("bot", "get db").fails("pending");
    let id: String = parsed(stage.report("db")["id"].clone());
    stage.caller("bot").get(&format!("/{id}/fields")).is_error(404, "access_pending");

    stage.vault(&format!("wrap --agent bot --fingerprint {}", "0".repeat(64))).fails(&fingerprint);
    assert_eq!(access(&stage, "db"), ["pending"]);
    stage.vault(&format!("wrap --agent bot --fingerprint {fingerprint}")).succeeds();
    stage.assert_reads("bot", "db");
}

#[test]
fn a_lost_key_needs_a_reset_which_flags_the_vault() {
    let stage = Stage::granted();
    std::fs::remove_file(stage.path("bot/vault.key")).unwrap();
    for line in ["register", "rotate-key", "get db"] {
        stage.agent("bot", line).fails("vault reset bot");
    }
    stage.vault("reset nobody").fails("has no vault key");
    stage.vault("reset bot").succeeds();
    stage.agent("bot", "register --bits 2048").succeeds();
    assert_eq!(access(&stage, "db"), ["pending"]);
    crate::kit::assert_contains(
        &stage.vault("wrap --agent bot").succeeds().stderr,
        "sponsor alice",
    );
    stage.assert_reads("bot", "db");
    assert_eq!(stage.flags("db").len(), 1);

    // A key that was reset does not come back, even if its file is still there. Nor does one beside it.
    let before = [stage.read("bot/vault.key"), new_key().to_pem().unwrap().to_string()];
    stage.write("bot/vault.key.next", &before[1]);
    stage.vault("reset bot").succeeds();
    stage.agent("bot", "register --bits 2048").succeeds();
    assert!(!before.contains(&stage.read("bot/vault.key")));
    assert_eq!(stage.json("vault keys bot")[0]["keys"].as_array().unwrap().len(), 3);
}

#[test]
fn access_outlives_renewal_reissue_and_restart_but_not_the_vault() {
    let mut stage = Stage::granted();
    stage.run("renew --identity bot").succeeds();
    stage.assert_reads("bot", "db");
    stage.run("issue bot --sponsor Alice --out again").succeeds();
    stage.restart();
    stage.agent("again", "get db PASSWORD --key-dir bot").prints(SECRET);

    stage.vault("create db").fails("already");
    stage.vault("destroy db").succeeds();
    stage.fill("db");
    stage.agent("bot", "get db").fails("no access");
    stage.vault("grant db --agent bot").succeeds();
    stage.assert_reads("bot", "db");
}

#[test]
fn no_secret_or_key_is_in_the_data_directory_or_the_logs() {
    let mut stage = Stage::granted();
    let mut secrets = vec![SECRET.as_bytes().to_vec()];
    for _ in 0..2 {
        stage.assert_reads("bot", "db");
        let mode = stage.path("bot/vault.key").metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
        let [own, operator] = ["bot/vault.key", "operator/operator.key"].map(|file| {
            PrivateKey::parse(stage.read(file).as_bytes()).unwrap().der().secret_der().to_vec()
        });
        let id: String = parsed(stage.report("db")["id"].clone());
        let wrapped: WrappedKey =
            parsed(stage.caller("bot").get(&format!("/{id}/wrapped-key")).json());
        let key = OaepPrivateDecryptingKey::new(PrivateDecryptingKey::from_pkcs8(&own).unwrap());
        let (key, mut buffer) = (key.unwrap(), [0; 256]);
        let data_key =
            key.decrypt(&OAEP_SHA256_MGF1SHA256, &wrapped.wrapped_dek.0, &mut buffer, None);
        // The keys' bytes are from the private exponent, and fill one line of PEM.
        secrets.extend([
            data_key.unwrap().to_vec(),
            own[384..432].to_vec(),
            operator[384..432].to_vec(),
        ]);
        stage.agent("bot", "rotate-key --bits 2048").succeeds();
        stage.vault("rekey db").succeeds();
    }
    let audit = stage.run("audit --json");
    for action in ["create", "put", "grant", "wrap", "register", "rotate", "rekey"] {
        audit.prints(&format!("vault-{action}"));
    }
    let stopped = stage.stop(Signal::TERM);
    let mut kept = [audit.stdout, stopped.stdout, stopped.stderr].concat().into_bytes();
    append_files(&stage.path("data"), &mut kept);
    let kept = String::from_utf8_lossy(&kept);
    assert!(kept.contains("wrappedDek"), "the search does not see into the store");
    for secret in secrets {
        let base64 = Base64(secret[..24].to_vec()).to_string();
        let raw = String::from_utf8_lossy(&secret).trim_matches('\u{fffd}').to_owned();
        for form in [raw, base64, hex::encode(&secret), json!(secret).to_string()] {
            assert!(!kept.contains(&form), "{form:?} was kept");
        }
    }
}

fn append_files(directory: &Path, all: &mut Vec<u8>) {
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            append_files(&path, all);
        } else if path.is_file() {
            all.extend(std::fs::read(path).unwrap());
        }
    }
}

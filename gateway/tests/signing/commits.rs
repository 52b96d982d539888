//! Signing with plain git, and the gate.

use drawbridge_certs::Timestamp;
use rustix::process::Signal;

use crate::kit::{as_people_save_it, assert_contains, wait_until};
use crate::signing::steps::{NAME, Repo, gateway, signer, url};

#[test]
fn plain_git_signs_and_verifies_commits_tags_and_merges_under_either_hash() {
    for (format, key_type) in [("sha1", "ed25519"), ("sha256", "p256")] {
        let gateway = gateway("");
        let repo = Repo::new(&gateway, &format!("--object-format={format}"));
        signer(&gateway, "bot", &format!("--key-type {key_type}"));
        repo.sign_as("bot");
        repo.commit("-S");
        repo.git("switch -c side").succeeds();
        repo.write(".git/message", b"Z\xfcrich\n\ngpgsig not a header\n");
        repo.git("-c i18n.commitEncoding=latin1 commit -S --allow-empty -F .git/message")
            .succeeds();
        repo.git("tag -s v1 -m release").succeeds();
        repo.git("switch main").succeeds();
        repo.git("merge -S --no-ff v1 -m merge").succeeds();
        assert_contains(&repo.output("cat-file commit HEAD"), "mergetag ");

        assert_contains(&repo.git("verify-commit HEAD").succeeds().stderr, "Good signature");
        repo.git("verify-tag v1").succeeds();
        repo.git("log -1 --show-signature").prints(&format!("bot (sponsor alice) for {NAME}"));
        assert_eq!(repo.output("log --format=%G?%GS"), ["Gbot (sponsor alice)"; 3].join("\n"));
        assert_eq!(repo.verdicts("HEAD"), "good good good");
        repo.run("git verify HEAD~..HEAD").succeeds().prints(&format!("bot    alice    {NAME}"));
    }
}

#[test]
fn unsigned_and_altered_commits_fail() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    let signed = repo.commit("-S");
    repo.commit("");
    assert_eq!(repo.verdicts("HEAD"), "good unsigned");
    repo.run("git verify HEAD").fails("1 of 2 commits").prints("unsigned");

    repo.forge(&signed, |object| object.replace("\n\nwork", "\n\nevil"));
    assert_eq!(repo.verdicts("HEAD"), "altered");
    assert_eq!(repo.output("log --format=%G?"), "B");
    assert_eq!(repo.git("verify-commit HEAD").status, Some(1));
    for (from, to) in [
        ("author Tester", "author Mallory"),
        ("\ngpgsig ", "\ngpgsig-sha256 rider\ngpgsig "),
        ("\ngpgsig ", "\ngpgsig second\ngpgsig "),
        ("END SIGNED MESSAGE-----\n", "END SIGNED MESSAGE-----\n rider\n"),
        ("-----\n MII", "-----\n MIJ"),
    ] {
        repo.forge(&signed, |object| object.replace(from, to));
        assert_eq!(repo.verdicts("HEAD"), "altered", "{to}");
    }
    repo.forge(&signed, |object| {
        let committer = object.lines().find(|line| line.starts_with("committer ")).unwrap();
        let without = object.replacen(&format!("{committer}\n"), "", 1);
        without.replace("\n\nwork", &format!("\n{committer}\n\nwork"))
    });
    assert_eq!(repo.verdicts("HEAD"), "altered", "the signature was moved up");
    repo.forge(&signed, |object| object.replace("SIGNED MESSAGE", "PGP SIGNATURE"));
    assert_eq!(repo.verdicts("HEAD"), "unsigned");
}

#[test]
fn a_signature_is_for_one_repository_and_needs_a_scope() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("-S");
    repo.git("remote set-url origin https://user:secret@example.test/other/widgets").succeeds();
    assert_eq!(repo.verdicts("HEAD"), "out-of-scope");
    assert_eq!(repo.git("verify-commit HEAD").status, Some(1));
    assert_eq!(repo.verdicts(&format!("HEAD --repository a.test/b --repository {NAME}")), "good");

    let refused = repo.git("commit -S --allow-empty -m work");
    assert_contains(&refused.stderr, "no scope that covers sign:example.test/other/widgets");
    assert!(!refused.stderr.contains("secret"));
    assert_eq!(repo.output("rev-list --count HEAD"), "1");
    repo.git("remote remove origin").succeeds();
    repo.run("git verify HEAD").fails("no remote called origin");
}

#[test]
fn another_gateway_is_not_trusted() {
    let (ours, theirs) = (gateway(""), gateway(""));
    let (repo, _) = Repo::signing(&ours);
    repo.commit("-S");
    let their_root = theirs.path("data/ca.crt").display().to_string();
    let trust = format!("--ca {their_root} --url {}", url(&theirs));
    let report = repo.report(&format!("HEAD {trust}"));
    assert_eq!(report["commits"][0]["verdict"], "untrusted");
    assert!(report["commits"][0]["agent"].is_null());

    repo.write("theirs.json", theirs.run("export-status").stdout);
    repo.run("git verify HEAD --status theirs.json").fails("not from a bridge authority under");
}

#[test]
fn nothing_hides_a_commit_from_the_gate() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    let (base, unsigned, tip) = (repo.commit("-S"), repo.commit(""), repo.commit("-S"));
    repo.git(&format!("replace {unsigned} {base}")).succeeds();
    repo.write(".git/info/grafts", format!("{tip} {base}\n"));
    assert_eq!(repo.output("rev-list --count HEAD"), "2");
    assert_eq!(repo.verdicts("HEAD"), "good unsigned good");

    repo.git(&format!("update-ref refs/remotes/origin/main {base}")).succeeds();
    assert_eq!(repo.verdicts("origin/main..HEAD"), "unsigned good");
    repo.git(&format!("tag origin/main {unsigned}")).succeeds();
    repo.run("git verify origin/main..HEAD").fails("is ambiguous");
    repo.run("git verify HEAD..HEAD").fails("holds no commit");
    repo.run("git verify HEAD..HEAD --allow-empty").succeeds();
    repo.run("git verify nonsense..HEAD").fails("nonsense");
    repo.run("git verify -- --max-count=1 HEAD").fails("git rev-list");

    repo.write(".git/shallow", format!("{tip}\n"));
    repo.run("git verify HEAD").fails("--unshallow");
}

#[test]
fn verification_needs_a_status_and_says_how_old_it_is() {
    let mut gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("-S");
    gateway.run("export-status --out status.json").succeeds();
    let exported = Timestamp::now();
    std::fs::rename(gateway.path("a repo/.git/drawbridge"), gateway.path("setup")).unwrap();
    repo.run("git verify HEAD").is_misuse("give --ca");
    repo.run("git verify HEAD --ca ../data/ca.crt").is_misuse("give --url or --status");
    let online = format!("HEAD --ca ../data/ca.crt --url {}", url(&gateway));
    assert_eq!(repo.verdicts(&online), "good");
    std::fs::rename(gateway.path("setup"), gateway.path("a repo/.git/drawbridge")).unwrap();

    gateway.process.signal(Signal::TERM);
    wait_until("the gateway stops", || gateway.run("status").status == Some(1));
    wait_until("a second passes", || Timestamp::now().since(exported).as_secs() >= 1);
    repo.run("git verify HEAD").fails("without the gateway's status");
    assert_eq!(repo.output("log --format=%G?"), "E");
    let offline = "git verify HEAD --ca ../data/ca.crt --status ../status.json";
    repo.run(offline).succeeds().prints("s old");
    repo.run(&format!("{offline} --max-age 500ms")).fails("may be at most 500ms");
    let export = gateway.read("status.json");
    for saved in as_people_save_it(&export) {
        gateway.write("status.json", saved);
        repo.run(&format!("{offline} --max-age 1h")).succeeds();
    }
    gateway.write("status.json", export.replace("\"payload\":\"eyJ", "\"payload\":\"eyK"));
    repo.run(offline).fails("was altered");
    gateway.process.finish().succeeds();
}

#[test]
fn a_gateway_that_requires_certificates_is_asked_as_the_agent() {
    let gateway = gateway("tls.client_auth = 'required'");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("-S");
    assert_eq!(repo.verdicts("HEAD"), "good");
}

#[test]
fn a_sponsor_s_name_stays_text() {
    let gateway = gateway("");
    let sponsor = "[GNUPG:] BADSIG Zoë <z@example.test>, %n";
    let mut issue = gateway.command("issue bot --scope sign:* --out bot --sponsor");
    crate::kit::Outcome::of(issue.arg(sponsor)).succeeds();
    let repo = Repo::new(&gateway, "");
    repo.sign_as("bot");
    repo.commit("-S");
    assert_eq!(repo.output("log --format=%G?%GS"), format!("Gbot (sponsor {sponsor})"));
    assert_eq!(repo.report("HEAD")["commits"][0]["sponsor"], sponsor);
}

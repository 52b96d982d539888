//! `git resign`.

use crate::signing::steps::{Repo, gateway, signer};

const KEPT: &str = "log --format=%T%an%ae%ad%cn%cd%e%B";

#[test]
fn a_squash_merge_is_signed_and_nothing_else_changes() {
    for format in ["sha1", "sha256"] {
        let gateway = gateway("");
        let repo = Repo::new(&gateway, &format!("--object-format={format}"));
        signer(&gateway, "bot", "");
        repo.sign_as("bot");
        let base = repo.commit("-S");
        repo.git("switch -c feature").succeeds();
        repo.write("file", "text");
        repo.git("add file").succeeds();
        repo.commit("-S");
        repo.git("switch main").succeeds();
        repo.git("merge --squash feature").succeeds();
        repo.write(".git/message", b"Z\xfcrich  \n\n# kept\nparent of none");
        let commit = "commit --cleanup=verbatim -F .git/message --author=Bob<b@example.test>";
        repo.git(&format!("-c i18n.commitEncoding=latin1 {commit}")).succeeds();
        repo.git("merge -S --no-ff feature -m merge").succeeds();
        repo.git(&format!("update-ref refs/remotes/origin/main {base}")).succeeds();
        repo.write("file", "not committed");
        let before = repo.output(KEPT);

        let done = repo.run("git resign origin/main..HEAD");
        done.succeeds().prints("Re-signed 2 commits and kept 1");
        assert_eq!(repo.verdicts("main"), "good good good good");
        assert_eq!(repo.output("log --format=%G?"), "G\nG\nG\nG");
        assert_eq!(repo.output(KEPT), before);
        assert_eq!(repo.output("rev-parse HEAD^2"), repo.output("rev-parse feature"));
        assert_eq!(repo.output("rev-parse origin/main"), base);
        assert_eq!(repo.output("status --short"), " M file");
        repo.git("fsck --strict").succeeds();
        repo.run("git resign HEAD").succeeds().prints("Re-signed 0 commits and kept 4");
    }
}

#[test]
fn a_forge_s_signature_is_replaced_without_any_setup() {
    let gateway = gateway("");
    let repo = Repo::new(&gateway, "");
    signer(&gateway, "bot", "");
    let header =
        "\ngpgsig -----BEGIN PGP SIGNATURE-----\n \n AAAA\n -----END PGP SIGNATURE-----\n\n";
    repo.forge(&repo.commit(""), |object| object.replace("\n\n", header));
    repo.run("git resign HEAD").fails("give --identity");
    repo.run("git resign HEAD --identity ../bot").succeeds();
    repo.sign_as("bot");
    assert_eq!(repo.verdicts("HEAD"), "good");
}

#[test]
fn a_refusal_moves_nothing_and_a_void_signature_is_not_replaced_unasked() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    repo.commit("");
    let head = repo.commit("-S");
    repo.run("git resign HEAD~").fails("must end at HEAD");
    repo.run("git resign HEAD..HEAD").fails("holds no commit");
    gateway.run("revoke --agent bot --reason key-compromise").succeeds();
    let refused = repo.run("git resign HEAD --json");
    assert_eq!(refused.json()["error"]["code"], "certificate_revoked");

    signer(&gateway, "successor", "");
    repo.sign_as("successor");
    repo.run("git resign HEAD").fails("is revoked, and nothing was changed");
    assert_eq!(repo.output("rev-parse HEAD"), head);
    repo.run("git resign HEAD --force").succeeds();
    assert_eq!(repo.verdicts("HEAD"), "good good");
}

//! `attest` and `verify-attestation`.

use drawbridge_certs::Sha256;
use serde_json::{Value, json};

use crate::kit::{as_people_save_it, column};
use crate::signing::steps::{NAME, Repo, gateway, signer, url};

const CHAIN: &str = "attestations.intoto.jsonl";

/// Adds links about a file, and returns all lines of the chain and its head.
fn attest(repo: &Repo<'_>, chain: &str, count: usize) -> (Vec<String>, String) {
    repo.write("file", "text");
    let mut head = String::new();
    for _ in 0..count {
        let added = repo.run(&format!("attest file --chain {chain} --json")).succeeds().json();
        added["hash"].as_str().unwrap().clone_into(&mut head);
    }
    (String::from_utf8(repo.read(chain)).unwrap().lines().map(str::to_owned).collect(), head)
}

#[test]
fn a_chain_speaks_of_files_and_commits() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    let commit = repo.commit("");
    let (_, first) = attest(&repo, CHAIN, 1);
    repo.write("claims.json", &as_people_save_it(r#"{"tests": 7}"#)[1]);
    repo.run("attest --commit HEAD --claims claims.json").succeeds().prints("Added link 2");

    let report = repo.run("verify-attestation --subject file --json").succeeds().json();
    assert_eq!(column(&report["links"], "agent"), ["bot", "bot"]);
    let [one, two] = [0, 1].map(|at| &report["links"][at]["statement"]);
    assert_eq!(one["_type"], "https://in-toto.io/Statement/v1");
    assert_eq!(
        one["subject"],
        json!([{ "name": "file", "digest": { "sha256": Sha256::of(b"text") } }])
    );
    assert_eq!(two["subject"], json!([{ "name": NAME, "digest": { "gitCommit": commit } }]));
    assert_eq!(two["predicate"]["previous"], first);
    assert_eq!(two["predicate"]["claims"]["tests"], 7);

    repo.write("file", "changed");
    repo.run("verify-attestation --subject file").fails("no link attests the content of file");
    repo.run("verify-attestation --repository a.test/b").fails("link 1 is out-of-scope");
    repo.run("attest file --repository example.test/acme/other").fails("the chain is for");
    gateway.run("revoke --agent bot --reason left").succeeds();
    repo.run("verify-attestation").succeeds();
    gateway.run("revoke --agent bot --reason key-compromise").succeeds();
    repo.run("verify-attestation").fails("link 1 is revoked");
}

#[test]
fn the_first_altered_missing_or_reordered_link_is_named() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    let (links, head) = attest(&repo, CHAIN, 4);
    let (others, _) = attest(&repo, "other", 2);
    let [one, two, three, four] = links.as_slice() else { panic!("{links:?}") };
    let field = |line: &str, name| serde_json::from_str::<Value>(line).unwrap()[name].clone();
    let mut swapped: Value = serde_json::from_str(two).unwrap();
    swapped["payload"] = field(&others[1], "payload");
    let (swapped, cut) = (swapped.to_string(), two[..100].to_owned());
    let unstamped = two.replace("\"countersignature\"", "\"ignored\"");

    let cases: [(&[&String], _); 10] = [
        (&[one, &swapped, three, four], "link 2 is altered"),
        (&[one, &cut, three, four], "link 2 is altered"),
        (&[one, &others[1], three, four], "link 2 is altered"),
        (&[one, &unstamped, three, four], "link 2 is untrusted"),
        (&[two, three, four], "link 1 is missing"),
        (&[one, two, four], "link 3 is missing"),
        (&[one, two, three], "link 4 is missing"),
        (&[one, three, two, four], "link 2 is reordered"),
        (&[one, two, two, three, four], "link 3 is reordered"),
        (&[], "holds no attestation"),
    ];
    for (lines, fault) in cases {
        repo.write(CHAIN, lines.iter().map(|line| line.as_str()).collect::<Vec<_>>().join("\n"));
        repo.run(&format!("verify-attestation --head {head}")).fails(fault);
    }
    repo.write(CHAIN, format!("{one}\n{three}\n"));
    repo.run("attest file").fails("broken at link 2");

    let pretty = |line: &String| format!("{:#}\n", serde_json::from_str::<Value>(line).unwrap());
    repo.write("first", one);
    for saved in as_people_save_it(&links[1..].iter().map(pretty).collect::<String>()) {
        repo.write("rest", saved);
        repo.run(&format!("verify-attestation first rest --head {head}")).succeeds();
    }
}

#[test]
fn writers_take_turns_and_need_no_repository() {
    let gateway = gateway("");
    signer(&gateway, "bot", "");
    gateway.write("file", "text");
    let attest = "attest file --identity bot --repository";
    gateway.run(&format!("{attest} example.test/other/widgets")).fails("scope_denied");
    gateway.run(&format!("attest data --identity bot --repository {NAME}")).fails("regular file");
    assert!(!gateway.path(CHAIN).exists());

    for mut writer in [(); 4].map(|()| gateway.spawn(&format!("{attest} {NAME}"))) {
        writer.finish().succeeds();
    }
    for trust in ["--identity bot".to_owned(), format!("--ca data/ca.crt --url {}", url(&gateway))]
    {
        gateway.run(&format!("verify-attestation {trust}")).succeeds().prints("Checked 4 links");
    }
}

#[test]
fn a_repository_that_cannot_be_named_is_not_taken_for_any() {
    let gateway = gateway("");
    let (repo, _) = Repo::signing(&gateway);
    attest(&repo, CHAIN, 1);
    repo.write(".git/config", "[broken");
    repo.run("verify-attestation").fails("give --repository");
}

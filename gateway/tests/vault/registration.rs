//! `POST /public-key`, rule by rule.

use drawbridge_certs::vault::{DataKey, PATH, VaultId};
use drawbridge_certs::{KeyType, PrivateKey, PublicKey, Sha256};
use serde_json::{Value, json};

use crate::kit::{Gateway, Home, OutsideCa, assert_contains, column, post, route};
use crate::vault::steps::{Caller, Stage, config, new_key, parsed, registration};

const NO_PROOF: &str = "Key rotation requires previousEncryptionKeyId and rotationSignature.";
const NO_BATCH: &str = "Rotating an active agent key with wrapped vault access requires encryptionKeyId so the runtime can pre-sign replacement wrapped DEKs.";

fn with(request: &Value, field: &str, value: Value) -> Value {
    let mut request = request.clone();
    request[field] = value;
    request
}

#[test]
fn a_first_key_is_registered_once_by_certificate_or_agent_key() {
    let stage = Stage::new();
    stage.enroll("bot");
    for caller in [stage.caller("bot"), stage.caller_with_key("keyed", &stage.mint().1)] {
        caller.get("/public-key").is_error(404, "key_not_registered");
        let pem = new_key().public().to_string();
        let request = json!({ "publicKey": pem, "encryptionKeyId": "507f1f77bcf86cd799439015" });
        let expected = json!({
            "encryptionKeyId": "507f1f77bcf86cd799439015",
            "publicKey": pem,
            "fingerprint": Sha256::of(PublicKey::parse(pem.as_bytes()).unwrap().spki()),
            "previousEncryptionKeyId": null,
            "rotationSignature": null,
        });
        assert_eq!(caller.created(&request), expected);
        let head = stage.json("audit verify");
        assert_eq!(caller.created(&json!({ "publicKey": pem.replace('\n', "\r\n") })), expected);
        assert_eq!(caller.get("/public-key").json(), expected);
        assert_eq!(stage.json("audit verify"), head);
    }
    crate::kit::wait_until("the access log names the holder of the agent key", || {
        stage.access_log().iter().any(|line| line["agent"] == "keyed" && line["path"] == PATH)
    });
}

#[test]
fn any_other_credential_lacks_the_agent_scope() {
    let (home, outside) = (Home::new(), OutsideCa::new("outside"));
    home.write("clients.pem", &outside.pem);
    let stage = Stage(Gateway::start_in(home, &config("client_ca.file = 'clients.pem'")));
    let token = stage.mint().1;
    let real = stage.caller_with_key("keyed", &token).api_key.unwrap();
    let guessed = format!("{}00", &real[..real.len() - 1]);
    let keys = [None, Some(token), Some(guessed), Some("rk_abc.def".to_owned())];
    let others = keys.map(|key| (stage.anonymous(), key));
    let request = json!({ "publicKey": new_key().public() });
    for (client, api_key) in others.into_iter().chain([(stage.client(&outside.issue("bot")), None)])
    {
        let caller = Caller { name: String::new(), client, api_key };
        for reply in
            [caller.post(&request), caller.get("/x/wrapped-key"), caller.get("/x/fields/A")]
        {
            let message = "This endpoint requires an AGENT-scoped API key.";
            let error = json!({ "error": { "code": "agent_scope_required", "message": message } });
            assert_eq!(reply.is_refused("agent_scope_required").json(), error);
        }
    }
}

#[test]
fn another_sponsor_s_agent_of_the_same_name_is_not_found() {
    let stage = Stage::granted();
    let namesake = stage.issue_with("bot --sponsor mallory");
    let caller = Caller { client: stage.client(&namesake), ..stage.caller("bot") };
    let message = "Agent not found or you do not have access to it.";
    for reply in [caller.post(&json!({ "publicKey": new_key().public() })), caller.get("")] {
        let error = json!({ "error": { "code": "agent_not_found", "message": message } });
        assert_eq!(reply.is_error(404, "agent_not_found").json(), error);
    }
    stage.revoke(&namesake);
    assert!(stage.flags("db").is_empty());
    stage.assert_reads("bot", "db");
}

#[test]
fn what_is_no_good_rsa_key_is_refused() {
    let stage = Stage::new();
    stage.enroll("bot");
    let (caller, key) = (stage.caller("bot"), new_key());
    let rsa = |n: Vec<u8>, e: Vec<u8>| {
        use aws_lc_rs::encoding::AsDer as _;
        let der = aws_lc_rs::rsa::PublicKeyComponents { n, e }.as_der().unwrap();
        drawbridge_certs::text::to_pem("PUBLIC KEY", der.as_ref())
    };
    let curve = PrivateKey::generate(KeyType::P256).unwrap().public_key().unwrap().to_pem();
    let private = key.to_pem().unwrap().to_string();
    for pem in
        [rsa(vec![0xff; 128], vec![1, 0, 1]), curve, private, "key".to_owned(), String::new()]
    {
        let reply = caller.post(&json!({ "publicKey": pem }));
        assert_contains(
            &reply.is_error(400, "invalid_public_key").text(),
            "publicKey cannot be used",
        );
    }
    let good = json!({ "publicKey": key.public() });
    for request in [json!([]), json!({}), with(&good, "encryptionKeyId", json!("a\nb"))] {
        assert!(
            caller.post(&request).is_error(400, "validation_failed").json()["message"].is_string()
        );
    }
    caller
        .post(&with(&good, "previousEncryptionKeyId", json!("a")))
        .is_error(400, "key_not_registered");
    caller.get("/public-key").is_error(404, "key_not_registered");
}

#[test]
fn a_faulty_rotation_changes_nothing_and_a_good_one_changes_all() {
    let stage = Stage::granted();
    stage.fill("mail");
    stage.vault("grant mail --agent bot").succeeds();
    let (caller, old, new) = (stage.caller("bot"), stage.key_in("bot/vault.key"), new_key());
    let outdated = caller.rotation(&old, &new);
    stage.vault("rekey mail").succeeds();
    let good = caller.rotation(&old, &new);
    let [db, mail] = parsed::<[Value; 2]>(good["rewrappedVaultKeys"].clone());
    let batch = |entries: &[&Value]| with(&good, "rewrappedVaultKeys", json!(entries));
    let extra = caller.entry(&DataKey::generate(VaultId::random(), 1), &new);
    let for_other = caller.entry(&caller.data_keys(&old)[1], &old);
    let missigned = with(&mail, "wrappedDekSignature", db["wrappedDekSignature"].clone());
    let other_proof = caller.rotation(&old, &new_key())["rotationSignature"].clone();

    let recorded = || (stage.json("audit verify"), caller.get("/public-key").json());
    let before = recorded();
    for (request, code, message) in [
        (json!({ "publicKey": new.public() }), "rotation_proof_required", NO_PROOF),
        (with(&good, "rotationSignature", Value::Null), "rotation_proof_required", NO_PROOF),
        (with(&good, "previousEncryptionKeyId", Value::Null), "rotation_proof_required", NO_PROOF),
        (with(&good, "rotationSignature", json!("not Base64")), "rotation_proof_invalid", NO_PROOF),
        (with(&good, "rotationSignature", other_proof), "rotation_proof_invalid", NO_PROOF),
        (
            with(&good, "previousEncryptionKeyId", json!("other")),
            "rotation_proof_invalid",
            NO_PROOF,
        ),
        (with(&good, "encryptionKeyId", json!("other")), "rotation_proof_invalid", NO_PROOF),
        (with(&good, "encryptionKeyId", Value::Null), "rewrap_required", NO_BATCH),
        (with(&good, "rewrappedVaultKeys", Value::Null), "rewrap_required", NO_BATCH),
        (batch(&[&db]), "rewrap_mismatch", "has no entry"),
        (batch(&[&db, &mail, &extra]), "rewrap_mismatch", "has an extra entry"),
        (batch(&[&db, &mail, &db]), "rewrap_mismatch", "has an extra entry"),
        (outdated, "rewrap_mismatch", "has a stale entry"),
        (batch(&[&db, &missigned]), "rewrap_invalid", "signed by it"),
        (batch(&[&db, &for_other]), "rewrap_invalid", "signed by it"),
        (batch(&[&db; 101]), "rewrap_invalid", "more than 100 entries"),
    ] {
        let body = caller.post(&request).is_error(400, code).json();
        assert_eq!(body.as_object().unwrap().len(), 1, "{body}");
        assert_contains(body["message"].as_str().unwrap(), message);
    }
    assert_eq!(recorded(), before);
    assert_eq!(caller.data_keys(&old).len(), 2);

    let rotated = caller.created(&good);
    for field in ["encryptionKeyId", "publicKey", "previousEncryptionKeyId", "rotationSignature"] {
        assert_eq!(rotated[field], good[field]);
    }
    assert_eq!(caller.created(&good), rotated);
    assert_eq!(caller.data_keys(&new).len(), 2);
    assert!(stage.flags("db").is_empty());
    stage.vault("keys bot").prints("rotated");
    caller.post(&caller.rotation(&new, &old)).is_error(400, "key_retired");
}

#[test]
fn without_access_a_rotation_needs_no_id_and_no_batch() {
    let stage = Stage::new();
    stage.join("bot");
    let (caller, new) = (stage.caller("bot"), new_key());
    let request = caller.rotation(&stage.key_in("bot/vault.key"), &new);
    let request =
        with(&with(&request, "encryptionKeyId", Value::Null), "rewrappedVaultKeys", Value::Null);
    assert_eq!(caller.created(&request)["encryptionKeyId"], json!(new.public().default_id()));
}

#[test]
fn an_agent_key_may_send_more_than_an_anonymous_client() {
    let stage = Stage::new();
    let caller = stage.caller_with_key("keyed", &stage.mint().1);
    let padded = |bytes| json!({ "publicKey": new_key().public(), "note": " ".repeat(bytes) });
    caller.post(&padded(700 << 10)).is_error(413, "body_too_large");
    caller.created(&padded(300 << 10));
    let elsewhere = post("/v1/enroll", padded(70 << 10).to_string());
    assert_eq!(caller.client.clone().http2().send(caller.authorised(elsewhere)).status, 413);
}

#[test]
fn only_granted_vaults_and_their_fields_are_found() {
    let stage = Stage::granted();
    stage.fill("other");
    let caller = stage.caller("bot");
    assert_eq!(column(&caller.get("").json()["vaults"], "name"), ["db"]);
    let [granted, other] =
        ["db", "other"].map(|name| parsed::<String>(stage.report(name)["id"].clone()));
    for path in ["wrapped-key", "public-keys", "fields", "fields/PASSWORD"] {
        let reply = caller.get(&format!("/{granted}/{path}"));
        assert_eq!(reply.is_ok().header("cache-control"), Some("no-store"));
        caller.get(&format!("/{other}/{path}")).is_error(404, "vault_not_found");
        caller.get(&format!("/unknown/{path}")).is_error(404, "vault_not_found");
    }
    caller.get(&format!("/{granted}/fields/OTHER")).is_error(404, "field_not_found");
}

#[test]
fn the_vault_is_off_unless_configured() {
    for table in ["", "[vault]\nenabled = false\n"] {
        let stage = Stage(Gateway::start(&format!("{table}{}", route("/mcp", "unix:origin.sock"))));
        stage.enroll("bot");
        stage.caller("bot").client.send(registration(&json!({}))).is_error(404, "no_route");
        stage.agent("bot", "register").fails("is the gateway's vault on?");
        stage.vault("create db").fails("the vault is off");
        assert!(!stage.path("operator").exists());
        stage.reload(&config("")).fails("a change to [vault] needs a restart");
    }
    let (home, hidden) = (Home::new(), route(PATH, "unix:origin.sock"));
    home.write("hidden.toml", format!("[vault]\n{hidden}"));
    home.run("check-config --config hidden.toml").fails(PATH);
}

#[test]
fn a_required_dpop_proof_is_required_here_too() {
    let stage = Stage::with("approval.dpop = 'required'");
    let url = format!("https://localhost:{}", stage.address.port());
    let mut enrolling = stage.spawn(&format!(
        "enroll {url} --ca data/ca.crt --out bot --approval --requester-name A --requester-email a@example.com"
    ));
    let id = crate::kit::wait_for("the request arrives", || {
        stage.json("enrollments list")[0]["id"].as_str().map(str::to_owned)
    });
    stage.run(&format!("enrollments approve {id} --agent bot")).succeeds();
    enrolling.finish().succeeds();
    let without_proof = stage.caller("bot");
    let request = json!({ "publicKey": new_key().public() });
    for reply in [without_proof.post(&request), without_proof.get("")] {
        reply.is_error(401, "invalid_dpop_proof");
    }
    stage.agent("bot", "register --bits 2048").succeeds();
}

#[test]
fn a_superseded_certificate_registers_no_key() {
    let stage = Stage::new();
    stage.enroll("bot");
    let next = crate::enrollment::steps::new_key();
    crate::enrollment::steps::renew(&stage, "bot", &stage.identity("bot"), &next);
    stage.agent("bot", "register --bits 2048").fails("has been renewed");
    stage.caller("bot").get("/public-key").is_error(404, "key_not_registered");
}

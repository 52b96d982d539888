//! A data directory that version 0.1.0 made, and a backup of it. See `fixtures/README.md`.

use std::path::{Path, PathBuf};
use std::process::Command;

use drawbridge_certs::Timestamp;
use serde_json::{Value, json};

use crate::enrollment::steps::{self as agents, call, instant, post_json, text, with_key};
use crate::kit::{
    Client, Gateway, Home, Identity, Origin, Outcome, OutsideCa, column, get, wait_until,
};
use crate::recovery::steps::decoded;

struct Fixture {
    gateway: Gateway,
    anonymous: Client,
    expected: Value,
    _origin: Origin,
}

fn file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/recovery/fixtures").join(name)
}

/// Later versions may add fields.
#[track_caller]
fn assert_has_all(found: &Value, expected: &Value) {
    let (found, expected) = (found.as_array().unwrap(), expected.as_array().unwrap());
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        for (name, value) in expected.as_object().unwrap() {
            assert_eq!(found[name], *value, "{name} of {expected}");
        }
    }
}

impl Fixture {
    /// The server certificate is of a new CA, so that the dates of the fixture's own do not matter.
    /// Nothing is purged, however long ago its records died.
    fn start(prepare: impl FnOnce(&Home)) -> Self {
        let (origin, home, ca) = (Origin::start(), Home::new(), OutsideCa::new("Web"));
        let mut tar = Command::new("tar");
        tar.args(["--no-same-owner", "-xzf"]).arg(file("format-1.tar.gz"));
        Outcome::of(tar.current_dir(home.path("."))).succeeds();
        prepare(&home);
        let server = ca.server();
        home.write("server.crt", &server.chain);
        home.write("server.key", &server.key);
        let expected = serde_json::from_str(&home.read("expected.json")).unwrap();
        let settings = "retention = '100y'\nclient_ca.file = 'clients.pem'\ntls = { certificate = 'server.crt', key = 'server.key' }";
        let gateway = Gateway::start_in(home, &agents::config(&origin, settings));
        Self {
            anonymous: gateway.anonymous().trusting(&ca.pem),
            gateway,
            expected,
            _origin: origin,
        }
    }

    /// The items are as they were, except that those whose `end` has passed are now expired.
    fn assert_listed(&self, command: &str, name: &str, end: &str) {
        let mut items = self.expected[name].clone();
        let mut states = Vec::new();
        for item in items.as_array_mut().unwrap() {
            let fields = item.as_object_mut().unwrap();
            fields.remove("successor");
            states.push((text(&fields.remove("state").unwrap()), fields[end].clone()));
        }
        assert_has_all(&self.gateway.json(command), &items);
        wait_until("each state is as it was, unless its time has passed", || {
            let today = states.iter().map(|(state, end)| {
                if state != "revoked" && instant(end) <= Timestamp::now() {
                    "expired"
                } else {
                    state
                }
            });
            today.eq(column(&self.gateway.json(command), "state"))
        });
    }

    fn assert_whole(&self) {
        let Self { gateway, expected, .. } = self;
        self.assert_listed("list", "credentials", "not_after");
        self.assert_listed("token list", "tokens", "expires_at");
        assert_has_all(&gateway.json("bans"), &expected["bans"]);
        assert_has_all(&gateway.json("enrollments list"), &expected["enrollments"]);
        let mut events = gateway.json("audit");
        events.as_array_mut().unwrap().truncate(expected["audit"].as_array().unwrap().len());
        assert_has_all(&events, &expected["audit"]);
        gateway.run("audit verify").succeeds();
        let export = gateway.admin("GET", "/v1/signing-status", "").json();
        assert_eq!(decoded(&export["payload"])["compromises"].as_array().unwrap().len(), 1);
    }

    fn assert_enforced(&self) {
        let outside = |name: &str| {
            let identity = Identity::load(&self.gateway.path(format!("outside-{name}")));
            self.anonymous.clone().presenting(&identity)
        };
        outside("active").send(call("read_mail")).is_ok();
        outside("active").send(call("send")).is_refused("scope_denied");
        outside("unseen").get("/any").is_ok();
        outside("suspended").get("/any").is_refused("certificate_suspended");
        for name in ["revoked", "barred", "banned"] {
            outside(name).get("/any").is_refused("certificate_revoked");
        }

        let secrets = &self.expected["secrets"];
        let by_key =
            |name: &str| self.anonymous.send(with_key(get("/keys"), &text(&secrets["keys"][name])));
        by_key("active").is_ok();
        by_key("suspended").is_refused("certificate_suspended");
        by_key("revoked").is_refused("certificate_revoked");
        let redeem = |token: &str, agent: &str| {
            let request =
                json!({ "enrollment_token": secrets["tokens"][token], "agent_handle": agent });
            self.anonymous.send(post_json("/v1/enroll", request))
        };
        assert_eq!(redeem("open", "new").is_ok().json()["mailboxes_used"], 1);
        redeem("open", "key-revoked").is_refused("agent_revoked");
        redeem("open", "enrolled").is_error(409, "agent_key_mismatch");
        redeem("open", "signer").is_error(409, "agent_handle_taken");
        redeem("spent", "another").is_error(409, "enrollment_token_exhausted");
        redeem("suspended", "another").is_error(401, "enrollment_token_suspended");
        redeem("revoked", "another").is_error(401, "enrollment_token_revoked");
    }
}

#[test]
fn a_data_directory_of_format_1_opens_whole() {
    let fixture =
        Fixture::start(|home| _ = home.run("audit verify").succeeds().prints("61 events"));
    fixture.assert_whole();
    fixture.assert_enforced();
}

#[test]
fn a_backup_of_version_1_restores_whole() {
    let fixture = Fixture::start(|home| {
        let root = home.read("data/ca.crt");
        std::fs::remove_dir_all(home.path("data")).unwrap();
        Outcome::of(home.command("restore").arg(file("format-1.backup"))).succeeds();
        assert_eq!(home.read("data/ca.crt"), root);
    });
    fixture.gateway.run("recovery release").succeeds();
    fixture.assert_whole();
    fixture.assert_enforced();
}

//! An operator's gateway, and a colleague's laptop.

use std::process::Command;

use drawbridge_certs::PrivateKey;
use serde_json::{Value, json};

use crate::enrollment::steps::{csr, new_key, post_json, signature, text, wait_expired};
use crate::kit::{Call, Gateway, Home, Identity, Origin, Outcome, Reply, route};

pub(crate) const IDENTITY: &str = ".config/drawbridge/identity";

/// A home directory of its own, which has never seen the gateway's files.
pub(crate) struct Laptop(pub(crate) Home);

/// `/git/mcp` has tools for `read` and `write`, `/db/mcp` for `db`, and the rest is protected.
pub(crate) fn config(origin: &Origin, settings: &str) -> String {
    let (git, db) = (route("/git/mcp", &origin.url), route("/db/mcp", &origin.url));
    let of_git = "tool = [{ name = 'log', scope = 'read' }, { name = 'push', scope = 'write' }]";
    let of_db = "tool = [{ name = 'query', scope = 'db' }]";
    format!("{settings}\n{git}{of_git}\n{db}{of_db}\n{}", origin.routes())
}

pub(crate) fn stage(settings: &str) -> (Origin, Gateway) {
    let origin = Origin::start();
    let gateway = Gateway::start(&config(&origin, settings));
    (origin, gateway)
}

/// The invitation's word.
#[track_caller]
pub(crate) fn invite(gateway: &Gateway, arguments: &str) -> String {
    text(&gateway.json(&format!("invite {arguments}"))["invitation"])
}

#[track_caller]
pub(crate) fn scopes(gateway: &Gateway, agent: &Identity) -> Value {
    gateway.json(&format!("show {}", agent.serial))["scopes"].take()
}

impl Laptop {
    pub(crate) fn new() -> Self {
        Self(Home::new())
    }

    #[track_caller]
    pub(crate) fn joined(gateway: &Gateway, arguments: &str) -> Self {
        let laptop = Self::new();
        laptop.run(&format!("join {}", invite(gateway, arguments))).succeeds();
        laptop
    }

    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = self.0.command(line);
        for name in ["XDG_CONFIG_HOME", "DRAWBRIDGE_IDENTITY", "CODEX_HOME", "CLAUDE_CONFIG_DIR"] {
            command.env_remove(name);
        }
        command.env("HOME", self.0.path(""));
        command
    }

    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).succeeds().json()
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::load(&self.0.path(IDENTITY))
    }
}

pub(crate) fn key_of(agent: &Identity) -> PrivateKey {
    PrivateKey::parse(agent.key.as_bytes()).unwrap()
}

/// Asks for the successor of an expired certificate, as the agent `name`.
pub(crate) fn waking(name: &str, old: &Identity, new: &PrivateKey) -> Call {
    let statement = format!("renew-expired:v1|{}|{}", old.leaf().digest(), new.fingerprint());
    let signature = signature(&key_of(old), &statement);
    let body = json!({ "cert_pem": old.chain, "csr": csr(new), "signature": signature });
    post_json(&format!("/v1/registry/agents/{name}/renew-expired"), body)
}

/// With a new key.
pub(crate) fn wake(gateway: &Gateway, old: &Identity) -> Reply {
    gateway.anonymous().send(waking(&old.leaf().common_name().unwrap(), old, &new_key()))
}

pub(crate) fn sleep<'a>(gateway: &Gateway, agents: impl IntoIterator<Item = &'a Identity>) {
    for agent in agents {
        wait_expired(gateway, &agent.serial);
    }
}

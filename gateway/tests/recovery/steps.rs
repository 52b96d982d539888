//! The steps that the tests share.

use std::fs;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use rustix::process::Signal;
use serde_json::Value;

use crate::enrollment::steps as agents;
use crate::kit::{Gateway, Home, Identity, Origin, OutsideCa};

pub(crate) const STORE: &str = "data/store.redb";

/// With the routes of the enrollment tests, and a client CA.
pub(crate) fn stage() -> (Origin, Gateway, OutsideCa) {
    stage_with("")
}

pub(crate) fn stage_with(settings: &str) -> (Origin, Gateway, OutsideCa) {
    let (origin, home, ca) = (Origin::start(), Home::new(), OutsideCa::new("Corp"));
    home.write("clients.pem", &ca.pem);
    let settings = format!("client_ca.file = 'clients.pem'\n{settings}");
    let gateway = Gateway::start_in(home, &agents::config(&origin, &settings));
    (origin, gateway, ca)
}

#[track_caller]
pub(crate) fn run_all(gateway: &Gateway, lines: &[&str]) {
    for line in lines {
        gateway.run(line).succeeds();
    }
}

/// Stops the gateway, lets `mishap` happen, restores `backup` and starts again.
#[track_caller]
pub(crate) fn restore_after(gateway: &mut Gateway, mishap: impl FnOnce(&Gateway)) -> Value {
    gateway.stop(Signal::TERM).succeeds();
    mishap(gateway);
    let restored = gateway.json("restore backup");
    gateway.start_again();
    restored
}

/// What is left of the time after the backup.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Left {
    SoundStore,
    DoubtedStore,
    Log,
}

impl Left {
    pub(crate) const ALL: [Self; 3] = [Self::SoundStore, Self::DoubtedStore, Self::Log];

    /// Restores `backup` with it, and releases. Returns the restore's report, or the replay's.
    #[track_caller]
    pub(crate) fn recover(self, gateway: &mut Gateway) -> Value {
        gateway.write("log.json", gateway.json("audit").to_string());
        gateway.stop(Signal::TERM).succeeds();
        if self == Self::Log {
            lose_everything(gateway);
        }
        let flags = if self == Self::DoubtedStore { "--hold" } else { "" };
        let mut report = gateway.json(&format!("restore backup {flags}"));
        let is_held = report["stage"] != "released";
        gateway.start_again();
        if self == Self::Log {
            report = gateway.json("recovery replay log.json");
        }
        if is_held {
            gateway.run("recovery release").succeeds();
        }
        gateway.run("audit verify").succeeds();
        report
    }
}

pub(crate) fn lose_everything(gateway: &Gateway) {
    fs::remove_dir_all(gateway.path("data")).unwrap();
}

/// The store's bytes, taken while the gateway is stopped.
pub(crate) fn snapshot(gateway: &mut Gateway) -> Vec<u8> {
    gateway.stop(Signal::TERM).succeeds();
    let store = fs::read(gateway.path(STORE)).unwrap();
    gateway.start_again();
    store
}

#[track_caller]
pub(crate) fn assert_admitted(gateway: &Gateway, identity: &Identity) {
    gateway.client(identity).get("/any").is_ok();
}

/// `state` is what follows `certificate_` in the refusal.
#[track_caller]
pub(crate) fn assert_refused(gateway: &Gateway, identity: &Identity, state: &str) {
    gateway.client(identity).get("/any").is_refused(&format!("certificate_{state}"));
}

/// The JSON in an envelope's payload.
pub(crate) fn decoded(payload: &Value) -> Value {
    serde_json::from_slice(&STANDARD.decode(payload.as_str().unwrap()).unwrap()).unwrap()
}

//! What the tests share: the real binary, clients, origins and an outside CA.
//!
//! Every call blocks, and gives up after [`PATIENCE`], so a test reads from top to bottom.

#![allow(clippy::unwrap_used, clippy::panic, reason = "that is how a test fails")]

mod client;
mod command;
mod frames;
mod gateway;
mod http;
mod origin;
mod pki;
mod raw;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

pub(crate) use self::client::{Client, proxy_line};
pub(crate) use self::command::{Background, Home, Outcome};
pub(crate) use self::frames::{Frame, Frames};
pub(crate) use self::gateway::{Gateway, route};
pub(crate) use self::http::{Call, Connection, Reply, Stream, get, post};
pub(crate) use self::origin::{Origin, Seen};
pub(crate) use self::pki::{Identity, OutsideCa, hours_from_now};
pub(crate) use self::raw::{Raw, RawOrigin};

/// Only a failing test waits this long, so it can be generous toward a loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// Runs the origins and the clients' connections while the tests' own threads block.
pub(crate) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
});

/// Polls until `attempt` has a value.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

#[track_caller]
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    let outcome = RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await });
    outcome.expect("gave up waiting for the peer")
}

#[track_caller]
pub(crate) fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}

/// The usual start: an origin, a gateway before it, and an identity called `agent`.
pub(crate) fn stage() -> (Origin, Gateway, Identity) {
    stage_with("", "")
}

/// `settings` go before the routes, and `route_settings` into the protected route.
pub(crate) fn stage_with(settings: &str, route_settings: &str) -> (Origin, Gateway, Identity) {
    let origin = Origin::start();
    let gateway = Gateway::start(&format!("{settings}\n{}{route_settings}", origin.routes()));
    let agent = gateway.issue("agent");
    (origin, gateway, agent)
}

/// An origin, and a gateway before it whose client CA file, `clients.pem`, holds `pem`.
pub(crate) fn stage_trusting(pem: &str) -> (Origin, Gateway) {
    let (origin, home) = (Origin::start(), Home::new());
    home.write("clients.pem", pem);
    let config = format!("client_ca.file = 'clients.pem'\n{}", origin.routes());
    (origin, Gateway::start_in(home, &config))
}

/// One text as editors and shells on other systems save it.
pub(crate) fn as_people_save_it(text: &str) -> [Vec<u8>; 3] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    [windows.into_bytes(), utf16, text.trim_end().into()]
}

/// One field of each item of a JSON array.
#[track_caller]
pub(crate) fn column<'a>(items: &'a serde_json::Value, field: &str) -> Vec<&'a str> {
    items.as_array().unwrap().iter().map(|item| item[field].as_str().unwrap()).collect()
}

//! What keeping logins in the store means for one node: its commits, its secret and its disk.

use crate::kit::{Gateway, assert_contains, get, stage};
use crate::restart::browser::{Browser, link, store};
use crate::restart::login::provider_and_config;

#[test]
fn reading_pages_and_anonymous_browsers_commit_nothing() {
    let (_provider, config) = provider_and_config();
    let gateway = Gateway::start(&config);
    let (mut browser, wrong) = (Browser::operator(&gateway), link(&gateway) + "0");
    let before = store(&gateway);
    for page in ["", "agents", "tokens", "audit"] {
        browser.get(&gateway, page).is_ok();
    }
    assert!(Browser::open(&gateway, &wrong).is_none());
    assert_eq!(gateway.anonymous().get("/v1/oidc/console").status, 303);
    assert!(store(&gateway) == before, "the store was written");
}

#[test]
fn one_address_cannot_keep_the_provider_busy_with_one_cookie() {
    let (_provider, config) = provider_and_config();
    let gateway = Gateway::start(&config);
    let mut connection = gateway.anonymous().connect();
    let away = connection.get("/v1/oidc/console");
    let (cookie, _) = away.header("set-cookie").unwrap().split_once(';').unwrap();
    let mut query = away.header("location").unwrap().split('&');
    let callback =
        format!("/v1/oidc/callback?{}", query.find(|pair| pair.starts_with("state=")).unwrap());
    let mut replies = (0..2000).map(|_| connection.send(get(&callback).header("cookie", cookie)));
    replies.find(|reply| reply.status != 403).unwrap().is_error(429, "rate_limited");
}

#[test]
fn a_new_session_secret_ends_links_and_sessions() {
    let (_origin, mut gateway, _) = stage();
    let (old, unused) = (Browser::operator(&gateway), link(&gateway));
    std::fs::remove_file(gateway.path("data/session.key")).unwrap();
    gateway.restart();
    assert!(Browser::open(&gateway, &unused).is_none());
    let mut browser = Browser::operator(&gateway);
    browser.cookies = old.cookies;
    assert_eq!(browser.get(&gateway, "").status, 403);
}

#[cfg(target_os = "linux")]
#[test]
fn on_a_failing_disk_an_operators_session_still_revokes_and_still_ends() {
    use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

    use crate::kit::wait_until;

    let (_origin, mut gateway, agent) = stage();
    let mut browser = Browser::operator(&gateway);
    let (mut copy, csrf) = (browser.clone(), browser.csrf(&gateway));
    let issuer =
        crate::enrollment::steps::text(&gateway.json(&format!("show {}", agent.serial))["issuer"]);
    let (pid, usual) = (Some(gateway.process.pid()), getrlimit(Resource::Fsize));
    prlimit(pid, Resource::Fsize, Rlimit { current: Some(4096), ..usual }).unwrap();
    gateway.run("console").fails("cannot do this now");

    let revoke = format!("revoke?issuer={issuer}&serial={}", agent.serial);
    assert_contains(
        &browser.post(&gateway, &revoke, &format!("{csrf}&reason=")).text(),
        "in force",
    );
    gateway.client(&agent).get("/mcp").is_refused("certificate_revoked");
    assert_contains(&browser.post(&gateway, "logout", &csrf).text(), "in force");
    assert_ne!(copy.post(&gateway, "bind", &csrf).status, 204);

    prlimit(pid, Resource::Fsize, usual).unwrap();
    wait_until("the store is written again", || gateway.metric("drawbridge_store_writable") == 1);
    gateway.restart();
    assert_eq!(copy.get(&gateway, "").status, 403);
}

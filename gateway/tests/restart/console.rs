//! The console's links, sessions, forms and notices.

use crate::enrollment::steps::Asked;
use crate::kit::{assert_contains, route};
use crate::restart::browser::{Browser, at_once, link, store};
use crate::restart::site::{Site, Start, on_every_site};

fn site(start: Start) -> Site {
    start(&route("/", "unix:unused.sock"))
}

fn a_link_works_once_wherever_it_is_opened(start: Start) {
    let mut site = site(start);
    let link = link(&site);
    site.hop();
    let mut admitted: Vec<_> =
        at_once(8, || Browser::open(&site, &link)).into_iter().flatten().collect();
    assert_eq!(admitted.len(), 1);
    site.hop();
    assert!(Browser::open(&site, &link).is_none());
    admitted[0].get(&site, "").is_ok();
}

fn a_form_is_taken_elsewhere_and_its_notice_is_shown_once_to_its_session(start: Start) {
    let mut site = site(start);
    let (mut browser, mut other) = (Browser::operator(&site), Browser::operator(&site));
    let (asked, csrf) = (Asked::new(&site), browser.csrf(&site));
    let form = format!("{csrf}&id={}&agent=triage", asked.id);
    site.hop();
    assert_eq!(other.post(&site, "approve", &form).status, 403);
    assert_eq!(browser.post(&site, "approve", &form).status, 303);
    site.hop();
    let notice = "drawbridge_console_notice";
    other.cookies.insert(notice.to_owned(), browser.cookies[notice].clone());
    assert!(!other.get(&site, "enrollments").is_ok().text().contains("Approved"));
    assert_contains(&browser.get(&site, "enrollments").text(), "Approved");
    assert!(!browser.get(&site, "enrollments").is_ok().text().contains("Approved"));
    assert_eq!(asked.poll(&site).json()["status"], "approved");
}

fn a_notice_too_long_for_a_cookie_gives_way_to_a_short_one(start: Start) {
    let site = site(start);
    let mut browser = Browser::operator(&site);
    let form = format!(
        "{}&id={}&reason={}",
        browser.csrf(&site),
        Asked::new(&site).id,
        "%22".repeat(1000)
    );
    assert_eq!(browser.post(&site, "reject", &form).status, 303);
    assert_contains(&browser.get(&site, "enrollments").text(), "<p>Done.</p>");
}

fn a_binding_and_a_logout_hold_everywhere(start: Start) {
    let mut site = site(start);
    let mut browser = Browser::operator(&site);
    let (mut copy, csrf) = (browser.clone(), browser.csrf(&site));
    let with_key = |key| format!("{csrf}&browser_key={key}");
    assert_eq!(browser.post(&site, "bind", &with_key("mine")).status, 204);
    site.hop();
    for key in ["", "another"] {
        assert_contains(&copy.post(&site, "logout", &with_key(key)).text(), "another browser");
    }
    copy.get(&site, "").is_ok();
    browser.post(&site, "logout", &with_key("mine")).is_ok();
    site.hop();
    assert_eq!(copy.get(&site, "").status, 403);
}

fn logging_in_leaves_no_secret_and_no_audit_event(start: Start) {
    let site = site(start);
    let events = site.json("audit");
    let (used, unused) = (link(&site), link(&site));
    let mut browser = Browser::open(&site, &used).unwrap();
    let (csrf, key) = (browser.csrf(&site), "a-key-of-the-browser-that-is-its-own");
    assert_eq!(browser.post(&site, "bind", &format!("{csrf}&browser_key={key}")).status, 204);
    let stored = store(&site);
    assert!(stored.contains("console_sessions/"));
    for secret in [&used, &unused, &csrf, &browser.cookies["drawbridge_console"], key] {
        assert!(!stored.contains(&secret[secret.len() - 32..]), "{secret}");
    }
    assert_eq!(site.json("audit"), events);
}

on_every_site!(
    a_link_works_once_wherever_it_is_opened,
    a_form_is_taken_elsewhere_and_its_notice_is_shown_once_to_its_session,
    a_notice_too_long_for_a_cookie_gives_way_to_a_short_one,
    a_binding_and_a_logout_hold_everywhere,
    logging_in_leaves_no_secret_and_no_audit_event,
);

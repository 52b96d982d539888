//! The outcome of an action, on its way to the next page. Another node may serve that page, so the
//! browser carries the notice in a sealed cookie, and showing it commits nothing.

use std::time::Duration;

use axum::response::{AppendHeaders, IntoResponse, Response};
use drawbridge_certs::Timestamp;
use http::HeaderMap;
use maud::{PreEscaped, html};

use super::Console;
use super::guard::{cookie, cookies};
use super::sessions::Session;

/// The edge removes it like the session's, whose name is a part of this one.
const COOKIE: &str = "drawbridge_console_notice";
/// The browser follows the redirect at once.
const LIFETIME: Duration = Duration::from_mins(1);
/// Browsers drop a cookie of over 4 KiB, and proxies allow about as much for all of a response's head.
const MAX_BYTES: usize = 2 << 10;

/// Gives the session the notice that the browser has brought, and says whether there was one.
pub(super) fn receive(console: &Console, session: &Session, headers: &HeaderMap) -> bool {
    let open = |sealed| console.service.session_keys.open(&purpose(session), sealed);
    // It is markup of our own, as the seal proves.
    let notice = cookies(headers, COOKIE).find_map(open).map(PreEscaped::<String>);
    let is_there = notice.is_some();
    *session.notice.lock() = notice;
    is_there
}

/// Hands the browser the notice that an action has left, or takes back one that a page has shown.
pub(super) fn pass_on(
    console: &Console,
    session: &Session,
    was_received: bool,
    response: Response,
) -> Response {
    let change = match session.notice.lock().take() {
        Some(notice) if !was_received => {
            let notice = if notice.0.len() > MAX_BYTES {
                html! { p { "Done." } }
            } else {
                notice
            };
            let (keys, expires) = (&console.service.session_keys, Timestamp::now() + LIFETIME);
            cookie(console, COOKIE, &keys.seal(&purpose(session), &notice.0, expires), LIFETIME)
        }
        None if was_received => cookie(console, COOKIE, "", Duration::ZERO),
        _ => return response,
    };
    (AppendHeaders(change), response).into_response()
}

fn purpose(session: &Session) -> String {
    format!("console notice {}", session.csrf)
}

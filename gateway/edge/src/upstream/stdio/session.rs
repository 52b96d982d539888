//! Clients that begin with `initialize`. Each session has a process of its own.

use std::sync::Arc;

use drawbridge_certs::random_bytes;
use futures_util::{StreamExt as _, stream};
use http::{HeaderValue, Response, StatusCode};

use super::events::{self, Body, Events, Form};
use super::handshake::{self, Greeting};
use super::json::{self, INTERNAL_ERROR, Object};
use super::peer::Role;
use super::process::{Mode, Process, Purpose};
use super::without_handshake::WithoutHandshake;
use super::{Caller, Error, Server, Servers};
use crate::request::headers::SESSION;

/// Starts a process, and returns the response to `initialize`.
pub(super) async fn open(
    servers: &Arc<Servers>,
    server: &Arc<Server>,
    caller: &Caller,
    initialize: Object,
    form: Form,
) -> Result<Response<Body>, Error> {
    let id = initialize.raw("id").cloned().ok_or(Error::Invalid("initialize has no id"))?;
    let params = initialize.object("params");
    let session = hex::encode(random_bytes::<16>());
    let (process, _) =
        servers.find_or_start(server, caller, || Purpose::Session(session.clone()), |_| false)?;
    // Nobody could use the process if the client hangs up before it learns the session's id.
    let unless_opened = process.killing.clone().drop_guard();
    let greeting =
        servers.await_start(&process, handshake::initialize_first(&process.peer, initialize));
    let (mode, result) = match greeting.await? {
        Greeting::Initialized(result) => (Mode::Direct, result),
        Greeting::Discovered(discovered) => {
            let (adapter, result) = WithoutHandshake::new(&process.peer, &params, &discovered);
            (Mode::WithoutHandshake(Arc::new(adapter)), result)
        }
        Greeting::Refused(reply) => return events::respond(events::reply(reply), form).await,
        Greeting::StartAgain(_) => return Err(Error::unavailable("it has ended")),
    };
    let _ = process.mode.set(Ok(mode));
    server.started();
    let mut response = events::respond(events::reply(json::success(&id, result)), form).await?;
    response.headers_mut().extend(HeaderValue::try_from(session).map(|id| (SESSION, id)));
    unless_opened.disarm();
    Ok(response)
}

pub(super) fn listen(process: &Process) -> Result<Response<Body>, Error> {
    Ok(events::stream(match adapter(process) {
        Some(adapter) => adapter.listen(),
        None => process.peer.listen()?.boxed(),
    }))
}

pub(super) async fn post(
    process: &Process,
    mut messages: Vec<Object>,
    form: Form,
) -> Result<Response<Body>, Error> {
    let accepted = || events::whole(StatusCode::ACCEPTED, None);
    if messages.len() == 1
        && let Some(only) = messages.pop()
    {
        return match pass_on(process, only)? {
            Some(events) => events::respond(events, form).await,
            None => Ok(accepted()),
        };
    }
    // Part of a batch may have been sent, so each of its requests fails on its own.
    let pass_on = |message: Object| {
        let id = message.raw("method").and(message.raw("id")).cloned();
        pass_on(process, message).unwrap_or_else(|error| {
            id.map(|id| events::reply(json::failure(&id, INTERNAL_ERROR, &error.to_string())))
        })
    };
    let calls: Vec<_> = messages.into_iter().filter_map(pass_on).collect();
    Ok(if calls.is_empty() {
        accepted()
    } else {
        events::stream(stream::select_all(calls).boxed())
    })
}

/// Returns the events of a request, and nothing for any other message.
fn pass_on(process: &Process, message: Object) -> Result<Option<Events>, Error> {
    let peer = &process.peer;
    match (message.text("method").as_deref(), message.raw("id").cloned(), adapter(process)) {
        (Some("initialize"), ..) => {
            return Err(Error::Invalid("the session is already initialized"));
        }
        (Some(method), Some(id), Some(adapter)) => {
            return adapter.serve(method, message, id).map(Some);
        }
        (Some(method), Some(_), None) => {
            return Ok(Some(peer.call(message, Role::of(method))?.boxed()));
        }
        (Some("notifications/cancelled"), None, adapter) => {
            let params = message.object("params");
            peer.cancel(&params);
            adapter.inspect(|adapter| adapter.cancel(&params));
        }
        (None, _, Some(adapter)) => adapter.answer(message),
        // 2026-07-28 has no other notification from a client.
        (Some(_), None, Some(_)) => {}
        (_, _, None) => peer.send(&message)?,
    }
    Ok(None)
}

fn adapter(process: &Process) -> Option<&Arc<WithoutHandshake>> {
    match process.mode.get() {
        Some(Ok(Mode::WithoutHandshake(adapter))) => Some(adapter),
        _ => None,
    }
}

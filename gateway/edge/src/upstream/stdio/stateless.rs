//! Clients of 2026-07-28, which have no session. An agent's requests share one process.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt as _;

use super::events::Events;
use super::handshake::{self, CAPABILITIES, Era, Greeting};
use super::json::Object;
use super::peer::Role;
use super::process::{Mode, Process, Purpose};
use super::with_handshake::WithHandshake;
use super::{Caller, Error, Server, Servers};

/// They are kept for as long as the process runs.
const MAX_CAPABILITIES_BYTES: usize = 64 << 10;

/// The agent's process for a request with `params`, once it has answered.
pub(super) async fn reach(
    servers: &Arc<Servers>,
    server: &Arc<Server>,
    caller: &Caller,
    params: &Object,
) -> Result<Arc<Process>, Error> {
    let meta = params.object("_meta");
    let wanted = meta.raw(CAPABILITIES).cloned().unwrap_or_default();
    if wanted.len() > MAX_CAPABILITIES_BYTES {
        return Err(Error::Invalid("the client's capabilities are longer than 64 KiB"));
    }
    let state = params.text("requestState");
    // A caller who has gained a scope gets a process that knows of it.
    let scopes = |caller: &Caller| caller.credential.terms.scopes.len();
    let is_wanted = |process: &Process| {
        let Purpose::Shared { capabilities } = &process.purpose else { return false };
        let fits = match process.mode.get() {
            Some(Ok(Mode::Direct)) => true,
            Some(Ok(Mode::WithHandshake(adapter)))
                if state.as_ref().is_some_and(|state| adapter.awaits(state)) =>
            {
                true
            }
            _ => *capabilities == wanted || caller.descriptors.is_none(),
        };
        fits && process.serves(server, caller) && scopes(&process.caller) >= scopes(caller)
    };
    let mut may_start_again = true;
    loop {
        let purpose = || Purpose::Shared { capabilities: Bytes::copy_from_slice(&wanted) };
        let (process, is_new) = servers.find_or_start(server, caller, purpose, is_wanted)?;
        let known = if process.mode.initialized() { None } else { Some(*server.era.lock()) };
        if is_new {
            // In a task, because other requests may wait for it after this one has hung up.
            tokio::spawn(greet(Arc::clone(servers), Arc::clone(&process), meta.clone()));
        }
        let Err(error) = process.mode.wait().await else { return Ok(process) };
        let has_learnt_era = known == Some(None) && server.era.lock().is_some();
        if !(has_learnt_era && std::mem::take(&mut may_start_again)) {
            return Err(error.clone());
        }
    }
}

async fn greet(servers: Arc<Servers>, process: Arc<Process>, meta: Object) {
    let (server, peer) = (&process.server, &process.peer);
    let known = *server.era.lock();
    let greeting =
        servers.await_start(&process, handshake::discover_first(peer, &meta, known)).await;
    let (era, mode) = match greeting {
        // A process that a revocation has killed shows nothing, and must not be started again.
        _ if process.stopping.is_cancelled() && greeting.is_ok() => {
            (known, Err(Error::unavailable("the gateway has ended it")))
        }
        Ok(Greeting::Discovered(_)) => (Some(Era::Stateless), Ok(Mode::Direct)),
        Ok(Greeting::Initialized(result)) => (
            Some(Era::Sessions),
            WithHandshake::new(peer, result).map(Arc::new).map(Mode::WithHandshake),
        ),
        Ok(Greeting::StartAgain(era)) => (Some(era), Err(Error::unavailable("it has ended"))),
        Ok(Greeting::Refused(_)) => {
            let cause = "it refused both initialize and server/discover";
            servers.count_failure(&process, cause);
            (None, Err(process.give_up(cause)))
        }
        Err(error) => (None, Err(error)),
    };
    *server.era.lock() = era;
    if mode.is_ok() {
        server.started();
    } else {
        process.kill();
    }
    let _ = process.mode.set(mode);
}

pub(super) fn call(process: &Process, request: Object) -> Result<Events, Error> {
    let method = request.text("method").unwrap_or_default();
    match (process.mode.get(), request.raw("id").cloned()) {
        (Some(Ok(Mode::WithHandshake(adapter))), Some(id)) => adapter.serve(&method, request, id),
        _ => Ok(process.peer.call(request, Role::of(&method))?.boxed()),
    }
}

//! One running server, which belongs to one agent.

use std::sync::Arc;

use bytes::Bytes;
use drawbridge_certs::text::printable;
use drawbridge_revocation::{Attachment, Index, Live};
use parking_lot::Mutex;
use tokio::sync::{SetOnce, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::lines::Budget;
use super::peer::Peer;
use super::server::{Server, StdioLimits};
use super::with_handshake::WithHandshake;
use super::without_handshake::WithoutHandshake;
use super::{Caller, Error};
use crate::upstream::work::{Fate, follow};

pub(super) struct Process {
    pub(super) server: Arc<Server>,
    /// As the process's environment has it.
    pub(super) caller: Caller,
    /// Every credential that has used the process. Taking one away waits until this is emptied.
    pub(super) credentials: Mutex<Vec<(Arc<Live>, Attachment)>>,
    pub(super) purpose: Purpose,
    pub(super) peer: Arc<Peer>,
    /// Set once the server has answered, or has failed to.
    pub(super) mode: SetOnce<Result<Mode, Error>>,
    pub(super) label: String,
    pub(super) started: Instant,
    pub(super) stopping: CancellationToken,
    /// Implies `stopping`.
    pub(super) killing: CancellationToken,
    /// The server and all that it started have ended.
    pub(super) gone: CancellationToken,
}

#[derive(PartialEq)]
pub(super) enum Purpose {
    /// With its `Mcp-Session-Id`.
    Session(String),
    /// For the agent's 2026-07-28 requests. An older server is told these capabilities once.
    Shared { capabilities: Bytes },
}

pub(super) enum Mode {
    /// Client and server are of one era.
    Direct,
    /// The server needs `initialize`, and its clients send none.
    WithHandshake(Arc<WithHandshake>),
    /// The client sent `initialize`, which the server does not know.
    WithoutHandshake(Arc<WithoutHandshake>),
}

impl Process {
    /// Also returns the lines that are to be written to the server.
    pub(super) fn new(
        server: &Arc<Server>,
        caller: &Caller,
        purpose: Purpose,
        limits: &StdioLimits,
    ) -> (Self, mpsc::UnboundedReceiver<Bytes>) {
        let (input, lines) = mpsc::unbounded_channel();
        let is_shared = matches!(purpose, Purpose::Shared { .. });
        let unwritten = Budget::new(limits.message_size.as_usize());
        let killing = CancellationToken::new();
        let process = Self {
            server: Arc::clone(server),
            caller: caller.clone(),
            credentials: Mutex::default(),
            purpose,
            peer: Arc::new(Peer::new(is_shared, input, unwritten)),
            mode: SetOnce::new(),
            label: format!(
                "server {} of {}",
                server.route,
                printable(caller.credential.terms.agent.as_str())
            ),
            started: Instant::now(),
            stopping: killing.child_token(),
            killing,
            gone: CancellationToken::new(),
        };
        (process, lines)
    }

    /// Asks the server to end, and kills it if it does not.
    pub(super) fn stop(&self) {
        self.stopping.cancel();
        self.peer.end("the gateway has ended it");
    }

    pub(super) fn kill(&self) {
        self.killing.cancel();
        self.stop();
    }

    /// Records a failure that the process does not show by ending.
    pub(super) fn give_up(&self, cause: &str) -> Error {
        tracing::warn!("{} failed: {cause}", self.label);
        self.server.failed(cause.to_owned());
        self.kill();
        Error::unavailable(cause)
    }

    /// A server may trust `DRAWBRIDGE_SCOPES`, so it must not serve a caller who has lost one.
    pub(super) fn serves(&self, server: &Arc<Server>, caller: &Caller) -> bool {
        let (own, theirs) = (&self.caller.credential.terms.scopes, &caller.credential.terms.scopes);
        Arc::ptr_eq(&self.server, server)
            && (caller.descriptors.is_none() || own.iter().all(|scope| theirs.contains(scope)))
            && !self.peer.has_ended()
    }

    /// Ties the process to `credential` before anything is done for it.
    pub(super) fn attach(&self, credential: &Arc<Live>) -> Result<(), Error> {
        let mut credentials = self.credentials.lock();
        if !credentials.iter().any(|(known, _)| known.line() == credential.line()) {
            // Either this check sees a revocation, or the revocation sees the attachment.
            let attachment = credential.attach_process();
            if credential.is_stale() {
                return Err(Error::Busy("the credential has just changed"));
            }
            credentials.push((Arc::clone(credential), attachment));
        }
        Ok(())
    }

    /// Follows renewals. Kills the process if one of its credentials has been revoked or suspended,
    /// or the last has expired.
    pub(super) fn review(&self, index: &Index) {
        let (mut credentials, mut fates) = (self.credentials.lock(), Vec::new());
        for (credential, attachment) in credentials.iter_mut() {
            let fate = follow(credential, index);
            if fate == Fate::Admitted {
                let newer = credential.attach_process();
                // After a change just now, someone may be waiting on the old one. The next review decides.
                if !credential.is_stale() {
                    *attachment = newer;
                }
            }
            fates.push(fate);
        }
        let is_withdrawn = fates.iter().any(|fate| matches!(fate, Fate::Revoked | Fate::Suspended));
        if is_withdrawn || !fates.contains(&Fate::Admitted) {
            self.kill();
        } else {
            let mut fates = fates.into_iter();
            credentials.retain(|_| fates.next() == Some(Fate::Admitted));
        }
    }

    /// Since when nothing would be interrupted by ending it.
    pub(super) fn idle_since(&self) -> Option<Instant> {
        self.mode.get().and_then(|_| self.peer.idle_since())
    }
}

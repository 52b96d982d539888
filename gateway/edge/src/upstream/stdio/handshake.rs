//! The first words with a new process, which show that it runs and which era it is of.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};

use super::Error;
use super::json::{self, Object};
use super::peer::{Call, Peer, Role};

/// The revision without sessions, which is the only one of its era that is translated.
pub(super) const STATELESS: &str = "2026-07-28";
/// The revisions with `initialize`, newest first.
pub(super) const WITH_SESSIONS: [&str; 4] =
    ["2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05"];

pub(super) const META_PREFIX: &str = "io.modelcontextprotocol/";
pub(super) const VERSION: &str = "io.modelcontextprotocol/protocolVersion";
pub(super) const CAPABILITIES: &str = "io.modelcontextprotocol/clientCapabilities";
pub(super) const CLIENT_INFO: &str = "io.modelcontextprotocol/clientInfo";
pub(super) const SERVER_INFO: &str = "io.modelcontextprotocol/serverInfo";
pub(super) const LOG_LEVEL: &str = "io.modelcontextprotocol/logLevel";
pub(super) const SUBSCRIPTION_ID: &str = "io.modelcontextprotocol/subscriptionId";

/// Some older servers ignore what they do not know. After this long `initialize` is sent as well.
const PROBE_PATIENCE: Duration = Duration::from_secs(3);
/// After a refused `initialize`. If nothing comes, the client gets that refusal.
const SECOND_PROBE_PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Era {
    Sessions,
    Stateless,
}

pub(super) enum Greeting {
    /// With the result of `initialize`.
    Initialized(Object),
    /// With the result of `server/discover`.
    Discovered(Object),
    /// With the reply to `initialize`.
    Refused(Object),
    /// The probe has spoilt this process, and shown which era to try with the next.
    StartAgain(Era),
}

/// Sends `initialize`, and `server/discover` only if that is refused.
pub(super) async fn initialize_first(
    peer: &Arc<Peer>,
    initialize: Object,
) -> Result<Greeting, Error> {
    let reply = peer.call(initialize, Role::Plain)?.reply().await?;
    if reply.raw("result").is_some() {
        return Ok(Greeting::Initialized(reply.object("result")));
    }
    let probe = async { discover(peer).ok()?.reply().await.ok() };
    Ok(match tokio::time::timeout(SECOND_PROBE_PATIENCE, probe).await {
        Ok(Some(found)) if found.raw("result").is_some() && is_stateless(&found) => {
            Greeting::Discovered(found.object("result"))
        }
        _ => Greeting::Refused(reply),
    })
}

/// The probe of the 2026-07-28 stdio transport. `meta` is that of the client's request.
pub(super) async fn discover_first(
    peer: &Arc<Peer>,
    meta: &Object,
    known: Option<Era>,
) -> Result<Greeting, Error> {
    let info = meta.read(CLIENT_INFO).unwrap_or_else(own_info);
    let params =
        json!({ "protocolVersion": WITH_SESSIONS[0], "capabilities": {}, "clientInfo": info });
    let mut initialize = json::request("initialize", params);
    if let Some(capabilities) = meta.raw(CAPABILITIES) {
        initialize
            .set("params", initialize.object("params").with("capabilities", capabilities.clone()));
    }
    if known == Some(Era::Sessions) {
        return initialize_first(peer, initialize).await;
    }
    let mut probe = discover(peer)?;
    let patience = if known.is_some() { Duration::MAX } else { PROBE_PATIENCE };
    match tokio::time::timeout(patience, probe.reply()).await {
        Ok(Ok(reply)) if is_stateless(&reply) => Ok(Greeting::Discovered(reply.object("result"))),
        Ok(Ok(_)) => initialize_first(peer, initialize).await,
        // Some older servers exit unless `initialize` comes first.
        Ok(Err(_)) if known.is_none() => Ok(Greeting::StartAgain(Era::Sessions)),
        Ok(Err(error)) => Err(error),
        // Silence may also be a slow start, so the probe's answer still counts.
        Err(_) => {
            let mut greeting = std::pin::pin!(initialize_first(peer, initialize));
            tokio::select! {
                biased;
                reply = probe.reply() => match reply {
                    Ok(reply) if is_stateless(&reply) => Ok(Greeting::StartAgain(Era::Stateless)),
                    Ok(_) => greeting.await,
                    Err(_) => Ok(Greeting::StartAgain(Era::Sessions)),
                },
                greeting = &mut greeting => greeting,
            }
        }
    }
}

pub(super) fn own_info() -> Value {
    json!({ "name": "drawbridge", "version": env!("CARGO_PKG_VERSION") })
}

fn discover(peer: &Arc<Peer>) -> Result<Call, Error> {
    let meta = json!({ VERSION: STATELESS, CAPABILITIES: {}, CLIENT_INFO: own_info() });
    peer.call(json::request("server/discover", json!({ "_meta": meta })), Role::Plain)
}

/// Whether the reply to `server/discover` offers a revision without sessions.
fn is_stateless(reply: &Object) -> bool {
    let offered = reply.object("result").read::<Vec<String>>("supportedVersions");
    let offered = offered.or_else(|| reply.object("error").object("data").read("supported"));
    offered.unwrap_or_default().iter().any(|version| version.as_str() >= STATELESS)
}

//! The agent's side of the vault: its key, and reading secrets without trusting the gateway.

mod key;
mod read;

use std::path::Path;
use std::sync::Arc;

use drawbridge_certs::files::FileError;
use drawbridge_certs::vault::{FieldName, Keyring, Label, PATH, VaultError};
use drawbridge_certs::{AgentName, Sha256};
use http::Method;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use self::read::Secrets;
use crate::agent::Agent;
use crate::reply::promptly;
use crate::transport::Outgoing;

const PINS: &str = "vault-pins.json";
/// Several times the largest vault, or the longest chain of operators.
const ANSWER_BYTES: usize = 2 << 20;
/// For work that an operator's change has overtaken. Each try is a few requests.
const ATTEMPTS: usize = 20;

/// It has the keyring to itself until it is dropped.
pub struct Client {
    agent: Arc<Agent>,
    name: AgentName,
    keyring: Keyring,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Gateway(#[from] crate::Error),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Vault(#[from] VaultError),
    #[error("{0} has no vault key; run `drawbridge vault register`")]
    Unregistered(AgentName),
    #[error(
        "the gateway's vault key for {0} is not one that is kept here; if that key is lost, an operator must run `drawbridge vault reset {0}`"
    )]
    NotOurKey(AgentName),
    #[error("there is no vault {0}, or this agent has no access to it")]
    NoVault(Label),
    #[error(
        "access to the vault {0} is pending, until an operator runs `drawbridge vault wrap --agent AGENT`"
    )]
    Pending(Label),
    #[error("the vault {0} has no field {1}")]
    NoField(Label, FieldName),
    #[error("the gateway's answers about the vault {0} keep disagreeing with each other")]
    Unsettled(Label),
}

impl Client {
    /// `directory` holds the key and the pins.
    pub fn open(agent: Arc<Agent>, directory: &Path) -> Result<Self, Error> {
        Ok(Self { name: agent.summary().agent, agent, keyring: Keyring::open(directory)? })
    }

    pub fn name(&self) -> &AgentName {
        &self.name
    }

    /// See [`Keyring::trust`].
    pub fn trust(&self, anchor: Sha256, forget: bool) -> Result<(), Error> {
        Ok(self.keyring.trust(PINS, anchor, forget)?)
    }

    /// `None` until operators have been pinned.
    pub fn anchor(&self) -> Result<Option<Sha256>, Error> {
        Ok(self.keyring.pins(PINS)?.and_then(|pins| pins.anchor))
    }

    /// A GET, or a POST if there is a body.
    async fn ask<T: DeserializeOwned>(&self, path: &str, body: Option<Value>) -> Result<T, Error> {
        let answer = promptly(async {
            let target = format!("{PATH}{path}").parse().map_err(http::Error::from)?;
            let request = match body {
                Some(body) => Outgoing::post(target, body.to_string()),
                None => Outgoing::new(Method::GET, target),
            };
            let mut reply = self.agent.send(&request, None).await?.0;
            let body = reply.bytes(ANSWER_BYTES).await?;
            if reply.status.is_success() {
                return serde_json::from_slice(&body).map_err(|error| {
                    crate::Error::BadReply(format!("is the gateway's vault on? {error}"))
                });
            }
            // A 400 of the vault is a bare message, where other errors have it under `error`.
            let json: Value = serde_json::from_slice(&body).unwrap_or_default();
            let message = json["message"].as_str().or(json["error"]["message"].as_str());
            let is_off = reply.gateway_error().is_none_or(|code| code == "no_route");
            let message = if is_off { Some("is the gateway's vault on?") } else { message };
            Err(reply.error_in(serde_json::json!({ "detail": message }).to_string().as_bytes()))
        });
        Ok(answer.await?)
    }
}

impl Error {
    pub fn code(&self) -> &str {
        match self {
            Self::Gateway(error) => error.code(),
            Self::Unregistered(_) => "key_not_registered",
            Self::NotOurKey(_) => "key_mismatch",
            Self::NoVault(_) => "vault_not_found",
            Self::Pending(_) => "access_pending",
            Self::NoField(..) => "field_not_found",
            Self::File(_) | Self::Vault(_) | Self::Unsettled(_) => "failed",
        }
    }
}

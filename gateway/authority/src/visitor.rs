//! What the edge has established about the client of an endpoint.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use drawbridge_revocation::{Caller, Cause, Live};
use http::{Request, Response};
use tokio::sync::{mpsc, oneshot};

use crate::error::ApiError;

#[derive(Clone)]
pub struct Visitor {
    pub address: IpAddr,
    /// As the client wrote it.
    pub host: String,
    /// The connection's certificate if it is admitted, or else the refusal's code and message.
    pub credential: Result<Arc<Live>, (&'static str, String)>,
    /// Sends a request through the edge as this client, admission and policy included.
    pub relay: mpsc::Sender<(Request<Bytes>, oneshot::Sender<Response<Bytes>>)>,
}

impl Visitor {
    pub(crate) fn admitted(&self) -> Result<&Arc<Live>, ApiError> {
        self.credential.as_ref().map_err(|(code, message)| ApiError::forbidden(code, message))
    }

    /// For the audit log: the agent if there is one, or else the address.
    pub(crate) fn cause(&self) -> Cause {
        match &self.credential {
            Ok(live) => Caller::new("agent", &live.terms.agent).into(),
            Err(_) => Caller::new("address", self.address).into(),
        }
    }
}

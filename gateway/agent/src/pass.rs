//! What an agent shows the gateway: a certificate, or a signature on each request.

use std::sync::Arc;

use hyper::body::Incoming;
use tokio_util::sync::CancellationToken;

use crate::aauth::Signatory;
use crate::credential::Credential;
use crate::error::Error;
use crate::reply::Reply;
use crate::transport::Outgoing;

#[derive(Clone)]
pub(crate) enum Pass {
    Certificate(Arc<Credential>),
    Signature(Arc<Signatory>),
}

impl Pass {
    /// A refusal of the pass itself is an error. Every other response is a reply.
    pub(crate) async fn send(
        &self,
        request: &Outgoing,
        upload: Option<Incoming>,
    ) -> Result<Reply, Error> {
        match self {
            Self::Certificate(credential) => Box::pin(credential.send(request, upload)).await,
            Self::Signature(signatory) => Box::pin(signatory.send(request, upload)).await,
        }
    }

    /// Cancelled once the agent has a newer pass. A stream outlives the token that opened it, so
    /// a refresh does not count.
    pub(crate) fn replaced(&self) -> &CancellationToken {
        match self {
            Self::Certificate(credential) => &credential.replaced,
            Self::Signature(signatory) => &signatory.replaced,
        }
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        std::ptr::eq(self.replaced(), other.replaced())
    }
}

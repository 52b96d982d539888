//! Enrollment through an identity provider: by a person's login, or by a workload's ID token.

use std::time::Duration;

use drawbridge_certs::{Scope, Span};
use serde::Deserialize;
use serde_json::json;
use tokio::time::Instant;

use super::{Attempt, Issued};
use crate::error::Error;
use crate::notice::Notice;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// The gateway forgets a login after ten minutes.
const PATIENCE: Duration = Duration::from_mins(11);

/// What the sponsor is asked to grant.
pub struct Wish {
    pub scopes: Vec<Scope>,
    pub ttl: Option<Span>,
}

#[derive(Deserialize)]
struct Started {
    verification_uri: String,
    user_code: String,
    device_code: String,
}

#[derive(Deserialize)]
#[serde(tag = "status", rename_all = "lowercase")]
enum Progress {
    Pending,
    Authorised(Issued),
}

impl Attempt<'_> {
    pub(super) async fn log_in(&mut self, wish: &Wish) -> Result<Issued, Error> {
        let body = json!({ "csr": self.key.csr()?.to_pem(), "agent": self.handle()?, "scopes": wish.scopes, "ttl": wish.ttl });
        let Started { verification_uri: link, user_code: code, device_code } =
            self.post("/v1/oidc/login", &body).await?;
        (self.reporter)(Notice::AwaitingLogin {
            link,
            code,
            key: self.key.public()?.fingerprint(),
        });
        let (poll, deadline) = (json!({ "device_code": device_code }), Instant::now() + PATIENCE);
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            match self.post("/v1/oidc/login/poll", &poll).await {
                Ok(Progress::Authorised(issued)) => return Ok(issued),
                Ok(Progress::Pending) if Instant::now() < deadline => {}
                Ok(Progress::Pending) => {
                    return Err(Error::BadReply("the login never ended".to_owned()));
                }
                Err(error) if error.is_final() || Instant::now() >= deadline => {
                    // A new login certifies a new key just as well.
                    self.may_be_bound = false;
                    return Err(error);
                }
                Err(error) => tokio::time::sleep(error.retry_after()).await,
            }
        }
    }

    pub(super) async fn exchange(&mut self, id_token: &str) -> Result<Issued, Error> {
        let body = json!({ "id_token": id_token, "csr": self.key.csr()?.to_pem() });
        self.post("/v1/oidc/exchange", &body).await
    }
}

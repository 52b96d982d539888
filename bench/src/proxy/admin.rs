//! The gateway's admin socket, for work too frequent to start a process for.

use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;
use tokio::net::UnixStream;
use tokio::task::JoinSet;

use super::Proxy;
use crate::client::{Agent, HOST};
use crate::load::{finish, patiently};
use crate::pki::certificate_request;
use crate::stats::float;
use crate::wire::Wire;

/// Issued certificates are spread over this many sponsors.
const SPONSORS: usize = 100;

pub(crate) struct Admin(Wire<UnixStream>);

#[derive(Deserialize)]
pub(crate) struct Status {
    pub(crate) workers: usize,
    pub(crate) credentials: Credentials,
}

#[derive(Deserialize)]
pub(crate) struct Credentials {
    pub(crate) active: usize,
    pub(crate) revoked: usize,
    pub(crate) expired: usize,
}

#[derive(Clone, Copy)]
pub(crate) enum Validity {
    EightHours,
    Until(OffsetDateTime),
}

impl Admin {
    /// Enough requests in flight for the gateway to commit them in groups.
    pub(crate) const MANY_CONNECTIONS: usize = 256;

    pub(super) async fn connect(socket: &Path) -> Result<Self> {
        let stream = UnixStream::connect(socket).await.context("opening the admin socket")?;
        Ok(Self(Wire::new(stream)))
    }

    /// Issues a certificate to each of the numbered agents, and returns the rate per second.
    pub(crate) async fn issue(
        gateway: &Proxy,
        numbers: Range<usize>,
        validity: Validity,
        connections: usize,
    ) -> Result<f64> {
        let mut template = json!({ "csr": certificate_request()?, "scopes": [] });
        match validity {
            Validity::EightHours => template["ttl"] = "8h".into(),
            Validity::Until(time) => template["not_after"] = time.format(&Rfc3339)?.into(),
        }

        let start = Instant::now();
        let mut tasks = JoinSet::new();
        for first in numbers.clone().take(connections) {
            let (mut admin, mut body) = (gateway.admin().await?, template.clone());
            let share = (first..numbers.end).step_by(connections);
            tasks.spawn(async move {
                for number in share {
                    body["agent"] = format!("issued-{number:07}").into();
                    body["sponsor"] = format!("sponsor-{}", number % SPONSORS).into();
                    admin.send::<IgnoredAny>("POST /v1/issue", &body.to_string()).await?;
                }
                Ok(())
            });
        }
        finish(tasks).await?;
        Ok(float(numbers.len()) / start.elapsed().as_secs_f64())
    }

    pub(crate) async fn revoke(&mut self, agent: &Agent) -> Result<()> {
        let body = json!({ "select": { "serials": { "serials": [hex::encode(agent.serial)] } } });
        let reply: Value = self.send("POST /v1/revoke", &body.to_string()).await?;
        ensure!(reply["changed"] == 1, "revoking {} gave {reply}", agent.name);
        Ok(())
    }

    pub(crate) async fn status(&mut self) -> Result<Status> {
        self.send("GET /v1/status", "").await
    }

    pub(crate) async fn send<T: DeserializeOwned>(
        &mut self,
        request: &str,
        body: &str,
    ) -> Result<T> {
        let wire = &mut self.0;
        write!(
            wire.output,
            "{request} HTTP/1.1\r\nhost: {HOST}\r\ncontent-type: application/json\r\n\
             content-length: {}\r\n\r\n{body}",
            body.len(),
        )?;
        wire.flush().await?;
        let head = wire.response(|status, headers| Ok((status, headers.content_length()?)));
        let (status, length) = patiently(head).await?;
        let reply = wire.body(length).await?;
        ensure!(status == 200, "{request}: {status} {}", String::from_utf8_lossy(&reply));
        serde_json::from_slice(&reply).with_context(|| format!("the reply to {request}"))
    }
}

//! One receiver of webhooks: its settings, and a signed request to it.
//!
//! The headers and the signature are those of Standard Webhooks 1.0, with symmetric keys.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use aws_lc_rs::hmac;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drawbridge_authority::oidc::{Fetcher, is_fetchable};
use drawbridge_certs::text::{self, quoted};
use drawbridge_certs::{Certificate, Sha256, Span, Timestamp, files};
use drawbridge_revocation::AuditEvent;
use drawbridge_revocation::internal::Action;
use http::{Request, StatusCode, Uri, header};
use serde::Deserialize;
use serde_json::json;
use zeroize::Zeroizing;

/// Each takes a socket from the descriptors that are reserved for the operator.
const MAX_RECEIVERS: usize = 16;
const MAX_RETRIES: usize = 20;
const MAX_TIMEOUT: Span = Span::from_secs(60);
/// The old one and the new, during a change.
const MAX_SECRETS: usize = 2;
/// What the specification asks for.
const MIN_SECRET_BYTES: usize = 24;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [[webhook]] table")]
pub(crate) struct WebhookSettings {
    url: String,
    name: Option<String>,
    secret_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    events: Option<Vec<String>>,
    timeout: Span,
    /// The waits between attempts.
    pub(super) retry: Vec<Span>,
}

pub(crate) struct Receiver {
    /// For logs and metrics, and it keeps the cursor. The URL may hold a secret.
    pub(super) name: String,
    pub(super) settings: WebhookSettings,
    /// Of the files that it was made from.
    fingerprint: Vec<Sha256>,
    keys: Vec<hmac::Key>,
    fetcher: Fetcher,
}

pub(super) enum Attempt {
    Delivered,
    /// The receiver wants no more.
    Gone,
    /// It will not take this event, however often it is sent.
    Rejected(StatusCode),
    Failed {
        cause: String,
        retry_after: Option<Duration>,
    },
}

impl WebhookSettings {
    pub(crate) fn files(&mut self) -> [&mut Option<PathBuf>; 2] {
        [&mut self.secret_file, &mut self.ca]
    }
}

impl Default for WebhookSettings {
    fn default() -> Self {
        Self {
            url: String::new(),
            name: None,
            secret_file: None,
            ca: None,
            events: None,
            timeout: Span::from_secs(15),
            retry: [1, 5, 30, 120, 600].map(Span::from_secs).into(),
        }
    }
}

impl Receiver {
    /// Contacts nobody.
    pub(crate) fn load_all(settings: &[WebhookSettings]) -> anyhow::Result<Vec<Self>> {
        ensure!(settings.len() <= MAX_RECEIVERS, "there are at most {MAX_RECEIVERS} webhooks");
        let mut all: Vec<Self> = Vec::new();
        for (number, one) in (1..).zip(settings) {
            let receiver = Self::load(one).with_context(|| format!("webhook {number}"))?;
            if all.iter().any(|other| other.name == receiver.name) {
                bail!("two webhooks are called {}; give each a `name`", quoted(&receiver.name));
            }
            all.push(receiver);
        }
        Ok(all)
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.settings == other.settings && self.fingerprint == other.fingerprint
    }

    pub(super) fn wants(&self, event: &AuditEvent) -> bool {
        self.settings.events.as_ref().is_none_or(|wanted| wanted.contains(&event.action))
    }

    pub(super) async fn send(&self, event: &AuditEvent) -> Attempt {
        // The hash names the event on every node, and is not reused after a restore.
        let id = format!("msg_{}", event.hash.unwrap_or_default());
        let kind = format!("drawbridge.{}", event.action.replace('-', "."));
        let body = json!({ "type": kind, "timestamp": event.time, "data": event }).to_string();
        let now = Timestamp::now().seconds();
        let signed = format!("{id}.{now}.{body}");
        let sign = |key| format!("v1,{}", STANDARD.encode(hmac::sign(key, signed.as_bytes())));
        let request = Request::post(self.settings.url.as_str())
            .header(header::CONTENT_TYPE, "application/json")
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", self.keys.iter().map(sign).collect::<Vec<_>>().join(" "));
        let timeout = self.settings.timeout;
        let answer = self.fetcher.request(request, body.into());
        let (cause, retry_after) = match tokio::time::timeout(timeout.duration(), answer).await {
            Ok(Ok(answer)) if answer.status().is_success() => return Attempt::Delivered,
            Ok(Ok(answer)) if answer.status() == StatusCode::GONE => return Attempt::Gone,
            // Not 400, with which receivers also answer while they lack the right secret.
            Ok(Ok(answer)) if matches!(answer.status().as_u16(), 413 | 422) => {
                return Attempt::Rejected(answer.status());
            }
            Ok(Ok(answer)) => {
                let wait = answer.headers().get(header::RETRY_AFTER);
                let seconds = wait.and_then(|wait| wait.to_str().ok()?.parse().ok());
                (format!("it answered {}", answer.status()), seconds.map(Duration::from_secs))
            }
            Ok(Err(error)) => (error.to_string(), None),
            Err(_) => (format!("it did not answer within {timeout}"), None),
        };
        Attempt::Failed { cause, retry_after }
    }

    fn load(settings: &WebhookSettings) -> anyhow::Result<Self> {
        let url = settings.url.parse::<Uri>().ok().filter(is_fetchable);
        let url =
            url.context("`url` must be https, or http on loopback, with no user or password")?;
        ensure!(settings.timeout <= MAX_TIMEOUT, "`timeout` is at most {MAX_TIMEOUT}");
        ensure!(settings.retry.len() <= MAX_RETRIES, "`retry` has at most {MAX_RETRIES} waits");
        ensure!(settings.events != Some(Vec::new()), "`events` is empty; leave it out to get all");
        if let Some(odd) = settings.events.iter().flatten().find(|name| !is_action(name)) {
            bail!("{} is not an action of the audit log: {}", quoted(odd), Action::NAMES.join(" "));
        }
        let secret_file = settings.secret_file.as_ref().context("`secret_file` is missing")?;
        let secrets = files::load(secret_file, parse_secrets)?;
        let roots = settings.ca.as_ref().map(|path| files::load(path, Certificate::parse_all));
        let roots = roots.transpose()?.unwrap_or_default();
        let of_secrets = secrets.iter().map(|secret| Sha256::of(secret));
        let host = url.authority().map(ToString::to_string);
        Ok(Self {
            name: settings.name.clone().or(host).unwrap_or_default(),
            settings: settings.clone(),
            fingerprint: of_secrets.chain(roots.iter().map(Certificate::digest)).collect(),
            keys: secrets.iter().map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret)).collect(),
            fetcher: Fetcher::new(&roots)?,
        })
    }
}

/// A filter that misspelt an action would match nothing, in silence. Any name under a feature's
/// prefix has always been accepted, and a configuration that has one must still load.
fn is_action(name: &str) -> bool {
    Action::NAMES.contains(&name)
        || ["aauth-", "ca-", "vault-"].iter().any(|feature| name.starts_with(feature))
}

/// No message quotes the file.
fn parse_secrets(file: &[u8]) -> Result<Vec<Zeroizing<Vec<u8>>>, &'static str> {
    const SHAPE: &str = "it must hold one secret, or two on a line each: whsec_ and then at least 24 bytes in base64";
    let text = Zeroizing::new(text::decode(file).map_err(|_| SHAPE)?);
    let decode = |word: &str| {
        let secret = STANDARD.decode(word.strip_prefix("whsec_").unwrap_or(word)).ok();
        secret.map(Zeroizing::new).filter(|secret| secret.len() >= MIN_SECRET_BYTES)
    };
    let secrets: Option<Vec<_>> = text.split_whitespace().map(decode).collect();
    secrets.filter(|secrets| (1..=MAX_SECRETS).contains(&secrets.len())).ok_or(SHAPE)
}

//! Requests to etcd, sent on to the next member when one is slow.
//!
//! The client's own balancing would keep sending a share to a member that is paused or cut off.

use std::time::Duration;

use etcd_client::{Certificate, Client, ConnectOptions, Error, Identity, TlsOptions};
use futures_util::StreamExt as _;
use futures_util::stream::FuturesUnordered;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep_until};

use super::{Problem, Settings};

/// How long a request waits before it is also sent to the next member, and how long in all.
#[derive(Clone, Copy)]
pub(super) struct Pace(Duration, Duration);

/// Longer than two elections in a row with etcd's default timeouts.
const PATIENCE: Duration = Duration::from_secs(6);
/// Keeps a member that refuses at once from being asked in a tight loop.
const AFTER_FAILURE: Duration = Duration::from_millis(50);
/// etcd hangs up on a client that pings more often than every five seconds.
const PING: Duration = Duration::from_secs(10);
/// Answers that another member, or another try, would give too.
const FINAL: [&str; 8] = [
    "authentication failed",
    "authentication is not enabled",
    "user name is empty",
    "permission denied",
    "database space exceeded",
    "request is too large",
    "has been compacted",
    "lease not found",
];

pub(super) struct Etcd {
    members: Vec<(String, Mutex<Option<Client>>)>,
    options: ConnectOptions,
    /// The member that answered last.
    pub(super) current: watch::Sender<usize>,
}

impl Pace {
    /// Short enough to ask every member several times within one lease.
    pub(super) const RENEWAL: Self = Self(Duration::from_millis(300), PATIENCE);
    pub(super) const SMALL: Self = Self(Duration::from_millis(500), PATIENCE);
    pub(super) const BULK: Self = Self(Duration::from_secs(3), Duration::from_secs(30));
}

impl Etcd {
    pub(super) fn new(settings: &Settings) -> Self {
        let mut options = ConnectOptions::new()
            .with_require_leader(true)
            .with_auto_token_refresh(true)
            .with_connect_timeout(PATIENCE)
            .with_keep_alive(PING, PATIENCE)
            .with_keep_alive_while_idle(false);
        if let Some(tls) = &settings.tls {
            let trusting = TlsOptions::new().ca_certificate(Certificate::from_pem(&tls.roots));
            let identity = tls.identity.iter().map(|(chain, key)| Identity::from_pem(chain, key));
            options = options.with_tls(identity.fold(trusting, TlsOptions::identity));
        }
        if let Some((name, password)) = &settings.user {
            options = options.with_user(name, password);
        }
        let members = settings.endpoints.iter().map(|url| (url.clone(), Mutex::new(None)));
        Self { members: members.collect(), options, current: watch::Sender::new(0) }
    }

    /// The first answer. The request may be carried out more than once, even after an error.
    pub(super) async fn call<T, F: Future<Output = Result<T, Error>>>(
        &self,
        Pace(interval, patience): Pace,
        request: impl Fn(Client) -> F,
    ) -> Result<T, Problem> {
        let attempt = |member: usize| {
            let request = &request;
            async move { (member, async { request(self.client(member).await?).await }.await) }
        };
        let mut member = *self.current.borrow();
        let mut attempts = FuturesUnordered::from_iter([attempt(member)]);
        let (mut next, deadline) = (Instant::now() + interval, Instant::now() + patience);
        let mut cause = format!("no member answered in {} s", patience.as_secs());
        loop {
            tokio::select! {
                biased;
                Some((answered, outcome)) = attempts.next() => match outcome {
                    Ok(answer) => {
                        self.current.send_if_modified(|it| std::mem::replace(it, answered) != *it);
                        return Ok(answer);
                    }
                    Err(error) => {
                        cause = self.failed(answered, &error);
                        if FINAL.iter().any(|text| cause.contains(text)) {
                            return Err(Problem::Etcd(cause));
                        }
                        next = next.min(Instant::now() + AFTER_FAILURE);
                    }
                },
                () = sleep_until(deadline) => break,
                () = sleep_until(next) => {
                    member = (member + 1) % self.members.len();
                    attempts.push(attempt(member));
                    next = Instant::now() + interval;
                }
            }
        }
        // The connections may be dead without anyone having said so.
        drop(attempts);
        (0..self.members.len()).for_each(|member| self.forget(member));
        self.current.send_modify(|_| {});
        Err(Problem::Etcd(cause))
    }

    pub(super) async fn client(&self, member: usize) -> Result<Client, Error> {
        let (url, client) = &self.members[member];
        let mut client = client.lock().await;
        if let Some(client) = &*client {
            return Ok(client.clone());
        }
        let connected = Client::connect([url], Some(self.options.clone())).await?;
        Ok(client.insert(connected).clone())
    }

    /// Describes an error. A new connection, which also logs in anew, may be what cures it.
    fn failed(&self, member: usize, error: &Error) -> String {
        let cause = match error {
            Error::GRpcStatus(status) => root_cause(status).unwrap_or(status.message().to_owned()),
            Error::TransportError(error) => root_cause(error).unwrap_or(error.to_string()),
            other => other.to_string(),
        };
        if !["leader", "lease", "permission", "mvcc"].iter().any(|word| cause.contains(word)) {
            self.forget(member);
        }
        let (url, _) = &self.members[member];
        format!("{url}: {}", drawbridge_certs::text::printable(&cause))
    }

    /// One that is locked is being made.
    fn forget(&self, member: usize) {
        if let Ok(mut client) = self.members[member].1.try_lock() {
            *client = None;
        }
    }
}

fn root_cause(error: &dyn std::error::Error) -> Option<String> {
    std::iter::successors(error.source(), |cause| cause.source()).last().map(ToString::to_string)
}

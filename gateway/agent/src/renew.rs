//! Renewal: once, or for as long as the process runs.

use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::jose::base64url;
use drawbridge_certs::{AgentName, BACKDATING, KeyType, Timestamp};
use http::StatusCode;
use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::agent::Agent;
use crate::credential::Credential;
use crate::enroll::Issued;
use crate::error::{EXPIRED, Error, Refusal};
use crate::notice::Summary;
use crate::pass::Pass;
use crate::reply::answer;
use crate::store::{self, Certified, Key, Slot};
use crate::transport::{Outgoing, Transport};

/// The least time to leave for a renewal that was put off.
const LAST_CHANCE: Duration = Duration::from_secs(2);
/// Timers stand still while a machine sleeps, so the wall clock is read this often.
const MAX_TICK: Duration = Duration::from_secs(1);
const MIN_TICK: Duration = Duration::from_millis(50);
/// A lost reply can be fetched again only within the gateway's grace, by default a minute.
const MAX_BACKOFF: Duration = Duration::from_secs(15);
const PATH_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// Which key the next certificate is for.
#[derive(Clone, Copy, Debug)]
pub enum KeyPolicy {
    /// A new key of the same type. A P-384 or RSA key, which we do not generate, is kept.
    Rotate,
    RotateTo(KeyType),
    Keep,
}

/// When to renew one certificate.
#[derive(Debug, PartialEq, Eq)]
struct Schedule {
    /// From here on, as soon as no call is in flight.
    due: Timestamp,
    /// From here on, whatever is in flight.
    urgent: Timestamp,
    lifetime: Duration,
}

impl Agent {
    /// Renews now, unless another process does so first.
    pub async fn renew(&self, policy: KeyPolicy) -> Result<Summary, Error> {
        let credential = self.credential()?;
        match self.replace(&credential, policy).await {
            Err(Error::Broken(_)) => self.replace(&credential, policy).await?,
            outcome => outcome?,
        }
        Ok(self.summary())
    }

    /// Renews until `stop`, or until the gateway refuses for good. A renewal that has begun is
    /// finished first: the old certificate may already be superseded.
    pub async fn keep_renewed(
        &self,
        policy: KeyPolicy,
        stop: &CancellationToken,
    ) -> Result<(), Error> {
        let mut is_fresh = false;
        while !stop.is_cancelled() {
            self.see_out(&self.credential()?, is_fresh, policy, stop).await?;
            is_fresh = true;
        }
        Ok(())
    }

    /// Runs `work` with renewal or refresh in the background. After a final refusal, renewal starts again
    /// if someone puts a new identity in the store.
    pub async fn renewing<T>(&self, work: impl Future<Output = T>) -> T {
        let stop = CancellationToken::new();
        let renewal = async {
            while let Pass::Signature(signatory) = self.pass() {
                let fresh =
                    signatory.replaced.run_until_cancelled(Box::pin(signatory.keep_fresh(self)));
                if stop.run_until_cancelled(fresh).await.is_none() {
                    return;
                }
            }
            while let Err(error) = self.keep_renewed(KeyPolicy::Rotate, &stop).await {
                // Whoever has issued an outside certificate replaces its files.
                if self.credential().is_ok_and(|it| it.certified.is_of_bridge_profile()) {
                    self.complain(format!("renewal has stopped: {error}"));
                }
                stop.run_until_cancelled(self.pass().replaced().cancelled()).await;
            }
        };
        let work = async {
            let _stop = stop.drop_guard_ref();
            work.await
        };
        tokio::join!(renewal, work).1
    }

    /// Returns when the certificate has been replaced, by whichever process.
    async fn see_out(
        &self,
        credential: &Arc<Credential>,
        is_fresh: bool,
        policy: KeyPolicy,
        stop: &CancellationToken,
    ) -> Result<(), Error> {
        let (leaf, store) = (&credential.certified.leaf, self.store.as_ref());
        let now = Timestamp::now();
        let Schedule { due, mut urgent, lifetime } =
            Schedule::new(leaf.not_before(), leaf.not_after(), now);
        let tick = (lifetime / 100).clamp(MIN_TICK, MAX_TICK);
        // With a clock that runs ahead, every new certificate would be due at once.
        let mut earliest = if is_fresh { now + lifetime / 10 } else { now };
        let mut backoff = MIN_TICK;
        // An interrupted renewal may have gone through, and then the grace is running.
        if !is_fresh && matches!(store.key(Slot::Renewing), Ok(Some(_))) {
            urgent = now;
        }
        while !stop.is_cancelled() && Arc::ptr_eq(credential, &self.credential()?) {
            let now = Timestamp::now();
            if now < earliest || (now < urgent && (now < due || credential.is_in_use(store))) {
                stop.run_until_cancelled(tokio::time::sleep(tick)).await;
                continue;
            }
            match self.replace(credential, policy).await {
                Ok(()) => self.report_renewal(),
                Err(error) if error.is_final() => return Err(error),
                Err(error) => {
                    self.complain(format!("renewal failed and will be tried again: {error}"));
                    let pause = backoff.min(lifetime / 10).max(MIN_TICK).max(error.retry_after());
                    (urgent, earliest) = (now, Timestamp::now() + pause);
                    backoff = (backoff * 2).min(MAX_BACKOFF);
                }
            }
        }
        Ok(())
    }

    pub(crate) async fn replace(&self, seen: &Credential, policy: KeyPolicy) -> Result<(), Error> {
        if !seen.certified.is_of_bridge_profile() {
            let cause = "an outside CA's certificate is not renewed here; replace its files";
            return Err(Error::Refused(Refusal::new(
                StatusCode::FORBIDDEN,
                "not_renewable",
                cause,
            )));
        }
        let store = self.store.as_ref();
        let _lock = store::lock(store).await?;
        // Read afresh, so that a CA which someone has added since is not written over.
        let old = &Credential::load(store, &self.url)?;
        if old.certified.leaf.der() != seen.certified.leaf.der() {
            return Ok(());
        }
        // A waiting key goes before the policy, since the gateway may have bound it already.
        let waiting = store.key(Slot::Renewing)?;
        let may_be_bound = waiting.is_some();
        let new_key = match (waiting, policy.next_type(old.key.as_ref())?) {
            (None, Some(key_type)) => Some(store.generate(Slot::Renewing, key_type)?),
            (None, None) => {
                // Shows that the store can be written, before the old certificate is given up.
                store.commit(old.certified.clone(), None)?;
                None
            }
            (waiting, _) => waiting,
        };
        if let Some(key) = new_key {
            match self.request(old, key.as_ref()).await {
                Ok(certified) => return store.commit(certified, Some(Slot::Renewing)),
                // A renewal for the old key may have lost its reply.
                Err(error) if error.code() == "already_renewed" => store.discard(Slot::Renewing)?,
                Err(error) if error.is_final() && !may_be_bound => {
                    return store.discard(Slot::Renewing).and(Err(error));
                }
                Err(error) => return Err(error),
            }
        }
        store.commit(self.request(old, old.key.as_ref()).await?, None)
    }

    /// The gateway's clock says whether the certificate has expired, so the usual way comes first.
    async fn request(&self, old: &Credential, key: &dyn Key) -> Result<Certified, Error> {
        let Certified { roots, meta, .. } = &old.certified;
        let body = json!({ "csr": key.csr()?.to_pem() }).to_string();
        let request = Outgoing::post(endpoint_of(&meta.agent, "rotate-cert")?, body);
        let issued: Issued = match answer(old.send(&request, None)).await {
            Err(expired) if expired.code() == EXPIRED => {
                match self.request_after_expiry(old, key).await {
                    // A gateway of version 0.1.
                    Err(error) if error.status() == StatusCode::NOT_FOUND => return Err(expired),
                    outcome => outcome?,
                }
            }
            outcome => outcome?,
        };
        let certified = issued.certified(key, roots, &meta.gateway_url)?;
        if certified.leaf.der() == old.certified.leaf.der() {
            return Err(Error::BadReply("it holds the old certificate".to_owned()));
        }
        Ok(certified)
    }

    /// Within the offline window, a signature by the old key stands in for the connection's.
    async fn request_after_expiry(&self, old: &Credential, key: &dyn Key) -> Result<Issued, Error> {
        let Certified { leaf, roots, meta, .. } = &old.certified;
        let statement =
            format!("renew-expired:v1|{}|{}", leaf.digest(), key.public()?.fingerprint());
        let body = json!({
            "cert_pem": leaf.to_pem(),
            "csr": key.csr()?.to_pem(),
            "signature": base64url(&old.key.sign(statement.as_bytes())?),
        });
        let request = Outgoing::post(endpoint_of(&meta.agent, "renew-expired")?, body.to_string());
        answer(Transport::new(&self.url, roots, None)?.send(&request, None)).await
    }
}

impl KeyPolicy {
    fn next_type(self, present: &dyn Key) -> Result<Option<KeyType>, Error> {
        Ok(match self {
            Self::RotateTo(key_type) => Some(key_type),
            Self::Rotate if present.is_replaceable() => present.public()?.family().key_type(),
            Self::Rotate | Self::Keep => None,
        })
    }
}

impl Schedule {
    fn new(not_before: Timestamp, not_after: Timestamp, now: Timestamp) -> Self {
        let lifetime = not_after.since((not_before + BACKDATING).min(now));
        let reserve = (lifetime / 5).max(LAST_CHANCE).min(lifetime / 2);
        Self { due: not_after - lifetime / 2, urgent: not_after - reserve, lifetime }
    }
}

pub(crate) fn endpoint_of(agent: &AgentName, name: &str) -> Result<PathAndQuery, http::Error> {
    let agent = utf8_percent_encode(agent.as_str(), PATH_SEGMENT);
    Ok(format!("/v1/registry/agents/{agent}/{name}").parse()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Seconds after issue at which renewal is due, and urgent.
    fn schedule(lifetime: u64, age: u64) -> (f64, f64) {
        let issued = Timestamp::from_seconds(1_000_000);
        let after = |seconds| issued + Duration::from_secs(seconds);
        let Schedule { due, urgent, .. } =
            Schedule::new(issued - BACKDATING, after(lifetime), after(age));
        (due.since(issued).as_secs_f64(), urgent.since(issued).as_secs_f64())
    }

    #[test]
    fn backdating_does_not_count_as_lifetime() {
        assert_eq!(schedule(3, 0), (1.5, 1.5));
        assert_eq!(schedule(8, 0), (4.0, 6.0));
    }

    #[test]
    fn a_restart_does_not_move_the_schedule() {
        assert_eq!(schedule(28_800, 0), (14_400.0, 23_040.0));
        assert_eq!(schedule(28_800, 20_000), (14_400.0, 23_040.0));
    }
}

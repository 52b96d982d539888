//! An identity in use: every request goes out with the newest that the store holds.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::aauth::{Refresh, Signatory};
use crate::credential::{Credential, InUse};
use crate::error::Error;
use crate::notice::{Notice, Reporter, Summary};
use crate::pass::Pass;
use crate::reply::{Reply, promptly};
use crate::store::{self, KeyStore};
use crate::transport::Outgoing;
use crate::url::GatewayUrl;

/// The same trouble is not reported more often.
const REPEAT_AFTER: Duration = Duration::from_mins(1);

pub struct Agent {
    pub(crate) store: Arc<dyn KeyStore>,
    pub(crate) url: GatewayUrl,
    pub(crate) reporter: Reporter,
    refresh: Option<Refresh>,
    current: Mutex<Pass>,
    last_trouble: Mutex<Option<(String, Instant)>>,
}

impl Agent {
    /// Without a URL, talks to the gateway that the identity names.
    pub async fn open(
        store: Arc<dyn KeyStore>,
        url: Option<GatewayUrl>,
        reporter: Reporter,
    ) -> Result<Arc<Self>, Error> {
        Self::open_refreshing(store, url, None, reporter).await
    }

    /// `refresh` overrides the mode that an AAuth identity was enrolled with.
    pub async fn open_refreshing(
        store: Arc<dyn KeyStore>,
        url: Option<GatewayUrl>,
        refresh: Option<Refresh>,
        reporter: Reporter,
    ) -> Result<Arc<Self>, Error> {
        let load = || {
            if let Some(signatory) = Signatory::load(store.as_ref(), url.as_ref(), refresh)? {
                let url = signatory.url().clone();
                return Ok((Pass::Signature(Arc::new(signatory)), url));
            }
            let url =
                match &url {
                    Some(url) => url.clone(),
                    None => store.load()?.0.meta.gateway_url.parse().map_err(|_| {
                        Error::Missing("https URL of the gateway; give one with --url")
                    })?,
                };
            let credential = Credential::load(store.as_ref(), &url)?;
            Ok::<_, Error>((Pass::Certificate(Arc::new(credential)), url))
        };
        // A failure may only mean that another process is half way through writing.
        let (pass, url) = match load() {
            Ok(loaded) => loaded,
            Err(_) => store::lock(store.as_ref()).await.and_then(|_lock| load())?,
        };
        let (current, last_trouble) = (Mutex::new(pass), Mutex::default());
        Ok(Arc::new(Self { store, url, reporter, refresh, current, last_trouble }))
    }

    pub fn summary(&self) -> Summary {
        match self.pass() {
            Pass::Certificate(credential) => credential.certified.summary(),
            Pass::Signature(signatory) => signatory.profile.summary(),
        }
    }

    /// Takes up an identity that this process or another has stored since the last look.
    pub(crate) fn pass(&self) -> Pass {
        let (mut current, store) = (self.current.lock(), self.store.as_ref());
        // Files that are being written do not load, and the old certificate has its grace.
        let newer = match &*current {
            Pass::Certificate(held) if store.has_replaced(&held.certified.leaf) => {
                Credential::load(store, &self.url).ok().map(|it| Pass::Certificate(Arc::new(it)))
            }
            Pass::Signature(held) if matches!(store.profile(), Ok(Some(it)) if it != held.profile) =>
            {
                let loaded = Signatory::load(store, Some(&self.url), self.refresh);
                loaded.ok().flatten().map(|it| Pass::Signature(Arc::new(it)))
            }
            Pass::Certificate(_) | Pass::Signature(_) => None,
        };
        if let Some(newer) = newer {
            std::mem::replace(&mut *current, newer).replaced().cancel();
        }
        current.clone()
    }

    pub(crate) fn credential(&self) -> Result<Arc<Credential>, Error> {
        match self.pass() {
            Pass::Certificate(credential) => Ok(credential),
            Pass::Signature(_) => Err(Error::NoCertificate),
        }
    }

    pub(crate) fn begin_call(&self) -> InUse {
        self.credential().map(|it| it.mark_in_use(self.store.as_ref())).unwrap_or_default()
    }

    /// Returns the reply, and the pass whose end will cut it.
    pub(crate) async fn send(
        &self,
        request: &Outgoing,
        upload: Option<Incoming>,
    ) -> Result<(Reply, Pass), Error> {
        let is_repeatable = upload.is_none();
        let mut pass = self.pass();
        let mut outcome = pass.send(request, upload).await;
        // The gateway has forwarded nothing, and a renewal may have overtaken the request.
        if is_repeatable && outcome.as_ref().is_err_and(|it| it.code() == "certificate_expired") {
            drop(store::lock(self.store.as_ref()).await);
            let newest = self.pass();
            if pass.replaced().is_cancelled() {
                outcome = newest.send(request, None).await;
                pass = newest;
            }
        }
        match outcome {
            Ok(reply) => Ok((reply, pass)),
            Err(error) => Err(self.diagnose(error, &pass).await),
        }
    }

    /// Finds the cause of a failure, and reports it. The gateway cuts a revoked agent's
    /// connections without a word, so after a break it is asked.
    pub(crate) async fn diagnose(&self, mut error: Error, used: &Pass) -> Error {
        if let Error::Broken(cause) = &mut error {
            let probe = Outgoing::new(Method::OPTIONS, self.url.target.clone());
            let current = self.pass();
            let mut verdict = promptly(current.send(&probe, None)).await;
            // The probe itself may have gone out on a connection that was being cut.
            if let Err(Error::Broken(_)) = verdict {
                verdict = promptly(current.send(&probe, None)).await;
            }
            match verdict {
                Err(refusal @ Error::Refused(_)) => error = refusal,
                Ok(_) if used.replaced().is_cancelled() => {
                    "the call outlasted the certificate that it began with".clone_into(cause);
                }
                _ => {}
            }
        }
        self.complain(error.to_string());
        error
    }

    pub(crate) fn complain(&self, trouble: String) {
        let mut last = self.last_trouble.lock();
        if last.as_ref().is_none_or(|(said, at)| *said != trouble || at.elapsed() > REPEAT_AFTER) {
            *last = Some((trouble.clone(), Instant::now()));
            (self.reporter)(Notice::Trouble(trouble));
        }
    }
}

//! An identity in use: every request goes out with the newest certificate in the store.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::credential::{Credential, InUse};
use crate::error::Error;
use crate::notice::{Notice, Reporter, Summary};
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
    current: Mutex<Arc<Credential>>,
    last_trouble: Mutex<Option<(String, Instant)>>,
}

impl Agent {
    /// Without a URL, talks to the gateway that the identity names.
    pub async fn open(
        store: Arc<dyn KeyStore>,
        url: Option<GatewayUrl>,
        reporter: Reporter,
    ) -> Result<Arc<Self>, Error> {
        let load = || {
            let url =
                match &url {
                    Some(url) => url.clone(),
                    None => store.load()?.0.meta.gateway_url.parse().map_err(|_| {
                        Error::Missing("https URL of the gateway; give one with --url")
                    })?,
                };
            Ok::<_, Error>((Credential::load(store.as_ref(), &url)?, url))
        };
        // A failure may only mean that another process is half way through writing.
        let (credential, url) = match load() {
            Ok(loaded) => loaded,
            Err(_) => store::lock(store.as_ref()).await.and_then(|_lock| load())?,
        };
        let current = Mutex::new(Arc::new(credential));
        Ok(Arc::new(Self { store, url, reporter, current, last_trouble: Mutex::default() }))
    }

    pub fn summary(&self) -> Summary {
        self.credential().certified.summary()
    }

    /// Takes up a certificate that this process or another has stored since the last look.
    pub(crate) fn credential(&self) -> Arc<Credential> {
        let mut current = self.current.lock();
        if self.store.has_replaced(&current.certified.leaf)
            // Files that are being written do not load, and the old certificate has its grace.
            && let Ok(newer) = Credential::load(self.store.as_ref(), &self.url)
        {
            std::mem::replace(&mut *current, Arc::new(newer)).replaced.cancel();
        }
        Arc::clone(&current)
    }

    pub(crate) fn begin_call(&self) -> InUse {
        self.credential().mark_in_use(self.store.as_ref())
    }

    /// Returns the reply, and the certificate whose end will cut it.
    pub(crate) async fn send(
        &self,
        request: &Outgoing,
        upload: Option<Incoming>,
    ) -> Result<(Reply, Arc<Credential>), Error> {
        let is_repeatable = upload.is_none();
        let mut credential = self.credential();
        let mut outcome = credential.send(request, upload).await;
        // The gateway has forwarded nothing, and a renewal may have overtaken the request.
        if is_repeatable && outcome.as_ref().is_err_and(|it| it.code() == "certificate_expired") {
            drop(store::lock(self.store.as_ref()).await);
            let newest = self.credential();
            if credential.replaced.is_cancelled() {
                outcome = newest.send(request, None).await;
                credential = newest;
            }
        }
        match outcome {
            Ok(reply) => Ok((reply, credential)),
            Err(error) => Err(self.diagnose(error, &credential).await),
        }
    }

    /// Finds the cause of a failure, and reports it. The gateway cuts a revoked agent's
    /// connections without a word, so after a break it is asked.
    pub(crate) async fn diagnose(&self, mut error: Error, used: &Credential) -> Error {
        if let Error::Broken(cause) = &mut error {
            let probe = Outgoing::new(Method::OPTIONS, self.url.target.clone());
            let current = self.credential();
            let mut verdict = promptly(current.send(&probe, None)).await;
            // The probe itself may have gone out on a connection that was being cut.
            if let Err(Error::Broken(_)) = verdict {
                verdict = promptly(current.send(&probe, None)).await;
            }
            match verdict {
                Err(refusal @ Error::Refused(_)) => error = refusal,
                Ok(_) if used.replaced.is_cancelled() => {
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

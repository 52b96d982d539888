//! Who is logged in, and what they may see and do. The pages have no other way to the registry,
//! so any rule about that belongs in this module. A login link comes from the admin socket, whose
//! user may do everything.

mod actions;
mod search;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::response::Redirect;
use drawbridge_certs::Sponsor;
use drawbridge_revocation::{
    AuditHead, Ban, Counts, CredentialId, Quota, Record, Registry, StoreError,
};
use http::request::Parts;
use maud::Markup;

pub(super) use self::actions::Reach;
pub(super) use self::search::{Found, List, Search, StateFilter};
use super::failure::Failure;
use super::sessions::Session;
use super::{Console, Traffic};
use crate::approval::Pending;

#[derive(Clone)]
pub(super) struct Viewer {
    console: Arc<Console>,
    session: Arc<Session>,
    pub(super) visit: Visit,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Visit {
    Page,
    /// A load that nobody reads, such as the script's poll.
    Refresh,
    Action,
}

impl Viewer {
    pub(super) fn new(console: Arc<Console>, session: Arc<Session>, visit: Visit) -> Self {
        Self { console, session, visit }
    }

    /// The sponsor of all that this viewer approves or mints.
    pub(super) fn name(&self) -> &Sponsor {
        &self.session.user
    }

    pub(super) fn csrf(&self) -> &str {
        &self.session.csrf
    }

    pub(super) fn is_bound(&self) -> bool {
        self.session.is_bound()
    }

    pub(super) fn gateway_url(&self) -> &str {
        &self.console.gateway_url
    }

    /// Ends an action that succeeded. The next page shows the notice, and a reload repeats nothing.
    pub(super) fn done(&self, page: &str, notice: Markup) -> Redirect {
        *self.session.notice.lock() = Some(notice);
        Redirect::to(&format!("{}{page}", self.console.base))
    }

    pub(super) fn take_notice(&self) -> Option<Markup> {
        self.session.notice.lock().take_if(|_| self.visit == Visit::Page)
    }

    pub(super) fn store_fault(&self) -> Option<StoreError> {
        self.registry().fault()
    }

    pub(super) fn counts(&self) -> Counts {
        self.registry().index().counts()
    }

    pub(super) async fn pending(&self) -> Result<Vec<Pending>, Failure> {
        Ok(self.console.service.pending().await?)
    }

    pub(super) async fn traffic(&self) -> Result<Traffic, Failure> {
        let console = Arc::clone(&self.console);
        tokio::task::spawn_blocking(move || (console.traffic)()).await.map_err(Failure::unavailable)
    }

    /// As the edge sees it, even if the disk is behind.
    pub(super) async fn credential(&self, id: CredentialId) -> Result<Record, Failure> {
        let record = self.registry().inspect(move |draft| draft.record(id)).await?;
        record.ok_or_else(|| {
            Failure::not_found(format_args!("no credential has the serial {}", id.serial))
        })
    }

    pub(super) fn connections(&self, record: &Record) -> usize {
        self.registry().index().live(record.id).map_or(0, |live| live.attachments())
    }

    pub(super) async fn quota(&self, token: &Record) -> Result<Quota, Failure> {
        Ok(self.registry().document(&Quota::name(token.id)).await?.unwrap_or_default())
    }

    /// By the name under which each is stored.
    pub(super) async fn bans(&self) -> Result<BTreeMap<String, Ban>, Failure> {
        Ok(self.registry().documents("").await?)
    }

    pub(super) async fn verify_audit(&self) -> Result<AuditHead, Failure> {
        let _turn = self.turn_to_scan().await?;
        self.registry().verify_audit().await.map_err(Failure::unavailable)
    }

    fn registry(&self) -> &Registry {
        self.console.service.registry()
    }
}

impl<S: Sync> FromRequestParts<S> for Viewer {
    type Rejection = Failure;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Failure> {
        head.extensions.remove().ok_or_else(|| Failure::forbidden("you are not logged in"))
    }
}

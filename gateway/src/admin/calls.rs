//! Queries of the call store, and their JSON.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Query, State};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use drawbridge_certs::{AgentName, Serial, Sponsor, Timestamp};
use drawbridge_revocation::calls::{
    CallStore, Coverage, Cursor, Filter, Line, MAX_PAGE, Order, Outcome, Position, Totals,
};
use http::header;
use serde::{Deserialize, Serialize};

use super::api::PAGE;
use super::{ApiError, Shared};
use crate::serve::{Calls, Gateway};

/// How often a follower that has read everything looks again.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CallsQuery {
    pub(crate) agent: Option<AgentName>,
    pub(crate) sponsor: Option<Sponsor>,
    pub(crate) token: Option<Serial>,
    pub(crate) tool: Option<String>,
    pub(crate) route: Option<String>,
    pub(crate) outcome: Option<Outcome>,
    pub(crate) since: Option<Timestamp>,
    pub(crate) until: Option<Timestamp>,
    /// These three are for pages only.
    pub(crate) order: Option<Order>,
    pub(crate) after: Option<Cursor>,
    pub(crate) limit: Option<usize>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CallsPage {
    pub(crate) calls: Vec<Line>,
    pub(crate) next: Option<Cursor>,
    pub(crate) coverage: Coverage,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct CallTotals {
    #[serde(flatten)]
    pub(crate) totals: Totals,
    pub(crate) coverage: Coverage,
}

pub(super) fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/v1/calls", get(page))
        .route("/v1/calls/totals", get(totals))
        .route("/v1/calls/follow", get(follow))
}

async fn page(
    State(gateway): Shared,
    Query(query): Query<CallsQuery>,
) -> Result<Json<CallsPage>, ApiError> {
    let (order, after) = (query.order.unwrap_or_default(), query.after);
    let limit = query.limit.unwrap_or(PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(ApiError::invalid(format!("limit is from 1 to {MAX_PAGE}")));
    }
    let filter = query.into_filter()?;
    let (page, coverage) = read(&gateway, move |calls| {
        // Under load, catching up for each page of an export would take longer than reading it.
        let store = if after.is_some() { &calls.store } else { calls.up_to_date() };
        store.page(&filter, order, after, limit)
    })
    .await?;
    Ok(Json(CallsPage { calls: page.lines, next: page.next, coverage }))
}

async fn totals(
    State(gateway): Shared,
    Query(query): Query<CallsQuery>,
) -> Result<Json<CallTotals>, ApiError> {
    let filter = query.into_filter()?;
    let (totals, coverage) =
        read(&gateway, move |calls| calls.up_to_date().totals(&filter, 0)).await?;
    Ok(Json(CallTotals { totals, coverage }))
}

/// One JSON line per call. Calls are read back from the store, so a slow follower costs no memory.
async fn follow(
    State(gateway): Shared,
    Query(query): Query<CallsQuery>,
) -> Result<impl IntoResponse, ApiError> {
    let filter = query.into_filter()?;
    let store = calls_of(&gateway)?.store.clone();
    let position = if filter.since.is_some() { Position::default() } else { store.end() };
    let follower = Follower { store, filter, position };
    let chunks = futures_util::stream::try_unfold(follower, async |follower| {
        follower.next_chunk().await.map(Some)
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(chunks)))
}

struct Follower {
    store: CallStore,
    filter: Filter,
    position: Position,
}

impl Follower {
    async fn next_chunk(mut self) -> io::Result<(String, Self)> {
        loop {
            let step = move || (self.store.follow(&self.filter, &mut self.position), self);
            let lines;
            (lines, self) = tokio::task::spawn_blocking(step).await?;
            let chunk: String = lines?.iter().flat_map(|line| [line.get(), "\n"]).collect();
            if !chunk.is_empty() {
                return Ok((chunk, self));
            }
            tokio::time::sleep(FOLLOW_INTERVAL).await;
        }
    }
}

impl CallsQuery {
    fn into_filter(self) -> Result<Filter, ApiError> {
        let Self { agent, sponsor, token, tool, route, outcome, since, until, .. } = self;
        if since.zip(until).is_some_and(|(since, until)| since > until) {
            return Err(ApiError::invalid("since is later than until"));
        }
        Ok(Filter {
            agent,
            sponsor,
            token,
            tool,
            route,
            outcome,
            since,
            until,
            ..Filter::default()
        })
    }
}

fn calls_of(gateway: &Gateway) -> Result<&Calls, ApiError> {
    let off = || ApiError::refused("no calls are kept; set calls.enabled = true and restart");
    gateway.calls.as_ref().ok_or_else(off)
}

async fn read<T: Send + 'static>(
    gateway: &Gateway,
    query: impl FnOnce(&Calls) -> io::Result<T> + Send + 'static,
) -> Result<(T, Coverage), ApiError> {
    let calls = calls_of(gateway)?;
    let shared = calls.clone();
    let answer = tokio::task::spawn_blocking(move || query(&shared)).await;
    let answer = answer.map_err(io::Error::other).flatten().map_err(|error| {
        ApiError::unavailable(format!("the call store cannot be read: {error}"))
    })?;
    Ok((answer, calls.store.coverage(gateway.registry().fleet_status())))
}

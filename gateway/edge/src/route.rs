//! The route table: whole segments, longest match.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use drawbridge_certs::Sha256;

use crate::config::ConfigError;
use crate::mcp::Rules;
use crate::metrics::{Metrics, RouteMetrics};
use crate::origin::Origin;
use crate::path;
use crate::rate::AgentRates;
use crate::refusal::{Code, Refusal};
use crate::settings::{Accept, Access, RouteSettings};

/// The gateway answers everything under this path itself.
pub(crate) const OWN_PREFIX: &str = "/.drawbridge";

pub(crate) struct Routes {
    /// Longest first.
    routes: Vec<Arc<Route>>,
    pub(crate) origin_count: usize,
}

pub(crate) struct Route {
    pub(crate) settings: RouteSettings,
    pub(crate) origins: Vec<Arc<Origin>>,
    pub(crate) metrics: RouteMetrics,
    pub(crate) rules: Option<Rules>,
    pub(crate) rates: Option<AgentRates>,
    /// Whether it accepts AAuth, in either form.
    pub(crate) takes_signatures: bool,
    folded_path: String,
    turn: AtomicUsize,
}

impl Routes {
    pub(crate) fn new(
        all: &[RouteSettings],
        own_paths: &[&'static str],
        metrics: &Metrics,
    ) -> Result<Self, ConfigError> {
        let mut table = Self { routes: Vec::new(), origin_count: 0 };
        for settings in all {
            let refuse = |cause: String| ConfigError::Route(settings.path.clone(), cause);
            let folded_path = path::fold(settings.path.as_str()).into_owned();
            if let Some(own) =
                own_paths.iter().chain(&[OWN_PREFIX]).find(|own| path::covers(own, &folded_path))
            {
                return Err(refuse(format!("the gateway's own endpoint {own} would hide it")));
            }
            let is_same = |other: &Arc<Route>| {
                other.folded_path == folded_path && other.settings.exact == settings.exact
            };
            if table.routes.iter().any(is_same) {
                return Err(refuse("it is listed twice".to_owned()));
            }
            if settings.accept.is_empty() {
                return Err(refuse("`accept` is empty, so no one could use it".to_owned()));
            }
            let origins = Origin::all_of(settings, table.origin_count).map_err(refuse)?;
            table.origin_count += origins.len();
            table.routes.push(Arc::new(Route {
                settings: settings.clone(),
                origins,
                metrics: metrics.route(settings.path.as_str()),
                rules: Rules::of(settings).map_err(refuse)?,
                rates: settings.rate_limit.map(AgentRates::new).transpose().map_err(refuse)?,
                takes_signatures: settings.accept.iter().any(|kind| kind.is_aauth()),
                folded_path,
                turn: AtomicUsize::new(0),
            }));
        }
        table.routes.sort_by_key(|route| {
            std::cmp::Reverse((route.folded_path.len(), route.settings.exact))
        });
        Ok(table)
    }

    pub(crate) fn sweep(&self) {
        self.routes.iter().filter_map(|route| route.rates.as_ref()).for_each(AgentRates::sweep);
    }

    /// The route of a normalised path.
    pub(crate) fn find(&self, path: &str) -> Result<Option<&Arc<Route>>, Refusal> {
        let strict = self.routes.iter().find(|route| route.covers(route.path(), path));
        // Express, for one, ignores case: `/MCP` must not slip past `/mcp` by way of `/`.
        let folded = path::fold(path);
        let lenient = self.routes.iter().find(|route| route.covers(&route.folded_path, &folded));
        match (strict, lenient) {
            (Some(strict), Some(lenient))
                if !Arc::ptr_eq(strict, lenient)
                    && (lenient.settings.access == Access::Protected
                        || lenient.rules.is_some()) =>
            {
                Err(Refusal::new(
                    Code::AmbiguousPath,
                    "the path is another spelling of a protected one",
                ))
            }
            _ => Ok(strict),
        }
    }
}

impl Route {
    pub(crate) fn path(&self) -> &str {
        self.settings.path.as_str()
    }

    pub(crate) fn accepts(&self, kind: Accept) -> bool {
        self.settings.accept.contains(&kind)
    }

    /// `own` is the route's path, spelt the way `path` is. Many origins ignore a final slash.
    fn covers(&self, own: &str, path: &str) -> bool {
        if self.settings.exact {
            path == own || path.strip_suffix('/') == Some(own)
        } else {
            path::covers(own, path)
        }
    }

    /// The origins in the order in which to try them, healthy ones first. They take turns, unless
    /// an `affinity` asks for the same one every time.
    pub(crate) fn origins_in_order(&self, affinity: Option<&[u8]>) -> Vec<&Arc<Origin>> {
        let mut origins: Vec<_> = self.origins.iter().collect();
        if let Some(affinity) = affinity {
            origins.sort_by_cached_key(|origin| Sha256::of_parts(&[&origin.tag, affinity]));
        }
        let (mut healthy, failing): (Vec<_>, Vec<_>) =
            origins.into_iter().partition(|origin| origin.is_healthy());
        if affinity.is_none() && healthy.len() > 1 {
            let turn = self.turn.fetch_add(1, Ordering::Relaxed) % healthy.len();
            healthy.rotate_left(turn);
        }
        healthy.extend(failing);
        healthy
    }
}

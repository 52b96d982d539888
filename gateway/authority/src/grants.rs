//! What an operator can give an agent besides its scopes, and the warnings that a grant deserves.

use std::fmt;
use std::str::FromStr;

use drawbridge_certs::{AgentName, RoleName, Scope, Span, Sponsor, TimeError};
use drawbridge_revocation::{Kind, MAX_SCOPES, Roles, Terms};
use serde::{Deserialize, Serialize};

use crate::error::ApiError;
use crate::service::Service;
use crate::tokens::ADMIN_SCOPE;

/// Start from `default()`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GrantOptions {
    pub roles: Vec<RoleName>,
    /// Left out, it depends on the way in: see [`OfflineWindow::FOR_PEOPLE`].
    pub offline: Option<OfflineWindow>,
}

/// How long after its end an agent's newest certificate can be renewed. Written `7d` or `none`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OfflineWindow(Option<Span>);

impl GrantOptions {
    pub fn new(roles: Vec<RoleName>, offline: Option<OfflineWindow>) -> Self {
        Self { roles, offline }
    }

    pub fn is_empty(&self) -> bool {
        self.roles.is_empty() && self.offline.is_none()
    }

    pub(crate) fn apply(&self, terms: &mut Terms, default: OfflineWindow) {
        terms.set_roles(&self.roles);
        if matches!(terms.kind, Kind::Bridge | Kind::EnrollmentToken) {
            terms.set_offline_window(self.offline.unwrap_or(default).span());
        }
    }
}

impl OfflineWindow {
    /// The default for `issue` and for tokens, which mostly serve machines that never sleep.
    pub const NONE: Self = Self(None);
    /// The default for invitations, approvals and sponsors' logins.
    pub const FOR_PEOPLE: Self = Self(Some(Span::from_secs(7 * 24 * 3600)));

    pub fn span(self) -> Option<Span> {
        self.0
    }
}

impl FromStr for OfflineWindow {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "none" | "off" | "0" | "0s" | "0m" | "0h" | "0d" => Ok(Self::NONE),
            text => text
                .parse()
                .map(|span| Self(Some(span)))
                .map_err(|error: TimeError| format!("{error}; `none` gives no offline window")),
        }
    }
}

impl fmt::Display for OfflineWindow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(span) => span.fmt(f),
            None => f.pad("none"),
        }
    }
}

drawbridge_certs::serde_as_text!(OfflineWindow);

impl Service {
    /// The roles that can be granted.
    pub async fn roles(&self) -> Result<Roles, ApiError> {
        Ok(self.registry().roles().await?)
    }

    /// Refuses a role that does not exist, and returns what is probably a mistake. `agent` is
    /// `None` for a token that enrolls any name. Call it before the grant, which takes the name.
    pub async fn review_grant(
        &self,
        agent: Option<&AgentName>,
        sponsor: &Sponsor,
        scopes: &[Scope],
        options: &GrantOptions,
    ) -> Result<Vec<String>, ApiError> {
        let mut warnings = self.unused_scopes(&self.scopes_with_roles(scopes, options).await?);
        if let Some(agent) = agent
            && let Some(holder) = self.name_holder(agent).await?
            && !holder.is(sponsor)
        {
            warnings.push(format!(
                "{} sponsors an agent called {agent}, and servers cannot tell the two apart by name",
                holder.sponsor
            ));
        }
        Ok(warnings)
    }

    /// A warning for each scope that no route or rule asks for.
    pub fn unused_scopes(&self, scopes: &[Scope]) -> Vec<String> {
        let catalog = self.catalog();
        let is_unused =
            |scope: &&Scope| scope.as_str() != ADMIN_SCOPE && !catalog.scopes().contains(scope);
        let warning = |scope| format!("no route or rule uses the scope {scope}; is it misspelt?");
        scopes.iter().filter(is_unused).map(warning).collect()
    }

    /// All that a grant comes to. A role that does not exist is refused.
    pub async fn scopes_with_roles(
        &self,
        scopes: &[Scope],
        options: &GrantOptions,
    ) -> Result<Vec<Scope>, ApiError> {
        if options.roles.is_empty() {
            return Ok(scopes.to_vec());
        }
        let roles = self.roles().await?;
        if let Some(unknown) = options.roles.iter().find(|role| !roles.contains(role)) {
            let known: Vec<_> = roles.iter().map(|(role, _)| role.as_str()).collect();
            let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
            return Err(ApiError::invalid(format_args!(
                "there is no role {unknown}; [roles] in the configuration defines {known}"
            )));
        }
        let mut all = roles.scopes_of(&options.roles);
        all.extend(scopes.iter().cloned());
        if all.len() > MAX_SCOPES {
            return Err(ApiError::invalid(format_args!(
                "a credential holds at most {MAX_SCOPES} scopes, with those of its roles"
            )));
        }
        Ok(all.into_iter().collect())
    }
}

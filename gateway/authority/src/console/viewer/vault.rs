//! The vault, which only admins see. The gateway has no value to show.

use drawbridge_certs::AgentName;
use drawbridge_certs::vault::{Label, Operators, Policy};

use super::Viewer;
use crate::console::failure::Failure;
use crate::error::ApiError;
use crate::service::Service;
use crate::vault::{AgentReport, Report, Setup};

impl Viewer {
    pub(in crate::console) fn has_vault(&self) -> bool {
        self.console.service.settings.has_vault
    }

    pub(in crate::console) async fn vaults(&self) -> Result<Vec<Report>, Failure> {
        Ok(self.vault_service()?.vault_reports().await?)
    }

    pub(in crate::console) async fn vault(&self, name: Label) -> Result<Report, Failure> {
        Ok(self.vault_service()?.vault(name).await?.report)
    }

    /// `None` before the first vault.
    pub(in crate::console) async fn vault_setup(
        &self,
    ) -> Result<Option<(Operators, Policy)>, Failure> {
        let Setup { operators, policy } = self.vault_service()?.vault_setup().await?;
        let Some(policy) = policy else { return Ok(None) };
        let operators = Operators::follow(&operators).map_err(ApiError::from)?;
        Ok(Some((operators, policy.unverified().map_err(ApiError::from)?)))
    }

    pub(in crate::console) async fn vault_agents(&self) -> Result<Vec<AgentName>, Failure> {
        Ok(self.vault_service()?.vault_agents().await?)
    }

    pub(in crate::console) async fn vault_agent(
        &self,
        agent: AgentName,
    ) -> Result<AgentReport, Failure> {
        Ok(self.vault_service()?.vault_agent(agent).await?)
    }

    fn vault_service(&self) -> Result<&Service, Failure> {
        self.ensure_admin()?;
        Ok(&self.console.service)
    }
}

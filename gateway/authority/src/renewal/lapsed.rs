//! An agent that has no live credential, and was not revoked. Its sponsor can bring it back.

use drawbridge_certs::{AgentName, Sha256, Sponsor, Timestamp};
use drawbridge_revocation::{Draft, Phase, StoreError, Subject, Terms};

use crate::error::ApiError;
use crate::service::Service;

/// Who last had a name.
pub(crate) struct NameHolder {
    pub(crate) sponsor: Sponsor,
    /// Of the credential that took the name. Version 0.1 did not record it.
    digest: Option<Sha256>,
}

pub(crate) struct Lapsed {
    /// Until when it could renew by itself. `None` once its records have been purged.
    pub(crate) renewable_until: Option<Timestamp>,
    digest: Option<Sha256>,
}

impl Service {
    /// `None` for a new name, and for one of version 0.1 whose records have been purged.
    pub(crate) async fn name_holder(
        &self,
        agent: &AgentName,
    ) -> Result<Option<NameHolder>, ApiError> {
        if !self.registry().is_name_taken(agent).await? {
            return Ok(None);
        }
        if let Some((sponsor, digest)) = self.registry().name_holder(agent).await? {
            return Ok(Some(NameHolder { sponsor, digest: Some(digest) }));
        }
        let agent = self.registry().agent(agent).await.map_err(|it| ApiError::unavailable(&it))?;
        let terms = agent.credentials.first().and_then(|record| record.terms.as_ref());
        Ok(terms.map(|terms| NameHolder { sponsor: terms.sponsor.clone(), digest: None }))
    }

    /// If the agent is this sponsor's, this scans the store.
    pub(crate) async fn lapsed(
        &self,
        agent: &AgentName,
        sponsor: &Sponsor,
    ) -> Result<Option<Lapsed>, ApiError> {
        let holder = self.name_holder(agent).await?;
        let Some(holder) = holder.filter(|holder| holder.is(sponsor)) else { return Ok(None) };
        let agent = self.registry().agent(agent).await.map_err(|it| ApiError::unavailable(&it))?;
        let terms = agent.credentials.iter().filter_map(|record| record.terms.as_deref());
        let ours = Subject::Sponsor(sponsor.clone());
        let renewable_until = terms.filter(|it| ours.holds(it)).map(Terms::renewable_until).max();
        Ok((agent.phase == Phase::Expired)
            .then_some(Lapsed { renewable_until, digest: holder.digest }))
    }
}

impl NameHolder {
    pub(crate) fn is(&self, sponsor: &Sponsor) -> bool {
        self.sponsor.as_str().to_lowercase() == sponsor.as_str().to_lowercase()
    }
}

impl Lapsed {
    /// For the commit: whether nobody else has brought the agent back meanwhile.
    pub(crate) fn still_is(
        &self,
        draft: &Draft<'_>,
        agent: &AgentName,
    ) -> Result<bool, StoreError> {
        draft.is_name_still_of(agent, self.digest.unwrap_or_default())
    }
}

/// How an agent that cannot renew gets its name back. A sponsor's name may come from a stranger's
/// certificate, so it goes into the command only if a shell would take it as one plain word.
pub(crate) fn way_back(agent: &str, sponsor: &str) -> String {
    let plain = |text: &'_ str, stand_in: &str| {
        let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "@.-_+".contains(c));
        if is_plain { text.to_owned() } else { stand_in.to_owned() }
    };
    let (agent, sponsor) = (plain(agent, "AGENT"), plain(sponsor, "SPONSOR"));
    format!("an operator brings it back with `drawbridge invite {sponsor} --name {agent}`")
}

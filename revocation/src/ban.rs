//! Bans: standing refusals to issue to, or register, an agent, a sponsor or a key.

use std::fmt;
use std::sync::Arc;

use drawbridge_certs::{AgentName, Sha256, Sponsor, Timestamp};
use serde::{Deserialize, Serialize};

use crate::audit::Caller;
use crate::draft::Document;
use crate::record::{Kind, Terms};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subject {
    /// Matched without regard to case.
    Agent(AgentName),
    /// Matched without regard to case, as people treat e-mail addresses.
    Sponsor(Sponsor),
    /// A sponsor by issuer and subject, under whatever address.
    Person(Arc<str>),
    Key(Sha256),
    /// Certificates of an outside CA that predate the ban and have not been seen yet.
    Unseen,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ban {
    pub subject: Subject,
    pub at: Timestamp,
    pub caller: Caller,
    pub reason: Option<Arc<str>>,
}

impl Subject {
    /// Every subject under which a credential could be banned.
    pub(crate) fn all_of(terms: &Terms) -> impl Iterator<Item = Self> {
        let unseen = matches!(terms.kind, Kind::Outside { .. }).then_some(Self::Unseen);
        let agent = Some(Self::Agent(terms.agent.clone())).filter(|agent| agent.holds(terms));
        agent
            .into_iter()
            .chain([Self::Sponsor(terms.sponsor.clone())])
            .chain(terms.sponsor_id.clone().map(Self::Person))
            .chain(terms.key_fingerprints().map(Self::Key))
            .chain(unseen)
    }

    /// Whether a registered credential belongs to this subject.
    pub fn holds(&self, terms: &Terms) -> bool {
        match self {
            // A token has a label where an agent has its name.
            Self::Agent(agent) => {
                terms.agent.is_same_as(agent) && terms.kind != Kind::EnrollmentToken
            }
            Self::Sponsor(sponsor) => fold(&terms.sponsor).eq(fold(sponsor)),
            Self::Person(id) => terms.sponsor_id.as_ref() == Some(id),
            Self::Key(key) => terms.has_key(*key),
            Self::Unseen => false,
        }
    }

    pub(crate) fn document_name(&self) -> String {
        match self {
            Self::Agent(agent) => format!("agent:{agent}"),
            Self::Sponsor(sponsor) => "sponsor:".chars().chain(fold(sponsor)).collect(),
            Self::Person(id) => format!("person:{id}"),
            Self::Key(key) => format!("key:{key}"),
            Self::Unseen => "unseen".to_owned(),
        }
    }
}

impl Ban {
    /// Whether the ban, found under one of the credential's subjects, applies to it.
    pub(crate) fn covers(&self, terms: &Terms) -> bool {
        self.subject != Subject::Unseen || terms.not_before <= self.at
    }
}

impl Document for Ban {
    const COLLECTION: &'static str = "bans";
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Agent(agent) => write!(f, "agent {agent}"),
            Self::Sponsor(sponsor) => write!(f, "sponsor {sponsor}"),
            Self::Person(id) => write!(f, "the person {id}"),
            Self::Key(key) => write!(f, "key {key}"),
            Self::Unseen => f.write_str("every earlier outside certificate not yet seen"),
        }
    }
}

fn fold(sponsor: &Sponsor) -> impl Iterator<Item = char> {
    sponsor.as_str().chars().flat_map(char::to_lowercase)
}

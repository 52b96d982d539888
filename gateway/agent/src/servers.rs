//! The MCP servers that an agent may use.

use http::Method;
use serde::{Deserialize, Serialize};

use crate::agent::Agent;
use crate::error::Error;
use crate::renew::endpoint_of;
use crate::reply::answer;
use crate::transport::Outgoing;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Server {
    pub name: String,
    pub url: String,
}

impl Agent {
    /// Asks the gateway, so the answer follows the agent's present scopes.
    pub async fn servers(&self) -> Result<Vec<Server>, Error> {
        #[derive(Deserialize)]
        struct Listed {
            servers: Vec<Server>,
        }
        let target = endpoint_of(&self.credential()?.certified.meta.agent, "servers")?;
        let request = Outgoing::new(Method::GET, target);
        let listed: Listed = answer(async { Ok(self.send(&request, None).await?.0) }).await?;
        Ok(listed.servers)
    }
}

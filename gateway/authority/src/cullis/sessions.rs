//! The MCP sessions that the gateway holds for agents of the Cullis SDK, one for each renewal line.
//!
//! A call never waits for a commit. A node uses a session at once, and tells the others through the
//! registry afterwards. If two nodes open one at the same time, both go on with the later.

use std::time::Duration;

use dashmap::DashMap;
use drawbridge_certs::Timestamp;
use drawbridge_revocation::{Caller, CredentialId};
use http::HeaderValue;
use serde::{Deserialize, Serialize};

use crate::expiring::Table;
use crate::service::Service;

const IDLE: Duration = Duration::from_mins(30);
/// A session in use is announced again after this long, so that the other nodes keep it.
const ANNOUNCEMENT_INTERVAL: Duration = Duration::from_mins(10);
/// Sealed, since an origin may take a session's id for a secret. Beyond the limit, each node opens
/// a session of its own.
const ANNOUNCED: Table<String> = Table::new("cullis_sessions", "MCP sessions", 100_000);

/// Those that this node has used, with the time of the last use.
#[derive(Default)]
pub(crate) struct Sessions(DashMap<CredentialId, (Session, Timestamp)>);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Session {
    pub(super) id: Option<Vec<u8>>,
    pub(super) version: String,
    opened: Timestamp,
    announced: Timestamp,
}

impl Sessions {
    pub(crate) fn sweep(&self, now: Timestamp) {
        self.0.retain(|_, (_, used)| now.since(*used) < IDLE);
    }
}

impl Session {
    pub(super) fn new(id: Option<&HeaderValue>, version: &str) -> Self {
        Self {
            id: id.map(|id| id.as_bytes().to_vec()),
            version: version.to_owned(),
            opened: Timestamp::now(),
            announced: Timestamp::default(),
        }
    }
}

impl Service {
    /// A store that cannot be read leaves this node's own session.
    pub(super) async fn cullis_session(&self, line: CredentialId) -> Option<Session> {
        let name = name(line);
        let sealed = ANNOUNCED.read(self.registry(), &name).await.ok().flatten();
        let announced = sealed.and_then(|sealed| self.session_keys.open(&name, &sealed));
        let own = self.cullis.0.get(&line).map(|entry| entry.0.clone());
        own.into_iter().chain(announced).max_by_key(|session| (session.opened, session.announced))
    }

    pub(super) fn keep_cullis_session(&self, line: CredentialId, mut session: Session) {
        let now = Timestamp::now();
        let is_due = session.id.is_some() && now.since(session.announced) >= ANNOUNCEMENT_INTERVAL;
        if is_due && self.rates.single_uses.check(&line).is_ok() {
            session.announced = now;
            let (name, expires) = (name(line), now + ANNOUNCEMENT_INTERVAL + IDLE);
            let sealed = self.session_keys.seal(&name, &session, expires);
            let (registry, cause) = (self.registry().clone(), Caller::new("gateway", "session"));
            // If this fails, another node only opens a session of its own.
            tokio::spawn(async move {
                let announce = registry.grant(cause.into(), move |draft| {
                    ANNOUNCED.insert(draft, &name, sealed, expires)
                });
                drop(announce.await);
            });
        }
        self.cullis.0.insert(line, (session, now));
    }
}

/// Also the purpose of the seal, which so opens for this line alone.
fn name(line: CredentialId) -> String {
    line.attached("session")
}

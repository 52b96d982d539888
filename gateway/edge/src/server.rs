//! The running edge: the listener, with a pipeline on each of its workers.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use drawbridge_revocation::Registry;

use crate::compat::Activity;
use crate::config::{Config, ConfigError, Inputs, Lasting};
use crate::net::listener::{Listener, Shared};
use crate::observe::access_log::AccessLog;
use crate::pipeline::Pipeline;
use crate::policy::{Authorizer, SessionKey};
use crate::request::Endpoints;

pub struct Edge {
    listener: Listener<Config>,
    lasting: Lasting,
}

/// What an edge is started with, besides its configuration.
pub struct Resources {
    pub listener: std::net::TcpListener,
    pub workers: NonZeroUsize,
    /// How many sockets the edge may hold. The rest is kept for the store and the admin socket.
    pub descriptors: usize,
    pub session_secret: Vec<u8>,
    pub registry: Registry,
    pub endpoints: Arc<dyn Endpoints>,
    pub log: AccessLog,
    pub lasting: Lasting,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("the edge cannot start: {0}")]
    Io(#[from] io::Error),
}

impl Edge {
    pub fn start(resources: Resources, inputs: &Inputs) -> Result<Self, StartError> {
        let Resources { workers, descriptors, registry, endpoints, log, lasting, .. } = resources;
        let config = Config::build(inputs, &lasting, Some(&registry))?;
        let sessions = Arc::new(SessionKey::new(&resources.session_secret));
        let shared =
            Shared::new(lasting.metrics.clone(), registry.clone(), log, descriptors, workers);
        let pipeline = move |config: Arc<Config>| {
            let authorizer = Authorizer {
                current: Arc::clone(&config.policies).into(),
                sessions: Arc::clone(&sessions),
                endpoints: Arc::clone(&endpoints),
            };
            Pipeline::new(config, registry.clone(), authorizer)
        };
        let listener = Listener::start(resources.listener, workers, shared, config, pipeline)?;
        Ok(Self { listener, lasting })
    }

    /// Swaps in a new configuration, or changes nothing. When it returns, every worker uses the
    /// new one and has cut the streams that it does not authorise.
    pub async fn reload(&self, inputs: &Inputs) -> Result<(), ConfigError> {
        let config = Config::build(inputs, &self.lasting, Some(&self.listener.shared.registry))?;
        self.listener.reload(config).await;
        Ok(())
    }

    /// Stops accepting, and waits for open exchanges until the drain timeout.
    pub async fn drain(&self) {
        self.listener.drain().await;
    }

    /// Cuts whatever is still open, and writes out the access log.
    pub async fn stop(&self) {
        self.listener.stop().await;
    }

    pub fn readiness(&self) -> Result<(), &'static str> {
        self.listener.shared.readiness()
    }

    pub fn activity(&self) -> Activity {
        self.listener.shared.log.activity.lock().clone()
    }

    pub fn workers(&self) -> usize {
        self.listener.workers()
    }
}

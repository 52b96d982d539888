//! A plain HTTP proxy on loopback that adds the agent's certificate.

mod forward;
mod guard;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

pub use self::guard::Loopback;
pub(crate) use self::guard::is_forwardable;
use crate::agent::Agent;
use crate::url::GatewayUrl;

/// Stays under the usual limit of 1024 open files. Further clients wait to be accepted.
const MAX_CONNECTIONS: usize = 448;
/// For a request's head, so it also ends an idle connection. Longer than clients keep one.
const HEAD_TIMEOUT: Duration = Duration::from_mins(15);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Proxy(TcpListener);

impl Proxy {
    pub async fn bind(Loopback(address): Loopback) -> io::Result<Self> {
        let named =
            |error: io::Error| io::Error::other(format!("cannot listen on {address}: {error}"));
        TcpListener::bind(address).await.map(Self).map_err(named)
    }

    /// The local URL that stands for the gateway's.
    pub fn url_of(&self, gateway: &GatewayUrl) -> io::Result<String> {
        Ok(format!("http://{}{}", self.0.local_addr()?, gateway.target.path()))
    }

    /// Serves until it is dropped.
    pub async fn serve(self, agent: Arc<Agent>) {
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            let tcp = match self.0.accept().await {
                Ok((tcp, _)) => tcp,
                Err(error) => {
                    agent.complain(format!("cannot accept a connection: {error}"));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let _ = tcp.set_nodelay(true);
            let agent = Arc::clone(&agent);
            let service = service_fn(move |request| {
                let agent = Arc::clone(&agent);
                async move { Ok::<_, Infallible>(forward::answer(agent, request).await) }
            });
            connections.spawn(
                http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEAD_TIMEOUT)
                    .serve_connection(TokioIo::new(tcp), service),
            );
        }
    }
}

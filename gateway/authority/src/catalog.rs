//! What the authority knows of the gateway's routes and certificate. The binary tells it, since
//! the authority does not import the edge.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use drawbridge_certs::{Scope, Sha256};
use http::header;
use serde_json::{Value, json};

use crate::error::ApiError;
use crate::service::{Service, Shared};
use crate::visitor::Visitor;

#[derive(Clone, Debug, Default)]
pub struct Catalog {
    servers: Vec<Server>,
    scopes: BTreeSet<Scope>,
    /// The top of the gateway's certificate chain, if the operator has brought that.
    pub(crate) foreign_ca: Option<Sha256>,
}

/// An MCP server that agents with a certificate can reach.
#[derive(Clone, Debug)]
pub struct Server {
    name: String,
    host: Option<String>,
    path: String,
    /// An agent needs one scope of each list.
    needs: Vec<Vec<Scope>>,
}

impl Catalog {
    pub fn new(
        mut servers: Vec<Server>,
        scopes: BTreeSet<Scope>,
        foreign_ca: Option<Sha256>,
    ) -> Self {
        // A client's file has one entry for each name.
        let mut taken = BTreeSet::new();
        for server in &mut servers {
            let (stem, mut number) = (server.name.clone(), 1);
            while !taken.insert(server.name.clone()) {
                number += 1;
                server.name = format!("{stem}-{number}");
            }
        }
        Self { servers, scopes, foreign_ca }
    }

    /// Every scope that a route or a rule asks for.
    pub fn scopes(&self) -> &BTreeSet<Scope> {
        &self.scopes
    }
}

impl Server {
    pub fn new(host: Option<String>, path: String, needs: Vec<Vec<Scope>>) -> Self {
        Self { name: Self::name(host.as_deref(), &path), host, path, needs }
    }

    fn is_open_to(&self, held: &[Scope]) -> bool {
        self.needs.iter().all(|any| any.iter().any(|scope| held.contains(scope)))
    }

    /// `asked` is the host and port under which the agent has reached the gateway.
    fn url(&self, asked: &str) -> String {
        let Some(host) = &self.host else { return format!("https://{asked}{}", self.path) };
        let port = asked.parse::<http::uri::Authority>().ok().and_then(|it| it.port_u16());
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        format!("https://{host}{port}{}", self.path)
    }

    /// `/git/mcp` is `git`. MCP clients allow only letters, digits, `-` and `_`.
    fn name(host: Option<&str>, path: &str) -> String {
        let label = host.and_then(|host| host.split('.').next());
        let path = path.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let words = label.into_iter().chain(path).filter(|word| !matches!(*word, "" | "mcp"));
        let name = words.collect::<Vec<_>>().join("-");
        if name.is_empty() { "mcp".to_owned() } else { name }
    }
}

impl Service {
    pub fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.catalog.lock())
    }

    pub fn replace_catalog(&self, catalog: Catalog) {
        *self.catalog.lock() = Arc::new(catalog);
    }
}

/// Only the servers that the agent may use, so it learns nothing of the others.
pub(crate) async fn servers(
    State(service): Shared,
    Extension(visitor): Extension<Visitor>,
    Path(named): Path<String>,
) -> Result<Json<Value>, ApiError> {
    let terms = &visitor.admitted()?.terms;
    if !service.issuer.is_id_of(&named, &terms.agent) {
        return Err(ApiError::forbidden("scope_denied", "an agent can list only its own servers"));
    }
    let catalog = service.catalog();
    let open = catalog.servers.iter().filter(|server| server.is_open_to(&terms.scopes));
    let servers: Vec<_> =
        open.map(|it| json!({ "name": it.name, "url": it.url(&visitor.host) })).collect();
    Ok(Json(json!({ "servers": servers })))
}

/// `join` checks it against the fingerprint in its invitation.
pub(crate) async fn root(State(service): Shared) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/x-pem-file")], service.issuer.authority.root().to_pem())
}

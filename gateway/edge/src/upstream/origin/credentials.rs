//! What the gateway shows to a route's origins. No client ever has it, so a revoked agent keeps
//! nothing that works elsewhere.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use drawbridge_certs::text::quoted;
use drawbridge_revocation::Live;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Request, Uri};
use parking_lot::Mutex;
use serde_json::Value;
use url::form_urlencoded;

use super::{Server, tls_config};
use crate::net::wire::Outbox;
use crate::request::settings::{OriginOauth, RouteSettings};
use crate::request::{OriginAddress, headers};
use crate::upstream::assertion::{Assertions, Signer};

/// A token is replaced when a tenth of its life is left, and at most this long before its end.
const RENEWAL_LEAD: Duration = Duration::from_mins(1);
/// For a token that comes without `expires_in`, and at most.
const DEFAULT_LIFETIME: Duration = Duration::from_mins(5);
const MAX_LIFETIME: Duration = Duration::from_hours(24);
/// After a failure, requests are refused for this long instead of each asking again.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Credentials {
    headers: Vec<(HeaderName, HeaderValue)>,
    oauth: Option<Box<TokenSource>>,
    assertions: Option<Box<Assertions>>,
}

/// The client credentials grant of RFC 6749, 4.4.
struct TokenSource {
    server: Server,
    target: Uri,
    client: HeaderValue,
    form: String,
    /// The last outcome, and until when it stands.
    cached: Mutex<Option<(Result<HeaderValue, String>, Instant)>>,
    /// Lets one fetch run at a time.
    fetching: tokio::sync::Mutex<()>,
}

impl Credentials {
    pub(super) fn new(route: &RouteSettings) -> Result<Self, String> {
        let mut headers = Vec::<(HeaderName, _)>::new();
        for (name, secret) in &route.origin_headers {
            let refuse = |cause: &str| format!("origin_headers: {}: {cause}", quoted(name));
            let name: HeaderName = name.parse().map_err(|_| refuse("it is not a header's name"))?;
            if headers::is_managed(name.as_str()) {
                return Err(refuse("the gateway sets or reads this header itself"));
            }
            let is_taken = name == header::AUTHORIZATION && route.origin_oauth.is_some();
            if is_taken || headers.iter().any(|(other, _)| *other == name) {
                return Err(refuse("it is set twice, or by origin_oauth as well"));
            }
            let value = sensitive(&secret.read().map_err(|cause| refuse(&cause))?);
            headers
                .push((name, value.ok_or_else(|| refuse("its value must be one line of text"))?));
        }
        let oauth = route.origin_oauth.as_ref().map(TokenSource::new).transpose();
        Ok(Self {
            headers,
            oauth: oauth.map_err(|cause| format!("origin_oauth: {cause}"))?.map(Box::new),
            assertions: route.assertion.then(|| Assertions::new(route).into()),
        })
    }

    /// The `Authorization` that OAuth yields, if the route uses that. An error names no secret.
    pub(super) async fn token(&self, outbox: &Rc<Outbox>) -> Result<Option<HeaderValue>, String> {
        match &self.oauth {
            Some(source) => Box::pin(source.token(outbox)).await.map(Some),
            None => Ok(None),
        }
    }

    pub(super) fn add(
        &self,
        sent: &mut HeaderMap,
        token: Option<HeaderValue>,
        caller: Option<&Arc<Live>>,
        signer: &Signer,
    ) {
        for (name, value) in &self.headers {
            headers::replace(sent, name, value.clone());
        }
        if let Some(token) = token {
            sent.insert(header::AUTHORIZATION, token);
        }
        if let (Some(assertions), Some(live)) = (&self.assertions, caller) {
            sent.extend(assertions.of(live, signer).map(|signed| (headers::ASSERTION, signed)));
        }
    }

    /// Notes an origin's 401, and says whether it was about our credentials and not the client's.
    pub(super) fn were_refused(&self) -> bool {
        if let Some(source) = &self.oauth
            && let Some((_, until)) = &mut *source.cached.lock()
        {
            // Not at once, or an origin that refuses everything would flood the provider.
            *until = (*until).min(Instant::now() + RETRY_AFTER);
        }
        self.oauth.is_some() || self.headers.iter().any(|(name, _)| name == header::AUTHORIZATION)
    }
}

impl TokenSource {
    fn new(settings: &OriginOauth) -> Result<Self, String> {
        let OriginOauth { token_url, client_id, client_secret, scope, resource, audience, ca } =
            settings;
        let tls = match &token_url.address {
            OriginAddress::Https(_) => {
                Some(tls_config(ca.as_deref(), None).map_err(|it| it.to_string())?)
            }
            OriginAddress::Http(authority) if !is_loopback(authority.host()) => {
                return Err("token_url must be https, since the secret is sent to it".to_owned());
            }
            OriginAddress::Http(_) | OriginAddress::Unix(_) => None,
        };
        let encoded =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let client = format!("{}:{}", encoded(client_id), encoded(&client_secret.read()?));
        let parameters = [("scope", scope), ("resource", resource), ("audience", audience)];
        let form = form_urlencoded::Serializer::new(String::new())
            .append_pair("grant_type", "client_credentials")
            .extend_pairs(
                parameters.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))),
            )
            .finish();
        Ok(Self {
            server: Server { address: token_url.address.clone(), tls },
            target: token_url
                .path
                .as_deref()
                .unwrap_or("/")
                .parse()
                .map_err(|_| "token_url is malformed")?,
            client: sensitive(&format!("Basic {}", BASE64.encode(client)))
                .ok_or("client_id is malformed")?,
            form,
            cached: Mutex::default(),
            fetching: tokio::sync::Mutex::default(),
        })
    }

    async fn token(&self, outbox: &Rc<Outbox>) -> Result<HeaderValue, String> {
        let cached = || match &*self.cached.lock() {
            Some((outcome, until)) if Instant::now() < *until => Some(outcome.clone()),
            _ => None,
        };
        if let Some(outcome) = cached() {
            return outcome;
        }
        let _fetching = self.fetching.lock().await;
        if let Some(outcome) = cached() {
            return outcome;
        }
        let fetched =
            self.fetch(outbox).await.map_err(|it| format!("no token from token_url: {it}"));
        let lasts = fetched
            .as_ref()
            .map_or(RETRY_AFTER, |(_, life)| life.saturating_sub(RENEWAL_LEAD.min(*life / 10)));
        let outcome = fetched.map(|(token, _)| token);
        *self.cached.lock() = Some((outcome.clone(), Instant::now() + lasts));
        outcome
    }

    async fn fetch(&self, outbox: &Rc<Outbox>) -> Result<(HeaderValue, Duration), String> {
        let request = Request::post(&self.target)
            .header(header::HOST, self.server.address.authority())
            .header(header::AUTHORIZATION, &self.client)
            .header(header::ACCEPT, "application/json")
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded")
            .body(self.form.clone().into())
            .map_err(|error| error.to_string())?;
        let response =
            self.server.call(request, outbox).await.map_err(|error| error.to_string())?;
        let answer: Value = serde_json::from_slice(response.body()).unwrap_or_default();
        if !response.status().is_success() {
            // Only a standard code is repeated, since a description may quote the secret.
            let codes = [
                "invalid_request",
                "invalid_client",
                "invalid_scope",
                "invalid_target",
                "unauthorized_client",
                "unsupported_grant_type",
            ];
            let code = codes.into_iter().find(|code| answer["error"] == *code).unwrap_or_default();
            return Err(format!("it answered {} {code}", response.status().as_u16())
                .trim()
                .to_owned());
        }
        let token =
            answer["access_token"].as_str().and_then(|it| sensitive(&format!("Bearer {it}")));
        // Some providers write the number as a text.
        let stated = &answer["expires_in"];
        let seconds = stated.as_u64().or_else(|| stated.as_str()?.parse().ok());
        let life = seconds.map_or(DEFAULT_LIFETIME, Duration::from_secs).min(MAX_LIFETIME);
        Ok((token.ok_or("its answer has no access_token")?, life))
    }
}

fn sensitive(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}

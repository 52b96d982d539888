//! The steps that an operator and an agent take, shared by the tests.

use drawbridge_certs::jose::Jws;
use serde_json::{Value, json};

use crate::aauth::signer::{Key, Request, jwt};
use crate::kit::{Gateway, Identity, Origin, Reply, route};
use crate::oidc::issuer::{self, Answer, Issuer, changed};

pub(crate) const METADATA: &str = "/.well-known/aauth-agent.json";
pub(crate) const KEYS: &str = "/.well-known/jwks.json";
const RULES: &str =
    "tool = [{ name = 'ping' }, { name = 'create', scope = 'create', spends = true }]";

pub(crate) struct Agent {
    pub(crate) key: Key,
    pub(crate) token: String,
    pub(crate) serial: String,
}

/// A hosted service, which publishes its key under the id `one`.
pub(crate) struct Host {
    pub(crate) server: Issuer,
    pub(crate) key: Key,
}

/// `/mcp` has rules, `/api` has none, `/open` takes pseudonyms too, `/public` is open to all, and
/// the rest takes only certificates. `settings` start inside `[aauth]`.
pub(crate) fn config(origin: &Origin, settings: &str) -> String {
    let routes = [
        ("/mcp", format!("accept = ['bridge_cert', 'aauth']\n{RULES}")),
        ("/api", "accept = ['bridge_cert', 'agent_key', 'aauth']".to_owned()),
        ("/open", "accept = ['aauth', 'aauth_pseudonym']".to_owned()),
        ("/public", "accept = ['aauth']\naccess = 'public'".to_owned()),
        ("/", String::new()),
    ];
    let routes = routes.map(|(path, rest)| route(path, &origin.url) + &rest).join("\n");
    format!("public_url = 'https://gateway.test'\n[aauth]\n{settings}\n{routes}")
}

pub(crate) fn stage(settings: &str) -> (Origin, Gateway) {
    let origin = Origin::start();
    let gateway = Gateway::start(&config(&origin, settings));
    (origin, gateway)
}

#[track_caller]
pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}

/// The secret of a new enrollment token.
pub(crate) fn mint(gateway: &Gateway, flags: &str) -> String {
    text(&gateway.json(&format!("token mint --label fleet --sponsor alice {flags}"))["token"])
}

pub(crate) fn id_of(name: &str) -> String {
    format!("aauth:{name}@gateway.test")
}

pub(crate) fn application(gateway: &Gateway, name: &str, key: &Key) -> Request {
    let body = json!({ "agent_id": id_of(name), "jwk": key.jwk() });
    Request::post(gateway, "/enrol", &body).signed(key, &key.hwk())
}

pub(crate) fn redeem(gateway: &Gateway, secret: &str, name: &str, key: &Key) -> Reply {
    application(gateway, name, key)
        .header("authorization", &format!("Bearer {secret}"))
        .send(gateway)
}

pub(crate) fn refresh(gateway: &Gateway) -> Request {
    Request::post(gateway, "/refresh", &json!({}))
}

pub(crate) fn tool(gateway: &Gateway, name: &str) -> Request {
    let call =
        json!({ "jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": { "name": name } });
    Request::post(gateway, "/mcp", &call)
}

/// The header and the claims, unverified.
pub(crate) fn opened(token: &str) -> (Value, Value) {
    let token = Jws::parse(token).unwrap();
    (token.header().unwrap(), token.unverified_claims().unwrap())
}

#[track_caller]
pub(crate) fn published(gateway: &Gateway, path: &str) -> Vec<Value> {
    gateway.anonymous().get(path).is_ok().json()["keys"].as_array().unwrap().clone()
}

/// The drafts' 401.
#[track_caller]
pub(crate) fn assert_fault(reply: &Reply, code: &str) {
    let stated = reply.header("signature-error").and_then(|value| value.split(',').next());
    assert_eq!((reply.status, stated), (401, Some(&*format!("error={code}"))), "{reply:?}");
    assert_eq!(reply.header("content-type"), Some("application/problem+json"));
    assert_eq!(reply.json()["type"], format!("urn:ietf:params:sig-error:{code}"));
}

impl Agent {
    /// With a token of its own, which grants the scope `create`.
    #[track_caller]
    pub(crate) fn enroll(gateway: &Gateway, name: &str) -> Self {
        Self::redeem(gateway, &mint(gateway, "--scope create"), name)
    }

    #[track_caller]
    pub(crate) fn redeem(gateway: &Gateway, secret: &str, name: &str) -> Self {
        let key = Key::new();
        Self::of(&redeem(gateway, secret, name, &key), key)
    }

    #[track_caller]
    pub(crate) fn of(reply: &Reply, key: Key) -> Self {
        let answer = reply.is_ok().json();
        Self { key, token: text(&answer["agent_token"]), serial: text(&answer["serial"]) }
    }

    pub(crate) fn sign(&self, request: Request) -> Request {
        request.signed(&self.key, &jwt(&self.token))
    }

    #[track_caller]
    pub(crate) fn get(&self, gateway: &Gateway, target: &str) -> Reply {
        self.sign(Request::get(gateway, target)).send(gateway)
    }

    #[track_caller]
    pub(crate) fn call(&self, gateway: &Gateway, name: &str) -> Reply {
        self.sign(tool(gateway, name)).send(gateway)
    }

    #[track_caller]
    pub(crate) fn refresh(&self, gateway: &Gateway) -> Reply {
        refresh(gateway).signed(&self.key, &self.key.hwk()).send(gateway)
    }
}

impl Host {
    pub(crate) fn start(certificate: Option<&Identity>) -> Self {
        let host = Self { server: Issuer::with(issuer::Key::p256(), certificate), key: Key::new() };
        host.describe(&json!({}));
        let ours = changed(host.key.jwk(), &json!({ "kid": "one" }));
        let keys = json!({ "keys": [{ "kty": "AKP", "alg": "ML-DSA-44", "kid": "new" }, ours] });
        host.server.answer(KEYS, Answer::Json(keys));
        host
    }

    /// Sets its metadata: the usual, with these changes.
    pub(crate) fn describe(&self, changes: &Value) {
        let url = &self.server.url;
        let usual = json!({ "issuer": url, "jwks_uri": format!("{url}{KEYS}") });
        self.server.answer(METADATA, Answer::Json(changed(usual, changes)));
    }

    /// Lines that follow it belong to it.
    pub(crate) fn listing(&self) -> String {
        format!("[[aauth.issuer]]\nurl = '{}'\nsponsor = 'partner'\n", self.server.url)
    }

    pub(crate) fn agent(&self, name: &str) -> Agent {
        self.agent_with(name, &json!({}), &json!({}))
    }

    /// With these changes to its token.
    pub(crate) fn agent_with(&self, name: &str, header: &Value, claims: &Value) -> Agent {
        let subject = format!("aauth:{name}@127.0.0.1");
        let usual = json!({ "iss": self.server.url, "dwk": "aauth-agent.json", "sub": subject });
        let header = changed(json!({ "typ": "aa-agent+jwt", "kid": "one" }), header);
        let mut all = changed(usual, claims);
        // A null has to reach `vouch`, to take out a member that it adds.
        all.as_object_mut().unwrap().extend(claims.as_object().unwrap().clone());
        let key = Key::new();
        Agent { token: self.key.vouch(&key, &header, &all), key, serial: String::new() }
    }
}

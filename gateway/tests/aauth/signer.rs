//! Keys, tokens and signed requests, written out by hand so that a test can get any part wrong.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drawbridge_certs::jose::{Jwk, base64url};
use drawbridge_certs::{KeyType, PrivateKey, Sha256, Timestamp, random_bytes};
use http::Method;
use serde_json::{Value, json};

use crate::kit::{Call, Gateway, Reply, post};
use crate::oidc::issuer::{changed, compact};

/// Ed25519.
pub(crate) struct Key(pub(crate) PrivateKey);

/// A request. Its fields can be changed before it is signed, and after.
#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) method: Method,
    pub(crate) authority: String,
    pub(crate) target: String,
    pub(crate) body: String,
    pub(crate) covered: Vec<&'static str>,
    pub(crate) parameters: String,
    pub(crate) headers: Vec<(&'static str, String)>,
}

pub(crate) fn now() -> u64 {
    Timestamp::now().seconds()
}

fn unique() -> String {
    base64url(&random_bytes::<9>())
}

pub(crate) fn jwt(token: &str) -> String {
    format!(r#"jwt;jwt="{token}""#)
}

pub(crate) fn jwks_uri(id: &str, kid: &str) -> String {
    format!(r#"jwks_uri;id="{id}";dwk="aauth-agent.json";kid="{kid}""#)
}

impl Key {
    pub(crate) fn new() -> Self {
        Self(PrivateKey::generate(KeyType::Ed25519).unwrap())
    }

    /// Without `alg`.
    pub(crate) fn bare_jwk(&self) -> Value {
        json!(self.parsed())
    }

    pub(crate) fn jwk(&self) -> Value {
        changed(self.bare_jwk(), &json!({ "alg": "Ed25519" }))
    }

    pub(crate) fn thumbprint(&self) -> String {
        base64url(&self.parsed().thumbprint().0)
    }

    pub(crate) fn hwk(&self) -> String {
        format!(r#"hwk;kty="OKP";crv="Ed25519";x={};alg="Ed25519""#, self.jwk()["x"])
    }

    /// A token that confirms `key` for five minutes, with these further members.
    pub(crate) fn vouch(&self, key: &Self, header: &Value, claims: &Value) -> String {
        let usual = json!({ "jti": unique(), "iat": now(), "exp": now() + 300, "cnf": { "jwk": key.jwk() } });
        let header = changed(json!({ "alg": "Ed25519" }), header);
        compact(&header, &changed(usual, claims), |signed| self.0.sign(signed).unwrap())
    }

    /// The `jkt-jwt` member by which this key names another, with these changes to the claims.
    pub(crate) fn naming(&self, key: &Self, changes: &Value) -> String {
        let header = json!({ "typ": "jkt-s256+jwt", "jwk": self.jwk() });
        let claims = json!({ "iss": format!("urn:jkt:sha-256:{}", self.thumbprint()) });
        format!(r#"jkt-jwt;jwt="{}""#, self.vouch(key, &header, &changed(claims, changes)))
    }

    fn parsed(&self) -> Jwk {
        Jwk::of(&self.0.public_key().unwrap()).unwrap()
    }
}

impl Request {
    pub(crate) fn get(gateway: &Gateway, target: &str) -> Self {
        Self {
            method: Method::GET,
            authority: format!("localhost:{}", gateway.address.port()),
            target: target.to_owned(),
            body: String::new(),
            covered: vec!["@method", "@authority", "@path", "signature-key"],
            parameters: format!(r#"created={};nonce="{}""#, now(), unique()),
            headers: Vec::new(),
        }
    }

    pub(crate) fn post(gateway: &Gateway, target: &str, body: &Value) -> Self {
        let mut request = Self::get(gateway, target).header("content-type", "application/json");
        (request.method, request.body) = (Method::POST, body.to_string());
        request.covered.extend(["content-type", "content-digest"]);
        let digest = STANDARD.encode(Sha256::of(request.body.as_bytes()).0);
        request.header("content-digest", &format!("sha-256=:{digest}:"))
    }

    pub(crate) fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.retain(|(other, _)| *other != name);
        self.headers.push((name, value.to_owned()));
        self
    }

    pub(crate) fn without(mut self, component: &str) -> Self {
        self.covered.retain(|name| *name != component);
        self
    }

    /// In place of `created` and the nonce.
    pub(crate) fn with_parameters(self, parameters: String) -> Self {
        Self { parameters, ..self }
    }

    /// `member` is the scheme and its parameters.
    pub(crate) fn signed(self, key: &Key, member: &str) -> Self {
        let request = self.header("signature-key", &format!("sig={member}"));
        let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
        let line = |name: &&str| {
            let value = match *name {
                "@method" => request.method.to_string(),
                "@authority" => request.authority.clone(),
                "@path" => path.to_owned(),
                "@query" => format!("?{query}"),
                _ => request.headers.iter().find(|(other, _)| other == name).unwrap().1.clone(),
            };
            format!("\"{name}\": {value}\n")
        };
        let input = format!("(\"{}\");{}", request.covered.join("\" \""), request.parameters);
        let lines: String = request.covered.iter().map(line).collect();
        let signature = key.0.sign(format!("{lines}\"@signature-params\": {input}").as_bytes());
        let signature = format!("sig=:{}:", STANDARD.encode(signature.unwrap()));
        request.header("signature-input", &format!("sig={input}")).header("signature", &signature)
    }

    pub(crate) fn call(&self) -> Call {
        self.dress(post(&self.target, self.body.clone()))
    }

    /// Gives another call this one's method and headers.
    pub(crate) fn dress(&self, call: Call) -> Call {
        let call = call.method(self.method.clone());
        self.headers.iter().fold(call, |call, (name, value)| call.header(name, value))
    }

    #[track_caller]
    pub(crate) fn send(&self, gateway: &Gateway) -> Reply {
        gateway.anonymous().send(self.call())
    }
}

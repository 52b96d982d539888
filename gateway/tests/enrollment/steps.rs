//! The steps that an operator and an agent take, shared by the tests.

use drawbridge_certs::jose::{Jwk, Jws, base64url};
use drawbridge_certs::{Csr, KeyType, PrivateKey, Timestamp, random_bytes};
use serde_json::{Value, json};

use crate::kit::{Call, Client, Gateway, Identity, Origin, Reply, post, route, wait_until};

pub(crate) const RULES: &str = "
accept = ['bridge_cert', 'agent_key']
tool = [
  { name = 'ping' },
  { name = 'create', scope = 'create', spends = true, domain_argument = 'domain' },
  { name = 'read_*', scope = 'read' },
  { name = 'send', scope = 'send' },
]
prompt = [{ name = 'greet' }, { name = 'draft', scope = 'send' }]
resource = [{ uri = 'file:///open/*.txt' }, { uri = 'mail://*', scope = 'read' }]
";

pub(crate) struct Token {
    pub(crate) id: String,
    pub(crate) secret: String,
}

/// A request for approval that has been accepted.
pub(crate) struct Asked {
    pub(crate) id: String,
    pub(crate) key: PrivateKey,
}

/// `/mcp` has [`RULES`], `/keys` takes agent keys too, `/public` is open, and the rest is protected.
pub(crate) fn config(origin: &Origin, settings: &str) -> String {
    let (ruled, keyed) = (route("/mcp", &origin.url), route("/keys", &origin.url));
    let accept = "accept = ['bridge_cert', 'agent_key']";
    format!("{settings}\n{ruled}{RULES}{keyed}{accept}\n{}", origin.routes())
}

pub(crate) fn stage(settings: &str) -> (Origin, Gateway) {
    let origin = Origin::start();
    let gateway = Gateway::start(&config(&origin, settings));
    (origin, gateway)
}

pub(crate) fn new_key() -> PrivateKey {
    PrivateKey::generate(KeyType::P256).unwrap()
}

pub(crate) fn csr(key: &PrivateKey) -> String {
    Csr::new(key).unwrap().to_pem()
}

#[track_caller]
pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}

#[track_caller]
pub(crate) fn instant(value: &Value) -> Timestamp {
    text(value).parse().unwrap()
}

#[track_caller]
pub(crate) fn identity(reply: &Reply, key: &PrivateKey) -> Identity {
    Identity::new(text(&reply.is_ok().json()["cert_pem"]), key.to_pem())
}

#[track_caller]
pub(crate) fn wait_expired(gateway: &Gateway, serial: &str) {
    wait_until("the credential expires", || gateway.state(serial) == "expired");
}

#[track_caller]
pub(crate) fn assert_asks_to_wait(reply: &Reply) {
    let wait = reply.is_error(429, "rate_limited").header("retry-after").unwrap();
    assert!((1..=3600).contains(&wait.parse::<u32>().unwrap()), "{reply:?}");
}

pub(crate) fn post_json(path: &str, body: impl std::fmt::Display) -> Call {
    post(path, body.to_string()).header("content-type", "application/json")
}

pub(crate) fn rpc(method: &str, params: &Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": 7, "method": method, "params": params })
}

pub(crate) fn tool(name: &str) -> Value {
    rpc("tools/call", &json!({ "name": name }))
}

pub(crate) fn call(name: &str) -> Call {
    post_json("/mcp", tool(name))
}

pub(crate) fn with_key(call: Call, key: &str) -> Call {
    call.header("authorization", &format!("Bearer {key}"))
}

pub(crate) fn rotation(agent: &str, key: &PrivateKey) -> Call {
    post_json(&format!("/v1/registry/agents/{agent}/rotate-cert"), json!({ "csr": csr(key) }))
}

#[track_caller]
pub(crate) fn renew(gateway: &Gateway, agent: &str, old: &Identity, key: &PrivateKey) -> Identity {
    identity(&gateway.client(old).send(rotation(agent, key)), key)
}

impl Token {
    #[track_caller]
    pub(crate) fn mint(gateway: &Gateway, flags: &str) -> Self {
        Self::of(&gateway.json(&format!("token mint --label fleet --sponsor alice {flags}")))
    }

    #[track_caller]
    pub(crate) fn of(minted: &Value) -> Self {
        Self { id: text(&minted["id"]), secret: text(&minted["token"]) }
    }

    pub(crate) fn redeem(&self, gateway: &Gateway, mut request: Value) -> Reply {
        request["enrollment_token"] = json!(self.secret);
        gateway.anonymous().send(post_json("/v1/enroll", request))
    }

    pub(crate) fn ask_key(&self, gateway: &Gateway, agent: &str) -> Reply {
        self.redeem(gateway, json!({ "agent_handle": agent }))
    }

    pub(crate) fn ask_certificate(
        &self,
        gateway: &Gateway,
        agent: &str,
        key: &PrivateKey,
    ) -> Reply {
        self.redeem(gateway, json!({ "agent_handle": agent, "csr": csr(key) }))
    }

    #[track_caller]
    pub(crate) fn agent_key(&self, gateway: &Gateway, agent: &str) -> String {
        text(&self.ask_key(gateway, agent).is_ok().json()["agent_key"])
    }

    #[track_caller]
    pub(crate) fn enroll(&self, gateway: &Gateway, agent: &str, key: &PrivateKey) -> Identity {
        identity(&self.ask_certificate(gateway, agent, key), key)
    }

    /// Its row in `token list`.
    #[track_caller]
    pub(crate) fn listed(&self, gateway: &Gateway) -> Value {
        let all = gateway.json("token list");
        all.as_array().unwrap().iter().find(|token| token["id"] == *self.id).unwrap().clone()
    }
}

pub(crate) fn signature(key: &PrivateKey, message: &str) -> String {
    base64url(&key.sign(message.as_bytes()).unwrap())
}

pub(crate) fn start_request(key: &PrivateKey) -> Value {
    json!({
        "pubkey_pem": key.public_key().unwrap().to_pem(),
        "pop_signature": signature(key, &format!("enrollment-pop:v1|{}", key.fingerprint())),
        "requester_name": "Ada",
        "requester_email": "ada@example.com",
    })
}

pub(crate) fn start(gateway: &Gateway, request: &Value) -> Reply {
    gateway.anonymous().send(post_json("/v1/enrollment/start", request))
}

impl Asked {
    #[track_caller]
    pub(crate) fn new(gateway: &Gateway) -> Self {
        let key = new_key();
        Self::with(gateway, &start_request(&key), key)
    }

    #[track_caller]
    pub(crate) fn with(gateway: &Gateway, request: &Value, key: PrivateKey) -> Self {
        let reply = start(gateway, request);
        assert_eq!(reply.status, 201, "{reply:?}");
        Self { id: text(&reply.json()["session_id"]), key }
    }

    pub(crate) fn poll_with(&self, gateway: &Gateway, proof: Option<&str>) -> Reply {
        let poll = crate::kit::get(&format!("/v1/enrollment/{}/status", self.id));
        let prove = |poll: Call, proof| poll.header("x-enrollment-proof", proof);
        gateway.anonymous().send(proof.into_iter().fold(poll, prove))
    }

    pub(crate) fn poll(&self, gateway: &Gateway) -> Reply {
        let proof = signature(&self.key, &format!("enrollment-status:v1|{}", self.id));
        self.poll_with(gateway, Some(&proof))
    }

    /// `flags` start with the agent's name.
    #[track_caller]
    pub(crate) fn approve(&self, gateway: &Gateway, flags: &str) -> Identity {
        gateway.run(&format!("enrollments approve {} --agent {flags}", self.id)).succeeds();
        identity(&self.poll(gateway), &self.key)
    }
}

pub(crate) fn jwk(key: &PrivateKey) -> Value {
    json!(Jwk::of(&key.public_key().unwrap()).unwrap())
}

pub(crate) fn jws(key: &PrivateKey, header: &Value, claims: &Value) -> String {
    Jws::sign(key, header.as_object().unwrap().clone(), claims).unwrap()
}

/// The claims of a good DPoP proof.
pub(crate) fn claims(gateway: &Gateway, method: &str, path: &str) -> Value {
    json!({
        "jti": base64url(&random_bytes::<12>()),
        "htm": method,
        "htu": format!("https://localhost:{}{path}", gateway.address.port()),
        "iat": Timestamp::now().seconds(),
    })
}

pub(crate) fn proof(key: &PrivateKey, claims: &Value) -> String {
    jws(key, &json!({ "typ": "dpop+jwt", "jwk": jwk(key) }), claims)
}

/// An object with some members replaced.
pub(crate) fn changed(mut object: Value, change: &Value) -> Value {
    object.as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
    object
}

/// An agent called `bot`, and the proof key that is pinned to it.
pub(crate) fn pinned(gateway: &Gateway) -> (Identity, PrivateKey) {
    let (key, proof_key) = (new_key(), new_key());
    let request = changed(start_request(&key), &json!({ "dpop_jwk": jwk(&proof_key) }));
    (
        Asked::with(gateway, &request, key).approve(gateway, "bot --scope drawbridge:admin"),
        proof_key,
    )
}

/// What the Cullis SDK signs to log in, with a fresh challenge.
pub(crate) fn assertion(client: &Client, agent: &Identity, change: &Value) -> Value {
    let nonce = client.send(post("/v1/auth/login-challenge", "")).is_ok().json()["nonce"].clone();
    let lines = agent.chain.lines().skip(1).take_while(|line| !line.starts_with('-'));
    let (leaf, now) = (lines.collect::<String>(), Timestamp::now().seconds());
    let claims = json!({
        "iss": "default::bot", "sub": "default::bot", "aud": "agent-trust-broker",
        "iat": now, "exp": now + 300, "nonce": nonce,
    });
    let key = PrivateKey::parse(agent.key.as_bytes()).unwrap();
    json!({ "client_assertion": jws(&key, &json!({ "x5c": [leaf] }), &changed(claims, change)) })
}

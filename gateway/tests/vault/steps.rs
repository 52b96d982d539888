//! The steps that operators and agents take, shared by the tests.

use std::fs::File;
use std::ops::{Deref, DerefMut};
use std::process::Command;
use std::sync::LazyLock;

use drawbridge_certs::vault::wire::{AllFields, Signers, Vaults};
use drawbridge_certs::vault::{
    AgentKey, DataKey, KeyBits, Operators, PATH, Recipient, SignerType, VaultKey, WrappedKey,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::kit::{Call, Client, Gateway, Home, Identity, Outcome, Reply, get, post, route};

pub(crate) const SECRET: &str = "correct horse battery staple";

/// A gateway with the vault on. The operator's directory is `operator`, and each agent's is its name.
pub(crate) struct Stage(pub(crate) Gateway);

/// An agent that speaks the API itself.
pub(crate) struct Caller {
    pub(crate) name: String,
    pub(crate) client: Client,
    pub(crate) api_key: Option<String>,
}

pub(crate) fn config(settings: &str) -> String {
    format!("{settings}\n[vault]\n{}", route("/mcp", "unix:origin.sock"))
}

pub(crate) fn new_key() -> VaultKey {
    VaultKey::generate(KeyBits::Rsa2048).unwrap()
}

#[track_caller]
pub(crate) fn parsed<T: DeserializeOwned>(json: Value) -> T {
    serde_json::from_value(json).unwrap()
}

pub(crate) fn registration(request: &Value) -> Call {
    post(&format!("{PATH}/public-key"), request.to_string())
}

impl Stage {
    pub(crate) fn new() -> Self {
        Self::with("")
    }

    /// All stages share the operator's key, since RSA keys are slow to make.
    pub(crate) fn with(settings: &str) -> Self {
        static OPERATOR: LazyLock<VaultKey> = LazyLock::new(new_key);
        let home = Home::new();
        home.write("operator/operator.key", OPERATOR.to_pem().unwrap());
        Self(Gateway::start_in(home, &config(settings)))
    }

    /// The vault `db` holds [`SECRET`] as `PASSWORD`, and the agent `bot` can read it.
    pub(crate) fn granted() -> Self {
        let stage = Self::new();
        stage.fill("db");
        stage.join("bot");
        stage.vault("grant db --agent bot").succeeds();
        stage
    }

    pub(crate) fn operator_command(&self, line: &str) -> Command {
        let mut command = self.command(&format!("vault {line}"));
        command.env("DRAWBRIDGE_OPERATOR_DIR", self.path("operator"));
        command
    }

    /// It names the gateway's address, which a restart changes.
    pub(crate) fn agent_command(&self, agent: &str, line: &str) -> Command {
        let url = format!("https://localhost:{}", self.address.port());
        self.command(&format!("vault {line} --identity {agent} --url {url}"))
    }

    #[track_caller]
    pub(crate) fn vault(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.operator_command(line))
    }

    #[track_caller]
    pub(crate) fn agent(&self, agent: &str, line: &str) -> Outcome {
        Outcome::of(&mut self.agent_command(agent, line))
    }

    #[track_caller]
    pub(crate) fn put(&self, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
        self.write("input", input);
        let input = File::open(self.path("input")).unwrap();
        Outcome::of(self.operator_command(&format!("put {arguments}")).stdin(input))
    }

    /// Creates a vault that holds [`SECRET`] as `PASSWORD`.
    #[track_caller]
    pub(crate) fn fill(&self, vault: &str) {
        self.vault(&format!("create {vault}")).succeeds();
        let name = vault.split(' ').next().unwrap();
        self.put(&format!("{name} PASSWORD"), SECRET).succeeds();
    }

    #[track_caller]
    pub(crate) fn enroll(&self, agent: &str) {
        self.run(&format!("issue {agent} --sponsor alice --out {agent}")).succeeds();
    }

    /// Enrolls an agent and registers its key, whose fingerprint it returns.
    #[track_caller]
    pub(crate) fn join(&self, agent: &str) -> String {
        self.enroll(agent);
        let registered = self.agent(agent, "register --bits 2048 --json").succeeds().json();
        parsed(registered["fingerprint"].clone())
    }

    #[track_caller]
    pub(crate) fn assert_reads(&self, agent: &str, vault: &str) {
        assert_eq!(self.agent(agent, &format!("get {vault} PASSWORD")).succeeds().stdout, SECRET);
    }

    #[track_caller]
    pub(crate) fn report(&self, vault: &str) -> Value {
        self.json(&format!("vault show {vault}"))
    }

    #[track_caller]
    pub(crate) fn flags(&self, vault: &str) -> Vec<String> {
        parsed(self.report(vault)["flags"].clone())
    }

    pub(crate) fn identity(&self, agent: &str) -> Identity {
        Identity::load(&self.path(agent))
    }

    pub(crate) fn key_in(&self, file: &str) -> VaultKey {
        VaultKey::parse(self.read(file).as_bytes()).unwrap()
    }

    pub(crate) fn caller(&self, agent: &str) -> Caller {
        Caller { name: agent.to_owned(), client: self.client(&self.identity(agent)), api_key: None }
    }

    /// The token's id, and the token.
    pub(crate) fn mint(&self) -> (String, String) {
        let minted = self.json("token mint --label fleet --sponsor alice");
        (parsed(minted["id"].clone()), parsed(minted["token"].clone()))
    }

    pub(crate) fn caller_with_key(&self, agent: &str, token: &str) -> Caller {
        let request = json!({ "enrollment_token": token, "agent_handle": agent });
        let enrolled =
            self.anonymous().send(post("/v1/enroll", request.to_string())).is_ok().json();
        let api_key = parsed(enrolled["agent_key"].clone());
        Caller { name: agent.to_owned(), client: self.anonymous(), api_key }
    }
}

impl Deref for Stage {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.0
    }
}

impl DerefMut for Stage {
    fn deref_mut(&mut self) -> &mut Gateway {
        &mut self.0
    }
}

impl Caller {
    pub(crate) fn authorised(&self, call: Call) -> Call {
        self.api_key.iter().fold(call, |call, key| call.header("x-api-key", key))
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Reply {
        self.client.send(self.authorised(get(&format!("{PATH}{path}"))))
    }

    #[track_caller]
    pub(crate) fn post(&self, request: &Value) -> Reply {
        self.client.send(self.authorised(registration(request)))
    }

    #[track_caller]
    pub(crate) fn register(&self, key: &VaultKey) -> Value {
        self.created(&json!({ "publicKey": key.public() }))
    }

    #[track_caller]
    pub(crate) fn created(&self, request: &Value) -> Value {
        let reply = self.post(request);
        assert_eq!(reply.status, 201, "{reply:?}");
        reply.json()
    }

    /// Of each vault that can be read, in the order of their names.
    #[track_caller]
    pub(crate) fn data_keys(&self, key: &VaultKey) -> Vec<DataKey> {
        let Vaults { mut vaults } = parsed(self.get("").is_ok().json());
        vaults.retain(|vault| vault.dek_version.is_some());
        let open = |id| {
            let fetch = |path| self.get(&format!("/{id}/{path}")).is_ok().json();
            let signers: Signers = parsed(fetch("public-keys"));
            let operators = Operators::follow(&signers.operator_chain).unwrap();
            let checkpoint =
                parsed::<AllFields>(fetch("fields")).checkpoint.verify(&operators).unwrap();
            let wrapped: WrappedKey = parsed(fetch("wrapped-key"));
            wrapped.open((&self.recipient(), key), &operators, &checkpoint).unwrap()
        };
        vaults.into_iter().map(|vault| open(vault.id)).collect()
    }

    /// A good request to rotate to `new`, under its default id.
    #[track_caller]
    pub(crate) fn rotation(&self, old: &VaultKey, new: &VaultKey) -> Value {
        let active: AgentKey = parsed(self.get("/public-key").is_ok().json());
        let next = AgentKey::new(None, new.public().clone());
        let message = active.rotation_message(&self.name.parse().unwrap(), &next);
        let batch: Vec<_> = self.data_keys(old).iter().map(|key| self.entry(key, new)).collect();
        json!({
            "encryptionKeyId": next.encryption_key_id,
            "publicKey": next.public_key,
            "previousEncryptionKeyId": active.encryption_key_id,
            "rotationSignature": old.sign(&message).unwrap(),
            "rewrappedVaultKeys": batch,
        })
    }

    pub(crate) fn entry(&self, data_key: &DataKey, new: &VaultKey) -> Value {
        let reader = (&self.recipient(), new.public().default_id(), new.public());
        json!(WrappedKey::new(data_key, reader, (SignerType::Agent, new)).unwrap())
    }

    fn recipient(&self) -> Recipient {
        Recipient::Agent(self.name.parse().unwrap())
    }
}

//! The identity directory: what an agent keeps on disk.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::certificate::Certificate;
use crate::files::{self, FileError, Readers};
use crate::keys::PrivateKey;
use crate::names::{AgentName, NameError, Scope};
use crate::pkcs11::TokenUri;
use crate::text;

pub struct Identity {
    /// `None` when the certificate was issued for a CSR and the key lives elsewhere.
    pub key: Option<PrivateKey>,
    /// The leaf, then the intermediates.
    pub chain: Vec<Certificate>,
    /// The CAs that the gateway's server certificate is checked against.
    pub roots: Vec<Certificate>,
    pub meta: IdentityMeta,
}

/// `meta.json`. Unknown fields are ignored, so that later versions can add some.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IdentityMeta {
    pub agent: AgentName,
    pub scopes: Vec<Scope>,
    /// Empty for a directory without this file.
    pub gateway_url: String,
}

/// The names under which the Cullis SDK writes the same three facts.
const SDK_FIELDS: [(&str, &str); 3] =
    [("agent", "agent_id"), ("scopes", "capabilities"), ("gateway_url", "mastio_url")];

#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Meta(#[from] serde_json::Error),
}

/// A new key waits under this name until its certificate is in place. Two files cannot be
/// replaced at once, and a crash between them must leave a matching pair.
const NEXT_KEY: &str = "agent.key.next";
/// Names the key in a token that the last renewal replaced. Another process may be in a handshake
/// with it, so it is destroyed only at the next.
const PREVIOUS_KEY: &str = "agent.key.previous";

impl Identity {
    pub const KEY: &str = "agent.key";
    pub const CHAIN: &str = "agent.crt";
    pub const ROOTS: &str = "ca.crt";
    pub const META: &str = "meta.json";

    /// The certificate's file. A Kubernetes secret, as cert-manager fills it, calls it `tls.crt`.
    pub fn chain_file(directory: &Path) -> PathBuf {
        either(directory, Self::CHAIN, "tls.crt")
    }

    /// The file of the CAs. The Cullis SDK calls it `ca-chain.pem`.
    pub fn roots_file(directory: &Path) -> PathBuf {
        either(directory, Self::ROOTS, "ca-chain.pem")
    }

    /// Without the key, so that no token is needed.
    pub fn load_public(directory: &Path) -> Result<Self, IdentityError> {
        let identity = Self::load_without_roots(directory)?;
        Ok(Self {
            roots: files::load(&Self::roots_file(directory), Certificate::parse_all)?,
            ..identity
        })
    }

    /// Without the key either, for a directory that has no CA yet.
    pub fn load_without_roots(directory: &Path) -> Result<Self, IdentityError> {
        let chain = files::load(&Self::chain_file(directory), Certificate::parse_chain)?;
        let path = directory.join(Self::META);
        let meta = match chain.first() {
            Some(leaf) if !path.exists() => {
                IdentityMeta::of(leaf).map_err(|it| FileError::new(&path, it))?
            }
            _ => files::load(&path, IdentityMeta::parse)?,
        };
        Ok(Self { key: None, chain, roots: Vec::new(), meta })
    }

    pub fn load(directory: &Path) -> Result<Self, IdentityError> {
        let Self { chain, roots, meta, .. } = Self::load_public(directory)?;
        let matches = |key: &PrivateKey| {
            chain.first().is_some_and(|leaf| leaf.key_fingerprint() == key.fingerprint())
        };
        let next = files::load(&directory.join(NEXT_KEY), PrivateKey::parse).ok().filter(matches);
        let path = either(directory, Self::KEY, "tls.key");
        let key = match next {
            None if path.exists() => Some(files::load(&path, PrivateKey::parse)?),
            next => next,
        };
        if key.as_ref().is_some_and(|key| !matches(key)) {
            return Err(FileError::new(&path, "the key does not match agent.crt").into());
        }
        Ok(Self { key, chain, roots, meta })
    }

    /// Writes the directory so that, after a crash, [`Self::load`] finds the old pair or the new.
    pub fn save(&self, directory: &Path) -> Result<(), IdentityError> {
        let public = |name: &str, text: String| {
            files::write(&directory.join(name), text.as_bytes(), Readers::Anyone)
        };
        let pem = |all: &[Certificate]| all.iter().map(Certificate::to_pem).collect::<String>();
        files::create_private_directory(directory)?;
        if let Some(key) = &self.key {
            finish_interrupted_save(directory)?;
            files::write(&directory.join(NEXT_KEY), key.to_pem().as_bytes(), Readers::Owner)?;
        }
        // It may be a link to a bundle that someone else keeps.
        let present = files::load(&directory.join(Self::ROOTS), Certificate::parse_all);
        if !present.is_ok_and(|present| pem(&present) == pem(&self.roots)) {
            public(Self::ROOTS, pem(&self.roots))?;
        }
        public(Self::META, self.meta.to_json(&directory.join(Self::META))? + "\n")?;
        public(Self::CHAIN, pem(&self.chain))?;
        if self.key.is_some() {
            let replaced = Self::token_of(directory);
            files::rename(&directory.join(NEXT_KEY), &directory.join(Self::KEY))?;
            let previous = directory.join(PREVIOUS_KEY);
            Self::discard_key(directory, &previous)?;
            if let Some(uri) = replaced.filter(TokenUri::is_disposable) {
                files::write(&previous, format!("{uri}\n").as_bytes(), Readers::Owner)?;
            }
        }
        Ok(())
    }

    /// Where the identity's key is, if that is a token.
    pub fn token_of(directory: &Path) -> Option<TokenUri> {
        uri_at(&directory.join(Self::KEY))
    }

    /// Removes a key file, and the key in a token that it names unless the identity uses that.
    pub fn discard_key(directory: &Path, path: &Path) -> Result<(), FileError> {
        let in_use = [Self::KEY, NEXT_KEY].map(|name| uri_at(&directory.join(name)));
        if let uri @ Some(unused) = &uri_at(path)
            && !in_use.contains(uri)
        {
            // A key that stays behind in the token is certified by nothing for long.
            let _ = unused.dispose();
        }
        match std::fs::remove_file(path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(FileError::new(path, error)),
            _ => Ok(()),
        }
    }
}

impl IdentityMeta {
    /// For a certificate that another CA has issued, and so came without the file.
    fn of(leaf: &Certificate) -> Result<Self, NameError> {
        let agent = leaf.common_name().or_else(|| leaf.spiffe_ids().into_iter().next());
        let agent = agent.unwrap_or_else(|| leaf.serial().to_string()).parse()?;
        Ok(Self { agent, scopes: Vec::new(), gateway_url: String::new() })
    }

    fn parse(file: &[u8]) -> Result<Self, Cause> {
        let mut fields = fields_in(file)?;
        for (ours, theirs) in SDK_FIELDS {
            if let Some(value) = fields.remove(theirs) {
                fields.entry(ours).or_insert(value);
            }
        }
        Ok(serde_json::from_value(fields.into())?)
    }

    /// Fields that another program has put into this agent's file stay.
    fn to_json(&self, path: &Path) -> serde_json::Result<String> {
        let is_same = files::load(path, Self::parse).is_ok_and(|old| old.agent == self.agent);
        let kept = if is_same { files::load(path, fields_in).ok() } else { None };
        let (mut fields, new) = (kept.unwrap_or_default(), serde_json::to_value(self)?);
        for (ours, theirs) in SDK_FIELDS {
            fields.entry(theirs).and_modify(|value| value.clone_from(&new[ours]));
            fields.insert(ours.to_owned(), new[ours].clone());
        }
        serde_json::to_string_pretty(&fields)
    }
}

type Cause = Box<dyn std::error::Error + Send + Sync>;

fn fields_in(file: &[u8]) -> Result<Map<String, Value>, Cause> {
    Ok(serde_json::from_str(&text::decode(file)?)?)
}

/// The file under our own name, unless only the other exists.
fn either(directory: &Path, ours: &str, other: &str) -> PathBuf {
    let (ours, other) = (directory.join(ours), directory.join(other));
    if !ours.exists() && other.exists() { other } else { ours }
}

fn uri_at(path: &Path) -> Option<TokenUri> {
    files::load(path, PrivateKey::uri_in).ok().flatten()
}

/// A waiting key that matches the certificate is the only copy, and must not be written over.
fn finish_interrupted_save(directory: &Path) -> Result<(), FileError> {
    let next = directory.join(NEXT_KEY);
    let key = files::load(&next, PrivateKey::parse);
    match (key, files::load(&directory.join(Identity::CHAIN), Certificate::parse)) {
        (Ok(key), Ok(leaf)) if key.fingerprint() == leaf.key_fingerprint() => {
            files::rename(&next, &directory.join(Identity::KEY))
        }
        _ => Ok(()),
    }
}

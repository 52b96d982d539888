//! `POST /public-key`: an agent's first key, and each rotation, in one commit.

use std::collections::BTreeMap;

use axum::Json;
use bytes::Bytes;
use drawbridge_certs::vault::wire::Registration;
use drawbridge_certs::vault::{
    AgentKey, MAX_VAULTS_PER_AGENT, Recipient, SignerType, VaultId, WrappedKey,
};
use drawbridge_revocation::internal::{Action, detail};
use drawbridge_revocation::{Draft, IssueError, Mention, Phase};
use http::StatusCode;

use super::refusal::{Refusal, bad_request};
use super::stored::{ActiveKey, KeyRecord, Used, Wrap};
use super::visit::{Standing, Visit};
use crate::error::{ApiError, parse_body};

/// An operator verifies the chain from the pinned key on. This is one a day for nearly three years.
const MAX_ROTATIONS: u32 = 1000;
/// Keys are kept for good, so an agent that no operator has pinned gets little room.
const MAX_UNPINNED_ROTATIONS: u32 = 64;
/// Twice a full batch for a key of 8192 bits.
const MAX_BODY_BYTES: usize = 640 << 10;
const NO_PROOF: &str = "Key rotation requires previousEncryptionKeyId and rotationSignature.";
const NO_BATCH: &str = "Rotating an active agent key with wrapped vault access requires encryptionKeyId so the runtime can pre-sign replacement wrapped DEKs.";

/// A request, with all checked that depends on nothing stored.
struct Wanted {
    key: AgentKey,
    has_chosen_id: bool,
    /// How many of the proof's two fields are there.
    proof_fields: usize,
    batch: Vec<WrappedKey>,
    /// The first entry that is not for the new key, and signed by it.
    unsound: Option<VaultId>,
}

pub(super) async fn register(
    visit: Visit,
    body: Bytes,
) -> Result<(StatusCode, Json<AgentKey>), Refusal> {
    visit.service.rates.issuances.check(&visit.live.line())?;
    let recipient = Recipient::Agent(visit.live.terms.agent.clone());
    // A hundred signatures would hold up the worker's other connections.
    let wanted = tokio::task::spawn_blocking(move || Wanted::parse(&body, &recipient));
    let wanted = wanted.await.map_err(ApiError::invalid)??;
    let key = visit.decide(move |draft, standing| wanted.decide(draft, standing)).await?;
    Ok((StatusCode::CREATED, Json(key)))
}

impl Wanted {
    fn parse(body: &Bytes, recipient: &Recipient) -> Result<Self, ApiError> {
        if body.len() > MAX_BODY_BYTES {
            let cause = format_args!("The body is larger than {} KiB.", MAX_BODY_BYTES >> 10);
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", cause));
        }
        let request: Registration =
            parse_body(body).map_err(|error| bad_request(error.code, &error))?;
        let public_key = request.public_key.parse().map_err(|cause| {
            bad_request("invalid_public_key", format_args!("publicKey cannot be used: {cause}."))
        })?;
        let batch = request.rewrapped_vault_keys.unwrap_or_default();
        if batch.len() > MAX_VAULTS_PER_AGENT {
            return Err(bad_batch(format_args!("has more than {MAX_VAULTS_PER_AGENT} entries")));
        }
        let has_chosen_id = request.encryption_key_id.is_some();
        let proof = [&request.previous_encryption_key_id, &request.rotation_signature];
        let proof_fields = proof.into_iter().flatten().filter(|text| !text.is_empty()).count();
        let key = AgentKey {
            previous_encryption_key_id: request
                .previous_encryption_key_id
                .and_then(|id| id.parse().ok()),
            rotation_signature: request.rotation_signature.and_then(|text| text.parse().ok()),
            ..AgentKey::new(request.encryption_key_id, public_key)
        };
        let is_sound = |entry: &WrappedKey| {
            entry.signer_type == SignerType::Agent
                && entry.encryption_key_id == key.encryption_key_id
                && entry.signer_encryption_key_id == key.encryption_key_id
                && entry.wrapped_dek.0.len() == key.public_key.ciphertext_bytes()
                && entry.is_signed_by(&key.public_key, recipient)
        };
        let unsound = batch.iter().find(|entry| !is_sound(entry)).map(|it| it.vault_id.clone());
        Ok(Self { key, has_chosen_id, proof_fields, batch, unsound })
    }

    fn decide(
        &self,
        draft: &mut Draft<'_>,
        mut standing: Standing<'_>,
    ) -> Result<AgentKey, ApiError> {
        let (agent, mut key) = (standing.agent(), self.key.clone());
        let (action, rotations, replaced): (fn(_) -> _, _, _) = match &standing.holder.active {
            Some(old) if old.record.key.public_key == key.public_key => {
                return Ok(old.record.key.clone());
            }
            // A key outlasts the certificate, and renewal is meant to end the old one's reach.
            _ if draft.phase(standing.live.id) == Some(Phase::Superseded) => {
                return Err(IssueError::Ancestor(Phase::Superseded).into());
            }
            Some(old) => {
                let replaced = self.ensure_rotation(draft, &standing, old)?;
                (Action::VaultRotate, old.rotations + 1, replaced)
            }
            None if self.proof_fields > 0 || !self.batch.is_empty() => {
                let cause = "This agent has no active key to rotate; send publicKey alone.";
                return Err(bad_request("key_not_registered", cause));
            }
            None => {
                key.rotation_signature = None;
                standing.holder.watch = Some(draft.watch(&standing.live.terms)?);
                (Action::VaultRegister, 0, Vec::new())
            }
        };
        // A key that came back would undo its rotation or reset, and an id would hide a flag.
        for (code, part, value) in [
            ("key_retired", "publicKey", key.fingerprint.to_string()),
            ("key_id_taken", "encryptionKeyId", key.encryption_key_id.to_string()),
        ] {
            let name = format!("{agent}\n{part}:{value}");
            if draft.document::<Used>(&name)?.is_some() {
                return Err(bad_request(
                    code,
                    format_args!("This agent has used this {part} before."),
                ));
            }
            draft.put_document(&name, &Used {});
        }
        for wrap in &replaced {
            wrap.remove(draft);
        }
        for entry in &self.batch {
            Wrap { recipient: Recipient::Agent(agent.clone()), key: entry.clone() }.put(draft);
        }
        let detail =
            detail::VaultKey { id: key.encryption_key_id.to_string(), key: key.fingerprint };
        draft.log(&action(detail), &[Mention::from(&standing.live.record())]);
        let record = KeyRecord {
            key: key.clone(),
            sponsor: standing.live.terms.sponsor.clone(),
            registered_at: draft.now(),
            retired_at: None,
        };
        let replaced = replaced.into_iter().map(|wrap| wrap.key).collect();
        standing.holder.replace_key(draft, agent, Some(ActiveKey { record, rotations }), replaced);
        Ok(key)
    }

    /// Returns the wrapped keys that the batch replaces.
    fn ensure_rotation(
        &self,
        draft: &Draft<'_>,
        standing: &Standing<'_>,
        old: &ActiveKey,
    ) -> Result<Vec<Wrap>, ApiError> {
        if self.proof_fields < 2 {
            return Err(bad_request("rotation_proof_required", NO_PROOF));
        }
        let mut held = Vec::new();
        for (vault, _) in standing.granted() {
            held.extend(standing.wrap(draft, vault)?);
        }
        if !held.is_empty() && !self.has_chosen_id {
            return Err(bad_request("rewrap_required", NO_BATCH));
        }
        if !old.record.key.has_approved(standing.agent(), &self.key) {
            return Err(bad_request("rotation_proof_invalid", NO_PROOF));
        }
        if !held.is_empty() && self.batch.is_empty() {
            return Err(bad_request("rewrap_required", NO_BATCH));
        }
        let is_pinned = standing.policy.keys.contains_key(standing.agent());
        let limit = if is_pinned { MAX_ROTATIONS } else { MAX_UNPINNED_ROTATIONS };
        if old.rotations >= limit {
            let cause = format_args!("After {limit} rotations an operator must reset the key.");
            return Err(bad_request("too_many_rotations", cause));
        }
        self.ensure_replaces(&held)?;
        Ok(held)
    }

    fn ensure_replaces(&self, held: &[Wrap]) -> Result<(), ApiError> {
        if let Some(vault) = &self.unsound {
            return Err(bad_batch(format_args!(
                "has an entry for the vault {vault} that is not wrapped for the new key and signed by it"
            )));
        }
        let mismatch =
            |cause| bad_request("rewrap_mismatch", format_args!("rewrappedVaultKeys {cause}."));
        let mut due: BTreeMap<_, _> =
            held.iter().map(|Wrap { key, .. }| (&key.vault_id, key.dek_version)).collect();
        for WrappedKey { vault_id, dek_version, .. } in &self.batch {
            let extra = || mismatch(format!("has an extra entry for the vault {vault_id}"));
            let current = due.remove(vault_id).ok_or_else(extra)?;
            if current != *dek_version {
                return Err(mismatch(format!(
                    "has a stale entry for the vault {vault_id}, whose dekVersion is {current}"
                )));
            }
        }
        let missing = due.keys().next();
        missing.map_or(Ok(()), |vault| Err(mismatch(format!("has no entry for the vault {vault}"))))
    }
}

fn bad_batch(cause: std::fmt::Arguments<'_>) -> ApiError {
    bad_request("rewrap_invalid", format_args!("rewrappedVaultKeys {cause}."))
}

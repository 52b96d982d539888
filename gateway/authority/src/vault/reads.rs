//! What an agent can fetch.

use axum::Json;
use axum::extract::Path;
use drawbridge_certs::vault::wire::{AllFields, Field, Granted, OneField, Signer, Signers, Vaults};
use drawbridge_certs::vault::{AgentKey, SignerType, WrappedKey};
use drawbridge_revocation::Draft;

use super::refusal::{Refusal, not_found};
use super::stored::{Contents, ONLY, Roster};
use super::visit::{Standing, Visit};
use crate::error::ApiError;

type Answer<T> = Result<Json<T>, Refusal>;

pub(super) async fn own_key(visit: Visit) -> Answer<AgentKey> {
    Ok(Json(visit.decide(|_, standing| Ok(standing.key()?.record.key.clone())).await?))
}

pub(super) async fn vaults(visit: Visit) -> Answer<Vaults> {
    let listed = visit.decide(|draft, standing| {
        let mut vaults = Vec::new();
        for (id, vault) in standing.granted() {
            let dek_version = standing.wrap(draft, id)?.map(|wrap| wrap.key.dek_version);
            vaults.push(Granted { id: id.clone(), name: vault.name.clone(), dek_version });
        }
        vaults.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(Vaults { vaults })
    });
    Ok(Json(listed.await?))
}

pub(super) async fn wrapped_key(visit: Visit, Path(vault): Path<String>) -> Answer<WrappedKey> {
    Ok(Json(visit.decide(move |draft, standing| Ok(standing.access(draft, &vault)?.key)).await?))
}

pub(super) async fn signers(visit: Visit, Path(vault): Path<String>) -> Answer<Signers> {
    let listed = visit.decide(move |draft, standing| {
        standing.access(draft, &vault)?;
        let Roster { chain, operators } = draft.document(ONLY)?.ok_or_else(damaged)?;
        let operators = operators.members.into_iter();
        let operators =
            operators.map(|it| (SignerType::Operator, AgentKey::new(None, it.public_key)));
        let own = (SignerType::Agent, standing.key()?.record.key.clone());
        let public_keys = operators.chain([own]).map(|(signer_type, key)| {
            let AgentKey { encryption_key_id, public_key, fingerprint, .. } = key;
            Signer { encryption_key_id, signer_type, public_key, fingerprint }
        });
        Ok(Signers { public_keys: public_keys.collect(), operator_chain: chain })
    });
    Ok(Json(listed.await?))
}

pub(super) async fn fields(visit: Visit, Path(vault): Path<String>) -> Answer<AllFields> {
    Ok(Json(visit.decide(move |draft, standing| all_fields(draft, &standing, &vault)).await?))
}

pub(super) async fn field(
    visit: Visit,
    Path((vault, name)): Path<(String, String)>,
) -> Answer<OneField> {
    let Json(AllFields { fields, checkpoint }) = fields(visit, Path(vault)).await?;
    let field = fields.into_iter().find(|field| field.id.as_str() == name);
    let field =
        field.ok_or_else(|| not_found("field_not_found", "The vault has no such field."))?;
    Ok(Json(OneField { field, checkpoint }))
}

fn all_fields(
    draft: &Draft<'_>,
    standing: &Standing<'_>,
    vault: &str,
) -> Result<AllFields, ApiError> {
    let WrappedKey { vault_id, dek_version, .. } = standing.access(draft, vault)?.key;
    let Contents { checkpoint, fields } = draft.document(vault)?.ok_or_else(damaged)?;
    let fields = fields.into_iter().map(|(name, value)| Field {
        id: name.clone(),
        name,
        vault_id: vault_id.clone(),
        dek_version,
        value,
    });
    Ok(AllFields { fields: fields.collect(), checkpoint })
}

/// These documents come and go in the commits of the wrapped key that was just found.
fn damaged() -> ApiError {
    not_found("vault_not_found", "The vault's records are incomplete.")
}

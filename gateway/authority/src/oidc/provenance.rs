//! What a CI token says about its build, as Sigstore's extensions and as attributes of the record.

use std::collections::BTreeMap;

use drawbridge_certs::{AgentName, BuildFact, Sha256};

use super::claims::Claims;

/// Of the names that are made from a token.
pub(super) const NAME_PREFIX: &str = "ci.";
/// Longer claims are cut in the record, and left out of the certificate.
const MAX_CLAIM_BYTES: usize = 1024;
const MAX_NAME_BYTES: usize = 64;
/// Each attribute, and its claim at GitHub and at GitLab.
const ATTRIBUTES: [(&str, [&str; 2]); 8] = [
    ("oidc_issuer", ["iss"; 2]),
    ("subject", ["sub"; 2]),
    ("actor", ["actor", "user_login"]),
    ("actor_id", ["actor_id", "user_id"]),
    ("repository", ["repository", "project_path"]),
    ("workflow", ["workflow_ref", "ci_config_ref_uri"]),
    ("ref", ["ref_path", "ref"]),
    ("commit", ["sha"; 2]),
];

/// The mapping is the one that Fulcio publishes.
pub(super) fn build_facts(claims: &Claims) -> Vec<(BuildFact, String)> {
    let first = |names: &[&str]| names.iter().find_map(|name| claims.text(name));
    let issuer = claims.text("iss").unwrap_or_default();
    let host = issuer
        .parse::<http::Uri>()
        .ok()
        .and_then(|url| Some(url.authority()?.to_string()))
        .unwrap_or_default();
    let is_gitlab = claims.text("project_path").is_some();
    // GitHub's hosted issuer is not where its repositories are. An Enterprise Server's is.
    let server = match host.strip_prefix("token.actions.") {
        Some(tenant) if tenant.ends_with(".ghe.com") => tenant,
        None if is_gitlab || issuer.ends_with("/_services/token") => &host,
        _ => "github.com",
    };
    let url = |names: &[&str]| first(names).map(|path| format!("https://{server}/{path}"));
    let gitlab_config = || claims.text("ci_config_ref_uri").map(|uri| format!("https://{uri}"));
    let repository = url(&["repository", "project_path"]);
    let run = match (claims.text("run_id"), claims.text("run_attempt"), claims.text("job_id")) {
        (Some(run), Some(attempt), _) => Some(format!("actions/runs/{run}/attempts/{attempt}")),
        (_, _, job) => job.filter(|_| is_gitlab).map(|job| format!("-/jobs/{job}")),
    };
    let facts = [
        (BuildFact::Issuer, Some(issuer.clone())),
        (BuildFact::SignerUri, url(&["job_workflow_ref"]).or_else(gitlab_config)),
        (BuildFact::SignerDigest, first(&["job_workflow_sha", "ci_config_sha"])),
        (BuildFact::RunnerEnvironment, first(&["runner_environment"])),
        (BuildFact::RepositoryUri, repository.clone()),
        (BuildFact::RepositoryDigest, first(&["sha"])),
        (BuildFact::RepositoryRef, first(&["ref_path", "ref"])),
        (BuildFact::RepositoryId, first(&["repository_id", "project_id"])),
        (BuildFact::OwnerUri, url(&["repository_owner", "namespace_path"])),
        (BuildFact::OwnerId, first(&["repository_owner_id", "namespace_id"])),
        (BuildFact::ConfigUri, url(&["workflow_ref"]).or_else(gitlab_config)),
        (BuildFact::ConfigDigest, first(&["workflow_sha", "ci_config_sha"])),
        (BuildFact::Trigger, first(&["event_name", "pipeline_source"])),
        (
            BuildFact::RunUri,
            repository.zip(run).map(|(repository, run)| format!("{repository}/{run}")),
        ),
        (BuildFact::Visibility, first(&["repository_visibility", "project_visibility"])),
        (BuildFact::Environment, first(&["environment"])),
    ];
    facts
        .into_iter()
        .filter_map(|(fact, value)| {
            Some((fact, value.filter(|text| text.len() <= MAX_CLAIM_BYTES)?))
        })
        .collect()
}

pub(super) fn attributes(claims: &Claims) -> BTreeMap<String, String> {
    let attribute = |(name, sources): (&str, [&str; 2])| {
        let mut value = sources.iter().find_map(|source| claims.text(source))?;
        value.truncate(value.floor_char_boundary(MAX_CLAIM_BYTES));
        Some((name.to_owned(), value))
    };
    ATTRIBUTES.into_iter().filter_map(attribute).collect()
}

/// `ci.owner.repository`, or the same of the subject. A name that had to be shortened or respelt
/// ends in a hash, so that two sources never share one by accident.
pub(super) fn agent_name(claims: &Claims) -> Option<AgentName> {
    let source = ["repository", "project_path", "sub"].iter().find_map(|name| claims.text(name))?;
    let is_kept = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
    let mut name = format!("{NAME_PREFIX}{}", source.replace(|c| !is_kept(c), "."));
    if name.len() > MAX_NAME_BYTES || !source.chars().all(|c| is_kept(c) || "/:".contains(c)) {
        let suffix = format!("-{:.10}", Sha256::of(source.as_bytes()));
        name.truncate(MAX_NAME_BYTES - suffix.len());
        name += &suffix;
    }
    name.parse().ok()
}

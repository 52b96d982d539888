//! The ID token of a GitHub Actions job.

use anyhow::Context as _;
use drawbridge_authority::oidc::Fetcher;
use serde::Deserialize;

const URL_VARIABLE: &str = "ACTIONS_ID_TOKEN_REQUEST_URL";
const TOKEN_VARIABLE: &str = "ACTIONS_ID_TOKEN_REQUEST_TOKEN";

pub(super) async fn id_token(audience: &str) -> anyhow::Result<String> {
    #[derive(Deserialize)]
    struct Answer {
        value: String,
    }
    let variable = |name| {
        let value = std::env::var(name).ok().filter(|value| !value.is_empty());
        value.with_context(|| format!("${name} is not set; run this in a GitHub Actions job with `permissions: id-token: write`"))
    };
    let (url, bearer) = (variable(URL_VARIABLE)?, variable(TOKEN_VARIABLE)?);
    let query = serde_urlencoded::to_string([("audience", audience)])?;
    let url = format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' });
    let answer = Fetcher::new(&[])?.get::<Answer>(&url, Some(&bearer)).await;
    answer
        .map(|answer| answer.value)
        .map_err(|cause| anyhow::anyhow!("GitHub's token service failed: {cause}"))
}

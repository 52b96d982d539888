//! Login links for the web console.

use axum::extract::State;
use axum::{Extension, Json};
use drawbridge_authority::console::LoginLink;
use drawbridge_revocation::Caller;

use super::{ApiError, Shared};

pub(super) async fn login_link(
    State(gateway): Shared,
    Extension(caller): Extension<Caller>,
) -> Result<Json<LoginLink>, ApiError> {
    let off = || ApiError::refused("the console is off; set console.enabled = true and restart");
    let console = gateway.console.get().ok_or_else(off)?;
    Ok(Json(console.login_link(caller.name().parse().map_err(ApiError::invalid)?).await?))
}

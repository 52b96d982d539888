//! How the admin socket says no.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use drawbridge_authority::IssuanceError;
use drawbridge_certs::AuthorityError;
use drawbridge_revocation::{CommitError, FleetError, StoreError};
use http::{StatusCode, header};

use super::api::{ErrorBody, Failure};

/// Above any message of axum's own.
const REJECTION_BYTES: usize = 64 << 10;

pub(super) struct ApiError(StatusCode, &'static str, String);

impl ApiError {
    /// The request is wrong in itself.
    pub(super) fn invalid(cause: impl Display) -> Self {
        Self(StatusCode::BAD_REQUEST, "invalid", format!("{cause:#}"))
    }

    /// The request does not fit the present state.
    pub(super) fn refused(cause: impl Display) -> Self {
        Self(StatusCode::CONFLICT, "refused", format!("{cause:#}"))
    }

    pub(super) fn unavailable(cause: impl Display) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, "unavailable", cause.to_string())
    }
}

impl<E: Display> From<CommitError<E>> for ApiError {
    fn from(error: CommitError<E>) -> Self {
        let unavailable = |code, cause: &dyn Display| {
            Self(StatusCode::SERVICE_UNAVAILABLE, code, cause.to_string())
        };
        match error {
            CommitError::Refused(cause) => Self::refused(cause),
            CommitError::NotDurable(_) | CommitError::Fleet(FleetError::OnlyHere(_)) => {
                unavailable("not_durable", &error)
            }
            CommitError::NotGranted(_)
            | CommitError::Fleet(_)
            | CommitError::StillClosing
            | CommitError::Stopped => unavailable("unavailable", &error),
        }
    }
}

impl From<drawbridge_authority::ApiError> for ApiError {
    fn from(error: drawbridge_authority::ApiError) -> Self {
        Self(error.status, error.code, error.for_operator().to_owned())
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Self::unavailable(format!("the store cannot be read: {error}"))
    }
}

impl From<IssuanceError> for ApiError {
    fn from(error: IssuanceError) -> Self {
        match error {
            IssuanceError::Signing(cause @ AuthorityError::Key(_)) => Self::unavailable(cause),
            IssuanceError::Signing(cause @ AuthorityError::Revoked(_)) => Self::refused(cause),
            IssuanceError::Signing(cause) => Self::invalid(cause),
            IssuanceError::Commit(cause) => cause.into(),
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self(status, code, message) = self;
        (status, Json(ErrorBody { error: Failure { code: code.to_owned(), message } }))
            .into_response()
    }
}

/// Gives axum's own refusals, which are plain text, the same shape as ours.
pub(super) async fn as_json(response: Response) -> Response {
    let status = response.status();
    let is_json =
        response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if !status.is_client_error() || is_json {
        return response;
    }
    let text =
        axum::body::to_bytes(response.into_body(), REJECTION_BYTES).await.unwrap_or_default();
    let message = if text.is_empty() {
        status.to_string()
    } else {
        String::from_utf8_lossy(&text).into_owned()
    };
    ApiError(status, "invalid", message).into_response()
}

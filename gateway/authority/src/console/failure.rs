//! How the console says no: always with an error status, and never by a redirect.

use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use drawbridge_revocation::{CommitError, StoreError};
use http::StatusCode;

use super::pages;
use crate::error::ApiError;

pub(super) struct Failure {
    pub(super) status: StatusCode,
    pub(super) message: String,
}

impl Failure {
    pub(super) fn new(status: StatusCode, cause: impl Display) -> Self {
        Self { status, message: cause.to_string() }
    }

    pub(super) fn invalid(cause: impl Display) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, cause)
    }

    pub(super) fn forbidden(cause: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, cause)
    }

    pub(super) fn not_found(cause: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    pub(super) fn unavailable(cause: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }
}

impl<E: Display> From<CommitError<E>> for Failure {
    fn from(error: CommitError<E>) -> Self {
        match error {
            CommitError::Refused(cause) => Self::new(StatusCode::CONFLICT, cause),
            other => Self::unavailable(other),
        }
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        Self::new(error.status, error)
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self::unavailable(format_args!("the store cannot be read: {error}"))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, pages::failed(&self)).into_response()
    }
}

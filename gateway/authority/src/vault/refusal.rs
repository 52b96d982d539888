//! How the vault's endpoints say no: a 400 is a bare `message`, and all else an `error`.

use std::fmt::Display;

use axum::Json;
use axum::response::{IntoResponse, Response};
use drawbridge_certs::vault::VaultError;
use http::StatusCode;
use serde_json::json;

use crate::error::ApiError;

pub(super) struct Refusal(ApiError);

pub(super) fn bad_request(code: &'static str, message: impl Display) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, code, message)
}

pub(super) fn not_found(code: &'static str, message: impl Display) -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, code, message)
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        Self(error)
    }
}

impl From<VaultError> for ApiError {
    fn from(error: VaultError) -> Self {
        Self::invalid(error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(error) = self;
        let body = match error.status {
            StatusCode::BAD_REQUEST => json!({ "message": error.to_string() }),
            _ => json!({ "error": { "code": error.code, "message": error.to_string() } }),
        };
        (error.into_response().into_parts().0, Json(body)).into_response()
    }
}

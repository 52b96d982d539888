//! Reading what a browser submits.

use std::fmt::Display;
use std::str::FromStr;

use axum::extract::{FromRequest, Request};
use bytes::Bytes;
use http::Method;
use serde::de::DeserializeOwned;

use super::failure::Failure;

/// The fields of a POST's body, or else of the query.
pub(super) struct Fields<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Fields<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, _: &S) -> Result<Self, Failure> {
        if request.method() == Method::POST {
            decode(&Bytes::from_request(request, &()).await.map_err(Failure::invalid)?).map(Self)
        } else {
            decode(request.uri().query().unwrap_or_default().as_bytes()).map(Self)
        }
    }
}

pub(super) fn decode<T: DeserializeOwned>(encoded: &[u8]) -> Result<T, Failure> {
    serde_urlencoded::from_bytes(encoded).map_err(Failure::invalid)
}

pub(super) fn required<T: FromStr<Err: Display>>(label: &str, text: &str) -> Result<T, Failure> {
    text.trim().parse().map_err(|cause| Failure::invalid(format_args!("{label}: {cause}")))
}

pub(super) fn optional<T: FromStr<Err: Display>>(
    label: &str,
    text: &str,
) -> Result<Option<T>, Failure> {
    (!text.trim().is_empty()).then(|| required(label, text)).transpose()
}

/// Items may be separated by spaces or commas.
pub(super) fn list<T: FromStr<Err: Display>>(label: &str, text: &str) -> Result<Vec<T>, Failure> {
    let items = text.split(',').flat_map(str::split_whitespace);
    items.map(|item| required(label, item)).collect()
}

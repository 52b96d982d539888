//! `Content-Digest` (RFC 9530), and what a signature demands of a body.

use aws_lc_rs::digest::{self, Algorithm, SHA256, SHA512};
use http::HeaderMap;
use sfv::{Item, ListEntry};

use super::signature::{bytes_of, dictionary, uncovered_body};
use super::{CONTENT_DIGEST, Fault, SignatureError};

/// The two that RFC 9530 has not deprecated.
static KNOWN: [(&str, &Algorithm); 2] = [("sha-256", &SHA256), ("sha-512", &SHA512)];

/// Never empty.
#[derive(Clone, Debug)]
pub struct ContentDigest(Vec<(&'static Algorithm, Vec<u8>)>);

/// What is left to check once the head of a request has been verified.
#[derive(Clone, Debug)]
pub enum BodyRule {
    Digest(ContentDigest),
    /// A digest is required and was not signed, so there must be no body.
    Empty,
    Unprotected,
}

impl ContentDigest {
    pub(super) fn parse(headers: &HeaderMap) -> Result<Self, SignatureError> {
        let members = dictionary(headers, &CONTENT_DIGEST)?;
        let known = KNOWN.iter().filter_map(|(name, algorithm)| {
            members.get(*name).map(|member| Some((*algorithm, bytes_of(member)?.to_vec())))
        });
        known.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty()).map(Self).ok_or_else(|| {
            Fault::InvalidSignature.because("content-digest needs a sha-256 or sha-512 value")
        })
    }

    pub(super) fn member_for(body: &[u8]) -> ListEntry {
        Item::new(digest::digest(&SHA256, body).as_ref()).into()
    }
}

impl BodyRule {
    pub fn check(&self, body: &[u8]) -> Result<(), SignatureError> {
        let is_right = |(algorithm, value): &(&'static Algorithm, Vec<u8>)| {
            digest::digest(algorithm, body).as_ref() == value
        };
        match self {
            Self::Digest(ContentDigest(all)) if !all.iter().all(is_right) => {
                Err(Fault::InvalidSignature.because("the body does not match content-digest"))
            }
            Self::Empty if !body.is_empty() => Err(uncovered_body()),
            Self::Digest(_) | Self::Empty | Self::Unprotected => Ok(()),
        }
    }
}

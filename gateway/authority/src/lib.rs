//! The ways in: how an agent comes to hold a credential.

mod issuer;

pub use issuer::{CertificateRequest, IssuanceError, Issued, Issuer};

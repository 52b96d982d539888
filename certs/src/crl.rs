//! Certificate revocation lists from an operator's own CA.

use std::collections::BTreeSet;

use der::oid::db::rfc5280::{ID_CE_CERTIFICATE_ISSUER, ID_CE_CRL_REASONS};
use der::{AnyRef, Decode, Reader as _, SliceReader, Tag};
use x509_cert::Version;
use x509_cert::crl::RevokedCert;
use x509_cert::ext::pkix::CrlReason;
use x509_cert::name::Name;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_cert::time::Time;

use crate::certificate::{Certificate, IssuerId};
use crate::clock::Timestamp;
use crate::serial::{Serial, SerialError};
use crate::signature::Signed;
use crate::text::{self, TextError, quoted};

/// A list whose signature has been checked.
#[derive(Debug)]
pub struct Crl {
    pub issuer: IssuerId,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
    pub serials: Vec<Serial>,
    /// How many of `serials` the CA has only put on hold.
    pub on_hold: usize,
    /// Those of `serials` that are on hold or superseded, which says nothing against their holder.
    pub blameless: BTreeSet<Serial>,
    pub der: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum CrlError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("it holds no CRL (expected PEM or DER)")]
    Missing,
    #[error("the CRL is malformed: {0}")]
    Malformed(#[from] der::Error),
    #[error(transparent)]
    Serial(#[from] SerialError),
    #[error(
        "the CRL's issuer {0} is not a configured CA; add its certificate to the client CA file"
    )]
    UnknownIssuer(String),
    #[error("the CRL's signature algorithm is unsupported; sign it with SHA-256 or better")]
    UnsupportedAlgorithm,
    #[error("the CRL's signature was not made by the configured CA {0}")]
    BadSignature(String),
    #[error("the key usage of the CA {0} does not allow signing CRLs")]
    NotCrlSigner(String),
    #[error("the CRL is indirect: it lists certificates of other CAs, which is unsupported")]
    Indirect,
}

/// What we need of `TBSCertList` (RFC 5280, 5.1). The type in `x509-cert` refuses version 1, which
/// `openssl ca` writes by default, and decodes all entries at once, though there can be millions.
struct Content<'a> {
    issuer: Name,
    this_update: Time,
    next_update: Option<Time>,
    entries: &'a [u8],
}

impl Crl {
    /// Reads every CRL of a file. Each must be signed by one of `authorities`.
    pub fn verify_all(file: &[u8], authorities: &[&Certificate]) -> Result<Vec<Self>, CrlError> {
        let objects = text::der_objects(file, "CRL")?;
        if objects.is_empty() {
            return Err(CrlError::Missing);
        }
        objects.into_iter().map(|der| Self::verify(der, authorities)).collect()
    }

    fn verify(der: Vec<u8>, authorities: &[&Certificate]) -> Result<Self, CrlError> {
        let signed = Signed::from_der(&der)?;
        let content = signed.content.sequence(Content::read)?;
        let name = quoted(&content.issuer.to_string());
        let mut candidates =
            authorities.iter().filter(|ca| *ca.subject() == content.issuer).peekable();
        if candidates.peek().is_none() {
            return Err(CrlError::UnknownIssuer(name));
        }
        if !signed.has_supported_algorithm() {
            return Err(CrlError::UnsupportedAlgorithm);
        }
        let Some(ca) = candidates.find(|ca| signed.is_signed_by(ca.spki())) else {
            return Err(CrlError::BadSignature(name));
        };
        if !ca.may_sign_crls() {
            return Err(CrlError::NotCrlSigner(name));
        }

        let mut crl = Self {
            issuer: ca.as_issuer(),
            this_update: Timestamp::from_x509(content.this_update),
            next_update: content.next_update.map(Timestamp::from_x509),
            serials: Vec::new(),
            on_hold: 0,
            blameless: BTreeSet::new(),
            der: Vec::new(),
        };
        let mut entries = SliceReader::new(content.entries)?;
        while !entries.is_finished() {
            crl.add(&entries.decode()?)?;
        }
        Ok(Self { der, ..crl })
    }

    fn add(&mut self, entry: &RevokedCert) -> Result<(), CrlError> {
        let serial = Serial::from_bytes(entry.serial_number.as_bytes())?;
        for extension in entry.crl_entry_extensions.iter().flatten() {
            if extension.extn_id == ID_CE_CERTIFICATE_ISSUER {
                return Err(CrlError::Indirect);
            }
            if extension.extn_id == ID_CE_CRL_REASONS {
                match CrlReason::from_der(extension.extn_value.as_bytes())? {
                    // In a delta CRL this entry says the opposite of "revoked".
                    CrlReason::RemoveFromCRL => return Ok(()),
                    reason @ (CrlReason::CertificateHold | CrlReason::Superseded) => {
                        self.on_hold += usize::from(reason == CrlReason::CertificateHold);
                        self.blameless.insert(serial);
                    }
                    _ => {}
                }
            }
        }
        self.serials.push(serial);
        Ok(())
    }
}

impl<'a> Content<'a> {
    fn read(fields: &mut SliceReader<'a>) -> der::Result<Self> {
        let _version: Option<Version> = fields.decode()?;
        let _algorithm: AlgorithmIdentifierOwned = fields.decode()?;
        let issuer = fields.decode()?;
        let this_update = fields.decode()?;
        let mut content = Self { issuer, this_update, next_update: fields.decode()?, entries: &[] };
        if !fields.is_finished() && Tag::peek(fields)? == Tag::Sequence {
            content.entries = fields.decode::<AnyRef<'a>>()?.value();
        }
        if !fields.is_finished() {
            let _extensions: AnyRef<'a> = fields.decode()?;
        }
        Ok(content)
    }
}

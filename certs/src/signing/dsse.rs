//! The Dead Simple Signing Envelope, version 1, with one signature.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use super::{Countersignature, Evidence, FormatError, MAX_SIGNATURE_BYTES};
use crate::certificate::Certificate;
use crate::jose::from_base64url;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Envelope {
    pub(super) payload_type: String,
    pub(super) payload: Base64,
    signatures: [Signature; 1],
}

/// Other verifiers ignore the two fields that we add.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Signature {
    /// Only a hint.
    #[serde(default)]
    keyid: String,
    sig: Base64,
    /// PEM: the signer's, then its issuer's.
    certificates: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    countersignature: Option<Base64>,
}

#[derive(Clone, Debug)]
pub(super) struct Base64(pub(super) Vec<u8>);

impl Envelope {
    /// The pre-authentication encoding: the bytes that are signed. Each part follows its length.
    pub fn message(payload_type: &str, payload: &[u8]) -> Vec<u8> {
        let head = format!("DSSEv1 {} {payload_type} {} ", payload_type.len(), payload.len());
        [head.as_bytes(), payload].concat()
    }

    pub fn new(
        payload_type: &str,
        payload: Vec<u8>,
        evidence: Evidence,
    ) -> Result<Self, FormatError> {
        let Evidence { work, authority, signature, countersignature } = evidence;
        let mut envelope = Self::signed_by(payload_type, payload, &work, signature);
        let [entry] = &mut envelope.signatures;
        entry.certificates += &authority.to_pem();
        entry.countersignature = countersignature.map(|it| it.to_der().map(Base64)).transpose()?;
        Ok(envelope)
    }

    pub(super) fn signed_by(
        payload_type: &str,
        payload: Vec<u8>,
        signer: &Certificate,
        signature: Vec<u8>,
    ) -> Self {
        let signature = Signature {
            keyid: signer.key_fingerprint().to_string(),
            sig: Base64(signature),
            certificates: signer.to_pem(),
            countersignature: None,
        };
        let payload_type = payload_type.to_owned();
        Self { payload_type, payload: Base64(payload), signatures: [signature] }
    }

    pub(super) fn signed_bytes(&self) -> Vec<u8> {
        Self::message(&self.payload_type, &self.payload.0)
    }

    pub(super) fn signature(&self) -> &[u8] {
        &self.signatures[0].sig.0
    }

    pub(super) fn certificates<const N: usize>(&self) -> Result<[Certificate; N], FormatError> {
        let pem = &self.signatures[0].certificates;
        let wrong = || FormatError::Shape("it carries the wrong certificates");
        if pem.len() > MAX_SIGNATURE_BYTES {
            return Err(wrong());
        }
        Certificate::parse_all(pem.as_bytes())?.try_into().map_err(|_| wrong())
    }

    pub(super) fn evidence(&self) -> Result<Evidence, FormatError> {
        let [work, authority] = self.certificates()?;
        let counter = self.signatures[0].countersignature.as_ref();
        let counter = counter.filter(|der| der.0.len() <= MAX_SIGNATURE_BYTES);
        let countersignature = counter.map(|der| Countersignature::from_der(&der.0)).transpose()?;
        Ok(Evidence { work, authority, signature: self.signature().to_vec(), countersignature })
    }
}

impl std::fmt::Display for Base64 {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&STANDARD.encode(&self.0))
    }
}

/// DSSE allows either alphabet.
impl std::str::FromStr for Base64 {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bytes = STANDARD.decode(text).ok();
        let bytes = bytes.or_else(|| from_base64url(text.trim_end_matches('=')));
        bytes.map(Self).ok_or("a field is not base64")
    }
}

crate::serde_as_text!(Base64);

//! OCSP requests and responses (RFC 6960). A bridge authority signs its own responses.

#![expect(clippy::unnested_or_patterns, reason = "`Choice` derives them")]

use std::time::Duration;

use aws_lc_rs::digest;
use der::asn1::{BitString, GeneralizedTime, Int, Null, ObjectIdentifier as Oid, OctetString};
use der::oid::db::rfc5912::{ID_SHA_1, ID_SHA_256, ID_SHA_384, ID_SHA_512};
use der::oid::db::rfc6960::{ID_PKIX_OCSP_BASIC, ID_PKIX_OCSP_NONCE};
use der::{Any, Choice, Decode as _, Encode as _, Enumerated, Sequence};
use x509_cert::ext::pkix::CrlReason;
use x509_cert::ext::{Extension, Extensions};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoRef};

use crate::authority::AuthorityError;
use crate::certificate::Certificate;
use crate::clock::Timestamp;
use crate::digest::Sha256;
use crate::profile::BACKDATING;
use crate::serial::Serial;
use crate::signing_ca::{Listing, Seal, SigningCa, date_time};

/// Holds a signed request with its certificates.
pub const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Clients ask about one certificate, or a few.
const MAX_QUESTIONS: usize = 16;
/// The 128 bytes of RFC 9654, in their DER wrapping.
const MAX_NONCE_BYTES: usize = 131;

/// Any signature on it is ignored, since anyone may ask.
pub struct Request {
    questions: Vec<CertId>,
    nonce: Option<Extension>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Good,
    Revoked(Listing),
    Unknown,
}

/// `OCSPResponseStatus`. All but the first make a response of their own, with no signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumerated)]
#[repr(u32)]
pub enum Outcome {
    Successful = 0,
    MalformedRequest = 1,
    TryLater = 3,
    Unauthorized = 6,
}

impl Request {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let der = Some(der).filter(|der| der.len() <= MAX_REQUEST_BYTES)?;
        let TbsRequest { list, extensions, .. } = OcspRequest::from_der(der).ok()?.content;
        let (nonces, others): (Vec<_>, Vec<_>) =
            extensions.into_iter().flatten().partition(|it| it.extn_id == ID_PKIX_OCSP_NONCE);
        let nonce = nonces.into_iter().next().map(|it| Extension { critical: false, ..it });
        let mut others = others.iter().chain(list.iter().flat_map(|it| &it.extensions).flatten());
        // What is repeated under our signature has little room for content of the client's choice.
        let is_sound = (1..=MAX_QUESTIONS).contains(&list.len())
            && list.iter().all(|single| single.id.is_plain())
            && !others.any(|extension| extension.critical)
            && nonce
                .iter()
                .all(|it| (1..=MAX_NONCE_BYTES).contains(&it.extn_value.as_bytes().len()));
        is_sound.then(|| Self { questions: list.into_iter().map(|it| it.id).collect(), nonce })
    }

    /// Whether its first question is about a certificate of this CA.
    pub fn is_for(&self, ca: &Certificate) -> bool {
        self.questions.first().is_some_and(|id| id.is_under(ca))
    }

    /// For each question, the serial if it is one of this CA's.
    pub fn serials_under(&self, ca: &Certificate) -> Vec<Option<Serial>> {
        let serial = |id: &CertId| Serial::from_bytes(id.serial.as_bytes()).ok();
        self.questions.iter().map(|id| serial(id).filter(|_| id.is_under(ca))).collect()
    }

    /// The same for all requests that one response can answer. `None` with a nonce.
    pub fn cache_key(&self) -> Option<Sha256> {
        self.questions.to_der().ok().filter(|_| self.nonce.is_none()).map(|der| Sha256::of(&der))
    }

    /// A signed response, with one of `answers` for each question.
    pub fn respond(
        &self,
        ca: &SigningCa,
        answers: &[Answer],
        lifetime: Duration,
        now: Timestamp,
    ) -> Result<Vec<u8>, AuthorityError> {
        let single = |(id, answer): (&CertId, &Answer)| {
            let status = match *answer {
                Answer::Good => CertStatus::Good(Null),
                Answer::Revoked(Listing { since, reason }) => CertStatus::Revoked(RevokedInfo {
                    time: time(since)?,
                    reason: Some(reason).filter(|reason| *reason != CrlReason::Unspecified),
                }),
                Answer::Unknown => CertStatus::Unknown(Null),
            };
            let (this_update, next_update) = (time(now - BACKDATING)?, time(now + lifetime)?);
            Ok(SingleResponse { id: id.clone(), status, this_update, next_update })
        };
        let certificate = ca.certificate();
        let key_hash = digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, key_bits(certificate)?);
        let content = ResponseData {
            responder_key: OctetString::new(key_hash.as_ref())?,
            produced_at: time(now)?,
            responses: self
                .questions
                .iter()
                .zip(answers)
                .map(single)
                .collect::<der::Result<_>>()?,
            extensions: self.nonce.clone().map(|nonce| vec![nonce]),
        };
        let Seal { algorithm, signature } = ca.seal(&content)?;
        let under_root = ca.chain().take(ca.above().len());
        let certificates =
            under_root.map(|ca| Any::from_der(ca.der())).collect::<Result<_, _>>()?;
        let basic = BasicResponse { content, algorithm, signature, certificates };
        let body = ResponseBytes {
            kind: ID_PKIX_OCSP_BASIC,
            response: OctetString::new(basic.to_der()?)?,
        };
        Ok(OcspResponse { outcome: Outcome::Successful, body: Some(body) }.to_der()?)
    }
}

impl Outcome {
    /// The whole response.
    pub fn to_response(self) -> Vec<u8> {
        OcspResponse { outcome: self, body: None }.to_der().unwrap_or_default()
    }
}

impl CertId {
    fn hash(&self) -> Option<&'static digest::Algorithm> {
        match self.algorithm.oid {
            ID_SHA_1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            ID_SHA_256 => Some(&digest::SHA256),
            ID_SHA_384 => Some(&digest::SHA384),
            ID_SHA_512 => Some(&digest::SHA512),
            _ => None,
        }
    }

    fn is_plain(&self) -> bool {
        let lengths = [&self.name_hash, &self.key_hash].map(|hash| hash.as_bytes().len());
        self.hash().is_some_and(|hash| lengths == [hash.output_len(); 2])
            && self.algorithm.parameters.as_ref().is_none_or(Any::is_null)
            // A negative number would be read as the serial that has the same bytes.
            && self.serial.as_bytes().first().is_some_and(|first| *first < 0x80)
            && self.serial.as_bytes().len() <= Serial::BYTES + 1
    }

    fn is_under(&self, ca: &Certificate) -> bool {
        let hashes_to = |content: &[u8], value: &OctetString| {
            self.hash().is_some_and(|it| digest::digest(it, content).as_ref() == value.as_bytes())
        };
        key_bits(ca).is_ok_and(|key| hashes_to(key, &self.key_hash))
            && ca.subject().to_der().is_ok_and(|name| hashes_to(&name, &self.name_hash))
    }
}

fn key_bits(ca: &Certificate) -> der::Result<&[u8]> {
    Ok(SubjectPublicKeyInfoRef::from_der(ca.spki())?.subject_public_key.raw_bytes())
}

fn time(time: Timestamp) -> der::Result<GeneralizedTime> {
    date_time(time).map(GeneralizedTime::from_date_time)
}

#[derive(Sequence)]
struct OcspRequest {
    content: TbsRequest,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    signature: Option<Any>,
}

#[derive(Sequence)]
struct TbsRequest {
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    version: Option<u8>,
    #[asn1(context_specific = "1", tag_mode = "EXPLICIT", optional = "true")]
    requestor: Option<Any>,
    list: Vec<SingleRequest>,
    #[asn1(context_specific = "2", tag_mode = "EXPLICIT", optional = "true")]
    extensions: Option<Extensions>,
}

#[derive(Sequence)]
struct SingleRequest {
    id: CertId,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    extensions: Option<Extensions>,
}

#[derive(Clone, Sequence)]
struct CertId {
    algorithm: AlgorithmIdentifierOwned,
    name_hash: OctetString,
    key_hash: OctetString,
    serial: Int,
}

#[derive(Sequence)]
struct OcspResponse {
    outcome: Outcome,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    body: Option<ResponseBytes>,
}

#[derive(Sequence)]
struct ResponseBytes {
    kind: Oid,
    response: OctetString,
}

#[derive(Sequence)]
struct BasicResponse {
    content: ResponseData,
    algorithm: AlgorithmIdentifierOwned,
    signature: BitString,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT")]
    certificates: Vec<Any>,
}

#[derive(Sequence)]
struct ResponseData {
    /// By key, since an outside CA may give two authorities one name.
    #[asn1(context_specific = "2", tag_mode = "EXPLICIT")]
    responder_key: OctetString,
    produced_at: GeneralizedTime,
    responses: Vec<SingleResponse>,
    #[asn1(context_specific = "1", tag_mode = "EXPLICIT", optional = "true")]
    extensions: Option<Extensions>,
}

#[derive(Sequence)]
struct SingleResponse {
    id: CertId,
    status: CertStatus,
    this_update: GeneralizedTime,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT")]
    next_update: GeneralizedTime,
}

#[derive(Choice)]
enum CertStatus {
    #[asn1(context_specific = "0", tag_mode = "IMPLICIT")]
    Good(Null),
    #[asn1(context_specific = "1", tag_mode = "IMPLICIT", constructed = "true")]
    Revoked(RevokedInfo),
    #[asn1(context_specific = "2", tag_mode = "IMPLICIT")]
    Unknown(Null),
}

#[derive(Sequence)]
struct RevokedInfo {
    time: GeneralizedTime,
    #[asn1(context_specific = "0", tag_mode = "EXPLICIT", optional = "true")]
    reason: Option<CrlReason>,
}

//! One fingerprint for a key, however it is encoded.
//!
//! A curve point can be compressed (SEC 1, 2.3.3), and AWS-LC also verifies with a key that is
//! wrapped in a second `SubjectPublicKeyInfo`. If each form had its own fingerprint, a banned key
//! could come back in another.

use aws_lc_rs::encoding::AsDer as _;
use aws_lc_rs::signature::{self as lc, ParsedPublicKey, VerificationAlgorithm};
use der::asn1::BitStringRef;
use der::{AnyRef, Decode as _, Encode as _, Sequence};
use rustls_pki_types::{AlgorithmIdentifier, alg_id};

use crate::digest::Sha256;

/// Every kind of key that a handshake can verify, with an algorithm that parses it.
static PARSERS: [(AlgorithmIdentifier, &dyn VerificationAlgorithm); 8] = [
    (alg_id::ECDSA_P256, &lc::ECDSA_P256_SHA256_ASN1),
    (alg_id::ECDSA_P384, &lc::ECDSA_P384_SHA384_ASN1),
    (alg_id::ECDSA_P521, &lc::ECDSA_P521_SHA512_ASN1),
    (alg_id::ED25519, &lc::ED25519),
    (alg_id::RSA_ENCRYPTION, &lc::RSA_PKCS1_2048_8192_SHA256),
    (alg_id::ML_DSA_44, &lc::ML_DSA_44),
    (alg_id::ML_DSA_65, &lc::ML_DSA_65),
    (alg_id::ML_DSA_87, &lc::ML_DSA_87),
];
const CURVES: [AlgorithmIdentifier; 3] =
    [alg_id::ECDSA_P256, alg_id::ECDSA_P384, alg_id::ECDSA_P521];

/// RFC 5280, 4.1.
#[derive(Sequence)]
struct Spki<'a> {
    algorithm: AnyRef<'a>,
    key: BitStringRef<'a>,
}

/// The SHA-256 of the key's usual encoding. What cannot be parsed verifies nothing, and is hashed
/// as it is.
pub(crate) fn canonical(spki: &[u8]) -> Sha256 {
    Sha256::of(usual_encoding(spki).as_deref().unwrap_or(spki))
}

/// The canonical fingerprint, and then the hashes of the key's other encodings.
pub(crate) fn all(spki: &[u8]) -> Vec<Sha256> {
    let usual = usual_encoding(spki).unwrap_or_else(|| spki.to_vec());
    let mut hashes = vec![Sha256::of(&usual)];
    for encoding in other_point_forms(&usual).unwrap_or_default().iter().chain([&spki.to_vec()]) {
        let hash = Sha256::of(encoding);
        if !hashes.contains(&hash) {
            hashes.push(hash);
        }
    }
    hashes
}

fn usual_encoding(spki: &[u8]) -> Option<Vec<u8>> {
    let Spki { algorithm, key } = Spki::from_der(spki).ok()?;
    let (_, parser) = PARSERS.iter().find(|(id, _)| id.as_ref() == algorithm.value())?;
    let parsed = ParsedPublicKey::new(*parser, key.raw_bytes()).ok()?;
    Some(parsed.as_der().ok()?.as_ref().to_vec())
}

/// The compressed and the hybrid form of an uncompressed point.
fn other_point_forms(usual: &[u8]) -> Option<Vec<Vec<u8>>> {
    let Spki { algorithm, key } = Spki::from_der(usual).ok()?;
    CURVES.iter().find(|id| id.as_ref() == algorithm.value())?;
    let xy = key.raw_bytes().strip_prefix(&[4])?;
    let (x, parity) = (xy.get(..xy.len() / 2)?, xy.last()? & 1);
    let encode = |point: Vec<u8>| {
        Spki { algorithm, key: BitStringRef::from_bytes(&point).ok()? }.to_der().ok()
    };
    [[&[2 | parity], x].concat(), [&[6 | parity], xy].concat()].into_iter().map(encode).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::{KeyType, PrivateKey};

    #[test]
    fn every_encoding_of_a_key_has_the_fingerprint_of_the_usual_one() {
        for key_type in [KeyType::P256, KeyType::Ed25519, KeyType::MlDsa65] {
            let key = PrivateKey::generate(key_type).unwrap().public_key().unwrap();
            let usual = key.spki();
            let algorithm = Spki::from_der(usual).unwrap().algorithm;
            let wrapped = Spki { algorithm, key: BitStringRef::from_bytes(usual).unwrap() };
            let mut encodings = other_point_forms(usual).unwrap_or_default();
            assert_eq!(encodings.len(), if key_type == KeyType::P256 { 2 } else { 0 });
            encodings.extend([usual.to_vec(), wrapped.to_der().unwrap()]);
            for encoding in encodings {
                assert_eq!(canonical(&encoding), Sha256::of(usual), "{key_type}");
                assert_eq!(all(&encoding)[0], Sha256::of(usual));
                assert!(all(&encoding).contains(&Sha256::of(&encoding)));
            }
        }
    }
}

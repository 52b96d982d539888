//! Properties of the header parsing, from a fixed seed, and the habits of published clients.

use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::*;
use crate::jose::base64url;
use crate::{KeyType, PrivateKey, Timestamp};

const HEADERS: [HeaderName; 4] = [SIGNATURE, SIGNATURE_INPUT, SIGNATURE_KEY, CONTENT_DIGEST];
const HOST: &str = "gateway.test";

#[derive(Clone)]
struct Request {
    method: Method,
    authority: String,
    target: PathAndQuery,
    headers: HeaderMap,
    body: Vec<u8>,
}

fn now() -> Timestamp {
    Timestamp::from_seconds(1_800_000_000)
}

fn signer(is_p256: bool) -> Signer {
    let key_type = if is_p256 { KeyType::P256 } else { KeyType::Ed25519 };
    Signer::of(PrivateKey::generate(key_type).unwrap()).unwrap()
}

fn provider() -> ServerId {
    format!("https://{HOST}").parse().unwrap()
}

impl Request {
    fn new(target: &str, body: &[u8]) -> Self {
        Self {
            method: Method::POST,
            authority: HOST.to_owned(),
            target: target.parse().unwrap(),
            headers: HeaderMap::new(),
            body: body.to_vec(),
        }
    }

    /// Under the scheme numbered `scheme`. `root` stands for the provider or the durable key.
    fn signed(mut self, root: &Signer, scheme: usize) -> Self {
        let other = signer(false);
        let claims = AgentClaims {
            subject: format!("aauth:a@{HOST}").parse().unwrap(),
            key: other.key().clone(),
            parent: None,
            person_server: None,
            enrollment: None,
        };
        let end = now() + Duration::from_hours(1);
        let agent = root.agent_token(&provider(), &claims, now(), end).unwrap();
        let naming = root.naming_token(other.key(), now()).unwrap();
        let (key, presenting) = [
            (root, Presenting::Key),
            (&other, Presenting::AgentToken(&agent)),
            (&other, Presenting::NamingToken(&naming)),
        ][scheme];
        let line = (&self.method, self.authority.as_str(), &self.target);
        key.sign_request(line, &mut self.headers, &self.body, presenting, now()).unwrap();
        self
    }

    /// As another implementation would, from the lines of a base.
    fn signed_by_hand(mut self, key: &PrivateKey, lines: &[(&str, &str)]) -> Self {
        let listed: Vec<_> = lines.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        let member = r#"sig=jwks;url="https://a.test/keys";kid="1""#;
        let input =
            format!(r#"({} "signature-key");created={}"#, listed.join(" "), now().seconds());
        let lines = lines.iter().map(|(name, value)| format!("\"{name}\": {value}"));
        let last = format!("\"signature-key\": {member}\n\"@signature-params\": {input}");
        let base = lines.chain([last]).collect::<Vec<_>>().join("\n");
        let signature = base64url(&key.sign(base.as_bytes()).unwrap());
        self.set(SIGNATURE_KEY, member);
        self.set(SIGNATURE_INPUT, &format!("sig={input}"));
        self.set(SIGNATURE, &format!("sig=:{signature}:"));
        self
    }

    fn set(&mut self, name: HeaderName, value: &str) {
        self.headers.insert(name, value.parse().unwrap());
    }

    fn verify(&self, root: &Key) -> Result<Verified, SignatureError> {
        let signature = Signature::parse(&self.headers, Dialect::Current)?;
        signature.check_terms(!self.body.is_empty(), Duration::from_mins(1), now())?;
        let key = match &signature.scheme {
            Scheme::Jwt(token) => &token.verify(root, &provider(), now())?.key,
            Scheme::JktJwt(token) => token.verify(root, &provider(), now())?,
            _ => root,
        };
        let message = Message {
            method: &self.method,
            authority: &self.authority,
            path: self.target.path(),
            query: self.target.query(),
            headers: &self.headers,
        };
        signature.body_rule(true).check(&self.body)?;
        signature.verify(&message, key)
    }
}

/// Text that is close to a structured field.
fn almost_structured() -> impl Strategy<Value = String> {
    let piece = prop_oneof![
        "sig=|\\(|\\)| |;|,|\"|:|=|\\?1|-|\\\\",
        "hwk|jwt|jkt-jwt|jwks_uri|jwks|created|expires|kty|alg|sha-256",
        "\"@method\"|\"signature-key\"|\"content-digest\"|\"OKP\"|\"e30\\.e30\\.\"",
        "[0-9]{1,17}|[ -~]{0,6}",
    ];
    prop::collection::vec(piece, 0..16).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), ..ProptestConfig::default() })]

    #[test]
    fn what_is_signed_verifies_and_nothing_else_does(
        target in "(/[a-z0-9%~.]{1,8}){1,3}(\\?[a-z=&?]{0,8})?",
        body: Vec<u8>,
        is_p256: bool,
        scheme in 0..3_usize,
    ) {
        let root = signer(is_p256);
        let good = Request::new(&target, &body).signed(&root, scheme);
        prop_assert!(good.verify(root.key()).unwrap().is_unique);
        prop_assert!(good.verify(signer(is_p256).key()).is_err());
        for changed in [
            Request { method: Method::PUT, ..good.clone() },
            Request { authority: format!("{HOST}:444"), ..good.clone() },
            Request { target: format!("{target}x").parse().unwrap(), ..good.clone() },
            Request { body: [&body[..], b"x"].concat(), ..good.clone() },
        ] {
            prop_assert!(changed.verify(root.key()).is_err());
        }
    }

    #[test]
    fn an_edited_header_is_refused_or_means_the_same(
        header in 0..HEADERS.len(),
        place: Index,
        removed in 0..4_usize,
        inserted in almost_structured(),
        scheme in 0..3_usize,
    ) {
        let root = signer(false);
        let mut request = Request::new("/mcp", b"{}").signed(&root, scheme);
        let before = request.verify(root.key()).unwrap().fingerprint;
        let mut text = request.headers[&HEADERS[header]].to_str().unwrap().to_owned();
        let start = place.index(text.len());
        text.replace_range(start..text.len().min(start + removed), &inserted);
        request.set(HEADERS[header].clone(), &text);
        match request.verify(root.key()) {
            Ok(verified) => prop_assert_eq!(verified.fingerprint, before),
            Err(error) => prop_assert!(!error.to_string().contains("eyJhbGc"), "{error}"),
        }
    }

    #[test]
    fn any_headers_get_a_well_formed_refusal(
        texts in prop::array::uniform4(almost_structured()),
        noise: Vec<u8>,
        dialect in prop_oneof![Just(Dialect::Current), Just(Dialect::Legacy)],
    ) {
        let values = texts.iter().map(|text| HeaderValue::from_str(text).unwrap());
        let mut headers: HeaderMap = HEADERS.into_iter().zip(values).collect();
        if let Ok(line) = HeaderValue::from_bytes(&noise) {
            headers.append(SIGNATURE_KEY, line);
        }
        let response = Signature::parse(&headers, dialect).unwrap_err().response(&["jwt"]);
        let error = response.headers()[SIGNATURE_ERROR].as_bytes();
        prop_assert!(sfv::Parser::new(error).parse::<sfv::Dictionary>().unwrap().contains_key("error"));
    }

    #[test]
    fn created_must_be_within_the_window(offset in -200..200_i64) {
        let request = Request::new("/", b"").signed(&signer(false), 0);
        let signature = Signature::parse(&request.headers, Dialect::Current).unwrap();
        let at = Timestamp::from_seconds(now().seconds().saturating_add_signed(offset));
        let expected = match offset {
            ..-60 => Some(Fault::ClockSkew),
            61.. => Some(Fault::InvalidSignature),
            _ => None,
        };
        let outcome = signature.check_terms(false, Duration::from_mins(1), at);
        prop_assert_eq!(outcome.err().map(|error| error.fault), expected);
    }
}

#[test]
fn the_habits_of_published_clients_pass_and_widen_nothing() {
    // A P-256 key signs in DER here, and every signature is in unpadded base64url.
    for key_type in [KeyType::Ed25519, KeyType::P256] {
        let key = PrivateKey::generate(key_type).unwrap();
        let public = Key::of(crate::jose::Jwk::of(&key.public_key().unwrap()).unwrap()).unwrap();
        for (sent_to, target, authority, query, passes) in [
            ("Gateway.Test:443", "/?a", HOST, "?a", true),
            (HOST, "/?a", "gateway.test:443", "?a", true),
            ("[::1]", "/?a", "[::1]:443", "?a", true),
            (HOST, "/?a", HOST, "a", true),
            (HOST, "/", HOST, "?", true),
            (HOST, "/??a", HOST, "?a", false),
            ("gateway.test:8443", "/?a", HOST, "?a", false),
            (HOST, "/?a", "gateway.test:8443", "?a", false),
        ] {
            let lines =
                [("@method", "POST"), ("@authority", authority), ("@path", "/"), ("@query", query)];
            let request = Request { authority: sent_to.to_owned(), ..Request::new(target, b"") };
            let outcome = request.signed_by_hand(&key, &lines).verify(&public);
            assert_eq!(outcome.is_ok(), passes, "{sent_to} {target} {authority} {query}");
        }
    }
}

#[test]
fn every_digest_that_is_understood_must_match() {
    let digest =
        |algorithm, body: &[u8]| STANDARD.encode(aws_lc_rs::digest::digest(algorithm, body));
    let (short, long) = (&aws_lc_rs::digest::SHA256, &aws_lc_rs::digest::SHA512);
    for (value, passes) in [
        (format!("sha-512=:{}:", digest(long, b"a")), true),
        (format!("md5=:AAAA:, sha-256=:{}:", digest(short, b"a")), true),
        (format!("sha-256=:{}:, sha-512=:{}:", digest(short, b"a"), digest(long, b"b")), false),
        ("md5=:AAAA:".to_owned(), false),
        ("sha-256=::".to_owned(), false),
        ("sha-256=1".to_owned(), false),
    ] {
        let headers = HeaderMap::from_iter([(CONTENT_DIGEST, value.parse().unwrap())]);
        let rule = ContentDigest::parse(&headers).map(BodyRule::Digest);
        assert_eq!(rule.and_then(|rule| rule.check(b"a")).is_ok(), passes, "{value}");
    }
}

#[test]
fn a_server_identifier_has_one_spelling() {
    for good in ["https://a.example", "https://a.example:8443", "http://[::1]:80"] {
        assert_eq!(good.parse::<ServerId>().unwrap().as_str(), good);
    }
    let bad = "http://a.example https://A.example https://a.example/ https://u@a.example \
               https://a.example: https:// https://:1 a.example https://a.example?x";
    for text in bad.split(' ') {
        assert!(text.parse::<ServerId>().is_err(), "{text}");
    }
    assert_eq!(provider().path_of("https://gateway.test.other.test/keys"), None);
}

#[test]
fn a_public_server_is_not_called_by_a_local_name_or_another_port() {
    for authority in [HOST, "Gateway.test:443", "alias.test"] {
        assert!(provider().may_be_called(authority), "{authority}");
    }
    for authority in ["gateway.test:8443", "localhost", "LOCALHOST.", "127.0.0.1", "[::1]:443"] {
        assert!(!provider().may_be_called(authority), "{authority}");
    }
    assert!("https://localhost:9443".parse::<ServerId>().unwrap().may_be_called("127.0.0.1:1"));
}

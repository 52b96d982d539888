//! The OCSP responder follows the registry. The interop tests have OpenSSL verify its responses.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;

use crate::keys::steps::{chain_of, issuer_of, rotate};
use crate::kit::{Gateway, Identity, post, stage, wait_until};

/// The tags of `CertStatus`.
const GOOD: u8 = 0x80;
const REVOKED: u8 = 0xa1;
const UNKNOWN: u8 = 0x82;
const MALFORMED: [u8; 5] = [0x30, 3, 0x0a, 1, 1];
const UNAUTHORIZED: [u8; 5] = [0x30, 3, 0x0a, 1, 6];

/// A `CertID`, under an authority with an Ed25519 key and a common name alone.
struct Question(Vec<u8>);

fn tagged(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let head = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, short @ ..0x80] => vec![tag, short],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [head, content].concat()
}

fn sequence(parts: &[&[u8]]) -> Vec<u8> {
    tagged(0x30, parts)
}

fn find(haystack: &[u8], needle: &[u8]) -> Option<usize> {
    haystack.windows(needle.len()).position(|window| window == needle)
}

impl Question {
    fn about(identity: &Identity) -> Self {
        Self::with_serial(identity, identity.leaf().serial().significant_bytes())
    }

    fn with_serial(under: &Identity, serial: &[u8]) -> Self {
        let ca = &chain_of(under)[1];
        let common_name = tagged(0x0c, &[ca.common_name().unwrap().as_bytes()]);
        let name = sequence(&[&tagged(0x31, &[&sequence(&[&[6, 3, 0x55, 4, 3], &common_name])])]);
        let hash = |content: &[u8]| tagged(4, &[digest(&SHA256, content).as_ref()]);
        let sha256 = sequence(&[&[6, 9, 0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2, 1]]);
        let sign: &[u8] = if serial[0] < 0x80 { &[] } else { &[0] };
        let key = ca.spki().last_chunk::<32>().unwrap();
        Self(sequence(&[&sha256, &hash(&name), &hash(key), &tagged(2, &[sign, serial])]))
    }

    fn request(&self, times: usize, nonce: Option<&[u8]>) -> Vec<u8> {
        let extensions = nonce.map(|nonce| {
            let oid = [6, 9, 0x2b, 6, 1, 5, 5, 7, 0x30, 1, 2];
            tagged(0xa2, &[&sequence(&[&sequence(&[&oid, &tagged(4, &[&tagged(4, &[nonce])])])])])
        });
        let list = sequence(&[&sequence(&[&self.0]).repeat(times)]);
        sequence(&[&sequence(&[&list, &extensions.unwrap_or_default()])])
    }

    fn status_in(&self, response: &[u8]) -> u8 {
        response[find(response, &self.0).expect("the response is about it") + self.0.len()]
    }

    fn status(&self, gateway: &Gateway) -> u8 {
        self.status_in(&ask(gateway, self.request(1, None)))
    }
}

fn ask(gateway: &Gateway, request: Vec<u8>) -> Bytes {
    let reply = gateway.anonymous().send(post("/.drawbridge/pki/ocsp", request));
    assert_eq!(reply.is_ok().header("content-type"), Some("application/ocsp-response"));
    reply.body
}

#[test]
fn an_answer_changes_as_soon_as_the_command_returns() {
    let (_origin, gateway, agent) = stage();
    let question = Question::about(&agent);
    assert_eq!(question.status(&gateway), GOOD);
    for (command, status) in [("suspend", REVOKED), ("resume", GOOD), ("revoke", REVOKED)] {
        gateway.run(&format!("{command} {}", agent.serial)).succeeds();
        assert_eq!(question.status(&gateway), status, "{command}");
    }
}

#[test]
fn each_authority_answers_for_its_own_and_a_revoked_one_denies_all() {
    let (_origin, gateway, old) = stage();
    rotate(&gateway);
    let never_issued = Question::with_serial(&old, &[7]);
    let questions = [Question::about(&old), never_issued, Question::about(&gateway.issue("new"))];
    let statuses = || questions.each_ref().map(|question| question.status(&gateway));
    assert_eq!(statuses(), [GOOD, UNKNOWN, GOOD]);
    gateway.run(&format!("ca revoke {}", issuer_of(&old))).succeeds();
    assert_eq!(statuses(), [REVOKED, REVOKED, GOOD]);
}

#[test]
fn a_response_is_signed_again_only_for_a_nonce() {
    let (_origin, gateway, agent) = stage();
    let question = Question::about(&agent);
    let (plain, nonce) = (ask(&gateway, question.request(1, None)), b"sixteen bytes...");
    let with_nonce = || ask(&gateway, question.request(1, Some(nonce)));
    let first = with_nonce();
    assert!(find(&first, nonce).is_some());
    // Within one second, two signatures would be the same bytes.
    wait_until("a later response is made", || with_nonce() != first);
    assert_eq!(ask(&gateway, question.request(1, None)), plain);
}

#[test]
fn a_get_is_read_however_its_base64_is_escaped() {
    let (origin, gateway, agent) = stage();
    let question = Question::about(&agent);
    let nonce =
        [[0xff; 8], [0xfb, 0xef, 0xbe, 0, 0xfb, 0xef, 0xbe, 0], [0xfb, 0xef, 0xbe, 0, 0, 0, 0, 0]];
    let raw = STANDARD.encode(question.request(1, Some(nonce.as_flattened())));
    assert!(raw.contains("//") && raw.contains('+'), "{raw}");
    let escaped = raw.replace('/', "%2F").replace('+', "%2B").replace('=', "%3D");
    let for_urls = raw.replace('/', "_").replace('+', "-").replace('=', "");
    for spelling in [raw, escaped, for_urls] {
        let reply = gateway.anonymous().get(&format!("/.drawbridge/pki/ocsp/{spelling}"));
        assert_eq!(question.status_in(&reply.is_ok().body), GOOD, "{spelling}");
    }
    // The path is not normalised, and still leads nowhere else.
    assert_eq!(
        gateway.client(&agent).get("/.drawbridge/pki/ocsp/../../../public").body,
        MALFORMED[..]
    );
    assert!(origin.requests().is_empty());
}

#[test]
fn a_bad_request_gets_an_unsigned_refusal() {
    let ((_origin, gateway, agent), (_other_origin, _other, stranger)) = (stage(), stage());
    let question = Question::about(&agent);
    let whole = question.request(1, None);
    for request in [
        Vec::new(),
        whole[..whole.len() - 1].to_vec(),
        question.request(0, None),
        question.request(17, None),
        question.request(1, Some(&[1; 129])),
        vec![0x30; 20_000],
    ] {
        assert_eq!(ask(&gateway, request), MALFORMED[..]);
    }
    assert_eq!(ask(&gateway, Question::about(&stranger).request(1, None)), UNAUTHORIZED[..]);
    assert_eq!(question.status_in(&ask(&gateway, question.request(16, Some(&[1; 128])))), GOOD);
}

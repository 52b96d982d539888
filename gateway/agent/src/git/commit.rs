//! A commit object, as bytes: names and messages may be in any encoding.

use std::collections::BTreeMap;

use drawbridge_certs::signing::{Finding, Repository, Verdict, Verifier};

/// Far above any message that a person or a tool writes.
pub(super) const MAX_BYTES: usize = 16 << 20;
const SHA256_DIGITS: usize = 64;

pub struct Commit {
    pub id: String,
    pub(super) object: Vec<u8>,
}

impl Commit {
    pub fn verify(&self, verifier: &Verifier, repositories: &[Repository]) -> Finding {
        let (headers, message) = split(&self.object);
        let name = self.signature_header();
        let ends_in_signature = headers.last().is_some_and(|header| header.starts_with(name));
        // Unlike git, we leave any other `gpgsig` header in, so nothing unsigned can ride along.
        let (signatures, others): (Vec<_>, Vec<_>) =
            headers.into_iter().partition(|header| header.starts_with(name));
        let [signature] = signatures.as_slice() else {
            return match signatures.len() {
                0 => Finding::of(Verdict::Unsigned, "it has no signature"),
                _ => Finding::of(Verdict::Altered, "it has several signatures"),
            };
        };
        // Moved in between the parents, it would hide the later ones from git.
        if !ends_in_signature {
            return Finding::of(Verdict::Altered, "its signature is not its last header");
        }
        let unfolded = lines(&signature[name.len() - 1..]).map(|line| &line[1..]);
        let pem = unfolded.collect::<Vec<_>>().concat();
        verifier.detached(&pem, &[&others.concat(), message].concat(), repositories)
    }

    pub(super) fn parents(&self) -> Vec<String> {
        split(&self.object).0.into_iter().filter_map(parent_in).collect()
    }

    /// Without signatures, and with its parents replaced.
    pub(super) fn payload(&self, replaced: &BTreeMap<String, String>) -> Vec<u8> {
        let (headers, message) = split(&self.object);
        let mut payload = Vec::new();
        for header in headers {
            // A merged tag names its commit, and is of no use once that is no parent.
            let tagged =
                header.strip_prefix(b"mergetag object ").and_then(|it| it.get(..self.id.len()));
            let is_stale =
                tagged.is_some_and(|id| replaced.contains_key(&*String::from_utf8_lossy(id)));
            match parent_in(header).and_then(|parent| replaced.get(&parent)) {
                Some(parent) => payload.extend(format!("parent {parent}\n").bytes()),
                None if header.starts_with(b"gpgsig") || is_stale => {}
                None => payload.extend(header),
            }
        }
        payload.extend(message);
        payload
    }

    /// The object that `payload` and its signature make.
    pub(super) fn signed(&self, payload: &[u8], pem: &str) -> Vec<u8> {
        let (headers, message) = split(payload);
        let folded = pem.trim_end().replace('\n', "\n ") + "\n";
        [&headers.concat(), self.signature_header(), folded.as_bytes(), message].concat()
    }

    fn signature_header(&self) -> &'static [u8] {
        if self.id.len() == SHA256_DIGITS { b"gpgsig-sha256 " } else { b"gpgsig " }
    }
}

/// Each header with its continuation lines, and the rest from the empty line on.
fn split(object: &[u8]) -> (Vec<&[u8]>, &[u8]) {
    let (mut headers, mut rest) = (Vec::new(), object);
    while let Some(first) = lines(rest).next().filter(|line| *line != b"\n") {
        let continued = lines(&rest[first.len()..]).take_while(|line| line.starts_with(b" "));
        let (header, after) =
            rest.split_at(first.len() + continued.map(<[u8]>::len).sum::<usize>());
        headers.push(header);
        rest = after;
    }
    (headers, rest)
}

fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.split_inclusive(|byte| *byte == b'\n')
}

fn parent_in(header: &[u8]) -> Option<String> {
    let id = header.strip_prefix(b"parent ")?.trim_ascii_end();
    Some(String::from_utf8_lossy(id).to_ascii_lowercase())
}

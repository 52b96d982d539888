//! The one name of a repository, and the scopes that cover it.

use std::fmt;
use std::path::Path;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use wildmatch::WildMatch;

use crate::names::Scope;

/// Far above any forge's limit, and small enough for a certificate.
const MAX_BYTES: usize = 512;
/// The host of a repository that is a directory.
const LOCAL: &str = "localhost";
/// A name fits a URI as it is, and holds no wildcard.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// `host/owner/name`, with as many segments as the forge uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Repository {
    host: String,
    path: String,
}

/// It does not quote the URL, which may hold a password.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a git URL or a name like github.com/acme/widgets, of at most {MAX_BYTES} bytes")]
pub struct RepositoryError;

impl Repository {
    /// Reads a remote's URL as git does. A relative path starts at `directory`.
    pub fn of_remote(url: &str, directory: &Path) -> Result<Self, RepositoryError> {
        if split_url(url).is_some() {
            return url.parse();
        }
        let path = directory.join(url);
        let mut segments = Vec::new();
        for segment in path.as_os_str().as_encoded_bytes().split(|byte| *byte == b'/') {
            match segment {
                b"" | b"." => {}
                b".." => drop(segments.pop()),
                name => segments.push(percent_encode(name, ESCAPED).to_string()),
            }
        }
        format!("{LOCAL}/{}", segments.join("/")).parse()
    }

    /// Whether the scope is `sign:` and a glob that matches. The host and the path are matched
    /// apart, so that no path can pose as a host.
    pub fn is_covered_by(&self, scope: &Scope) -> bool {
        let Some(glob) = scope.as_str().strip_prefix("sign:") else { return false };
        let (host, path) = split_url(glob).unwrap_or_else(|| {
            let (first, rest) = glob.split_once('/').unwrap_or((glob, ""));
            let is_host = first.contains('.') || first.eq_ignore_ascii_case(LOCAL);
            if is_host { (first, rest) } else { ("*", glob) }
        });
        WildMatch::new_case_insensitive(host).matches(&self.host)
            && WildMatch::new(bare(path)).matches(&self.path)
    }
}

/// Takes a name, or a URL in any form but a relative path.
impl FromStr for Repository {
    type Err = RepositoryError;

    fn from_str(text: &str) -> Result<Self, RepositoryError> {
        let (host, path) =
            split_url(text).or_else(|| text.split_once('/')).ok_or(RepositoryError)?;
        let host = segment(&host.trim_end_matches('.').to_ascii_lowercase())?;
        let segments = bare(path).split('/').filter(|part| !part.is_empty()).map(segment);
        let path = segments.collect::<Result<Vec<_>, _>>()?.join("/");
        // A name must read as itself.
        if path.is_empty() || bare(&path) != path || host.len() + path.len() >= MAX_BYTES {
            return Err(RepositoryError);
        }
        Ok(Self { host, path })
    }
}

impl fmt::Display for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.host, self.path)
    }
}

crate::serde_as_text!(Repository);

/// The host and the path of a URL, an scp-like address or an absolute path.
fn split_url(url: &str) -> Option<(&str, &str)> {
    if url.starts_with('/') {
        return Some((LOCAL, url));
    }
    let (authority, path) = match url.split_once("://") {
        Some(("file", path)) => return Some((LOCAL, path.strip_prefix(LOCAL).unwrap_or(path))),
        Some((_, rest)) => {
            let rest = rest.split(['?', '#']).next().unwrap_or(rest);
            rest.split_once('/').unwrap_or((rest, ""))
        }
        None => {
            let address = url.split_once("]:").or_else(|| url.split_once(':'));
            address.filter(|(authority, _)| !authority.contains('/'))?
        }
    };
    let host = authority.rsplit('@').next().unwrap_or(authority);
    let host = match host.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next(),
        None => host.split(':').next(),
    };
    Some((host?, path))
}

fn bare(path: &str) -> &str {
    let path = path.trim_matches('/');
    path.strip_suffix(".git").unwrap_or(path).trim_end_matches('/')
}

fn segment(text: &str) -> Result<String, RepositoryError> {
    let bytes: Vec<u8> = percent_decode_str(text).collect();
    if matches!(bytes.as_slice(), b"" | b"." | b"..") || bytes.contains(&b'/') {
        return Err(RepositoryError);
    }
    Ok(percent_encode(&bytes, ESCAPED).to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(url: &str) -> Option<String> {
        let name = Repository::of_remote(url, Path::new("/srv/clone")).ok()?;
        assert_eq!(name.to_string().parse().as_ref(), Ok(&name));
        Some(name.to_string())
    }

    #[test]
    fn every_form_of_a_url_gives_one_name() {
        for url in [
            "https://example.com/acme/widgets",
            "https://user:p@ss@Example.COM:8443/acme/widgets.git/",
            "https://example.com./acme//%77idgets?token=secret",
            "ssh://git@example.com:2222/acme/widgets.git",
            "git://example.com/acme/widgets",
            "git@example.com:acme/widgets.git",
            "example.com:/acme/widgets",
        ] {
            assert_eq!(name(url).as_deref(), Some("example.com/acme/widgets"), "{url}");
        }
        for url in ["/srv/a b.git", "file:///srv/a%20b", "../a b/.git", "./../x/../a b"] {
            assert_eq!(name(url).as_deref(), Some("localhost/srv/a%20b"), "{url}");
        }
        assert_eq!(name("ssh://[::1]:22/a/b"), name("git@[::1]:a/b"));
        assert_eq!(name("h.test:a/*\u{1b}\n").as_deref(), Some("h.test/a/%2A%1B%0A"));
    }

    #[test]
    fn what_could_name_two_repositories_is_refused() {
        let long = format!("h.test:{}", "a".repeat(MAX_BYTES));
        for url in ["https://h.test", "https:///a", "h.test:a/../b", "h.test:a%2Fb", "/", &long] {
            assert_eq!(name(url), None, "{url}");
        }
    }

    #[test]
    fn a_glob_matches_the_name_or_the_path_alone() {
        let covers = |scope: &str, name: &str| {
            name.parse::<Repository>().unwrap().is_covered_by(&scope.parse().unwrap())
        };
        for scope in [
            "sign:*",
            "sign:acme/*",
            "sign:acme/widget?",
            "sign:GIT.example.com/acme/widgets",
            "sign:*.example.com/*",
            "sign:https://git.example.com/acme/widgets.git",
        ] {
            assert!(covers(scope, "git.example.com/acme/widgets"), "{scope}");
        }
        for (scope, name) in [
            ("*", "example.com/acme/widgets"),
            ("sign:", "example.com/acme/widgets"),
            ("sign:acme/widgets", "example.com/acme/widgets2"),
            ("sign:acme/*", "example.com/other/acme/widgets"),
            ("sign:example.com/*", "other.test/example.com/widgets"),
            ("sign:*.example.com/a", "other.test/git.example.com/a"),
        ] {
            assert!(!covers(scope, name), "{scope} {name}");
        }
    }
}

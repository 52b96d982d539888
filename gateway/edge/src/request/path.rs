//! One meaning for each path. What an origin could read differently from us is refused.

use std::borrow::Cow;
use std::fmt::Write as _;

use percent_encoding::percent_decode_str;

/// Decodes the escapes that RFC 3986 (6.2.2) calls needless, and spells the rest one way. The
/// result is what is matched and what is forwarded.
pub(crate) fn normalise(path: &str) -> Result<Cow<'_, str>, &'static str> {
    if !path.starts_with('/') {
        return Err("it does not start with a slash");
    }
    let is_plain = path.bytes().all(|byte| byte == b'/' || is_unreserved(byte));
    let normal = if is_plain { Cow::Borrowed(path) } else { Cow::Owned(respell(path)?) };
    if normal.as_bytes().windows(2).any(|pair| pair == b"//") {
        return Err("it has an empty segment");
    }
    // Some servers trim spaces before they resolve dots.
    let is_dots = |segment: &str| matches!(segment.replace("%20", "").as_str(), "." | "..");
    if normal.contains('.') && normal.split('/').any(is_dots) {
        return Err("it has a dot segment");
    }
    Ok(normal)
}

/// A normalised path as a lenient origin reads it: decoded, without case, and without the dots
/// and spaces that Windows drops from the end of a name.
pub(crate) fn fold(path: &str) -> Cow<'_, str> {
    if !path.bytes().any(|byte| matches!(byte, b'%' | b'.' | b'A'..=b'Z')) {
        return Cow::Borrowed(path);
    }
    let decoded = percent_decode_str(path).decode_utf8_lossy().to_uppercase().to_lowercase();
    let segments: Vec<_> =
        decoded.split('/').map(|name| name.trim_end_matches(['.', ' '])).collect();
    Cow::Owned(segments.join("/"))
}

/// Whether `prefix` is a whole-segment prefix of `path`.
pub(crate) fn covers(prefix: &str, path: &str) -> bool {
    prefix == "/"
        || path.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

fn respell(path: &str) -> Result<String, &'static str> {
    let mut normal = String::with_capacity(path.len());
    let mut rest = path.as_bytes();
    while let Some((&first, after)) = rest.split_first() {
        let escaped = first == b'%';
        let byte = if escaped { hex_pair(after).ok_or("it has a broken escape")? } else { first };
        rest = if escaped { &after[2..] } else { after };
        match byte {
            b'/' if escaped => return Err("it has an escaped slash"),
            b'\\' => return Err("it has a backslash"),
            b';' => return Err("it has a path parameter"),
            _ if byte.is_ascii_control() => return Err("it has a control character"),
            _ if is_unreserved(byte) || (!escaped && b"/!$&'()*+,=:@".contains(&byte)) => {
                normal.push(char::from(byte));
            }
            _ => _ = write!(normal, "%{byte:02X}"),
        }
    }
    // Overlong UTF-8 has hidden dots and slashes before.
    let decoded = percent_decode_str(&normal).decode_utf8().map_err(|_| "it is not UTF-8")?;
    if decoded.split('%').skip(1).any(|after| hex_pair(after.as_bytes()).is_some()) {
        return Err("it is escaped twice");
    }
    Ok(normal)
}

fn hex_pair(text: &[u8]) -> Option<u8> {
    let mut byte = [0];
    hex::decode_to_slice(text.get(..2)?, &mut byte).ok().map(|()| byte[0])
}

pub(crate) fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn ordinary_paths_keep_their_meaning() {
        let cases = [
            ("/", "/"),
            ("/mcp/", "/mcp/"),
            ("/%6dcp", "/mcp"),
            ("/.well-known/a.b", "/.well-known/a.b"),
            ("/a%20b/c:d@e", "/a%20b/c:d@e"),
            ("/caf%c3%a9", "/caf%C3%A9"),
            ("/café", "/caf%C3%A9"),
            ("/100%25", "/100%25"),
        ];
        for (path, normal) in cases {
            assert_eq!(normalise(path).as_deref(), Ok(normal));
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn an_accepted_path_is_stable_and_cannot_climb(
            path in r"(/|\.|a|%2[eEfF5]|%5[cC]|%3[bB]|%20|%|2e|;|\\|é|%c0%ae){1,8}",
        ) {
            if let Ok(normal) = normalise(&format!("/{path}")) {
                prop_assert_eq!(normalise(&normal), Ok(normal.clone()));
                let once = percent_decode_str(&normal).decode_utf8().unwrap();
                let twice = percent_decode_str(&once).decode_utf8().unwrap();
                prop_assert_eq!(twice.matches('/').count(), normal.matches('/').count());
                prop_assert!(!twice.contains(['\\', ';']));
                prop_assert!(twice.split('/').all(|segment| !matches!(segment.trim(), "." | "..")));
            }
        }
    }
}

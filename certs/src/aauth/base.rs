//! The signature base (RFC 9421, 2.5): the bytes that are signed.

use std::borrow::Cow;

use http::{HeaderMap, Method};

use super::{Fault, SignatureError};
use crate::text::quoted;

/// A request as it was sent, before anything has normalised its path.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub method: &'a Method,
    pub authority: &'a str,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub headers: &'a HeaderMap,
}

/// The ways in which published clients stray from the RFC. Neither lets one request pass for another.
#[derive(Clone, Copy, Default)]
pub(super) struct Habits {
    /// Python's `aauth` signs `:443` if the URL has it.
    keeps_default_port: bool,
    /// `@hellocoop/httpsig` signs `@query` without its `?`.
    drops_question_mark: bool,
}

impl Message<'_> {
    /// The habits that would change this base, the RFC's own way first.
    pub(super) fn habits(&self, covered: &[String]) -> impl Iterator<Item = Habits> + use<> {
        let authority = self.bare_authority();
        let has_default_port = !authority.contains(':') || authority.ends_with(']');
        // Otherwise a signature for `?a` would also be one for `??a`.
        let has_plain_query = covered.iter().any(|name| name == "@query")
            && !self.query.is_some_and(|query| query.starts_with('?'));
        [(false, false), (true, false), (false, true)]
            .into_iter()
            .filter(move |(port, query)| (!port || has_default_port) && (!query || has_plain_query))
            .map(|(keeps_default_port, drops_question_mark)| Habits {
                keeps_default_port,
                drops_question_mark,
            })
    }

    /// `parameters` is the serialised member of `Signature-Input`.
    pub(super) fn base(
        &self,
        covered: &[String],
        parameters: &str,
        habits: Habits,
    ) -> Result<String, SignatureError> {
        let mut base = String::new();
        for name in covered {
            base.extend(["\"", name, "\": ", &self.component(name, habits)?, "\n"]);
        }
        base.extend(["\"@signature-params\": ", parameters]);
        Ok(base)
    }

    fn component(&self, name: &str, habits: Habits) -> Result<Cow<'_, str>, SignatureError> {
        let port = if habits.keeps_default_port { ":443" } else { "" };
        let authority = || self.bare_authority().to_ascii_lowercase() + port;
        let path = if self.path.is_empty() { "/" } else { self.path };
        let target = || self.query.map_or(path.to_owned(), |query| format!("{path}?{query}"));
        let query = self.query.unwrap_or_default();
        Ok(match name {
            "@method" => self.method.as_str().into(),
            "@authority" => authority().into(),
            "@scheme" => "https".into(),
            "@path" => path.into(),
            "@query" if habits.drops_question_mark => query.into(),
            "@query" => format!("?{query}").into(),
            "@request-target" => target().into(),
            "@target-uri" => format!("https://{}{}", authority(), target()).into(),
            _ => field(self.headers, name).map(Cow::Owned).ok_or_else(|| {
                let cause = format!("the signature covers {}, which is not here", quoted(name));
                Fault::InvalidSignature.because(cause)
            })?,
        })
    }

    fn bare_authority(&self) -> &str {
        self.authority.strip_suffix(":443").unwrap_or(self.authority)
    }
}

/// All lines of a header as one value (RFC 9421, 2.1). `None` if it is absent or not ASCII.
pub(super) fn field(headers: &HeaderMap, name: &str) -> Option<String> {
    let lines = headers.get_all(name).iter().map(|line| line.to_str().ok().map(str::trim));
    lines.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty()).map(|all| all.join(", "))
}

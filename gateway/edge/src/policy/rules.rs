//! A route's rules for tools, prompts and resources. The first that matches decides.

use drawbridge_certs::text::quoted;
use drawbridge_certs::{Domain, Scope};
use drawbridge_revocation::Terms;
use http::header::{self, HeaderMap};
use wildmatch::WildMatch;

use crate::code::Code;
use crate::request::message::{self, Kind, Message, Subject};
use crate::request::settings::RouteSettings;
use crate::request::{Refusal, headers, path};

pub(crate) struct Rules(Vec<Rule>);

/// What the rules found in a request that they let through.
#[derive(Default)]
pub(super) struct Decision {
    /// The tools that count against the quota.
    pub(super) spending: Vec<String>,
    /// Whether the request asks for a list.
    pub(super) lists: bool,
}

struct Rule {
    kind: Kind,
    pattern: WildMatch,
    scope: Option<Scope>,
    spends: bool,
    domain_argument: Option<String>,
}

impl Rules {
    /// `None` if the route has no rule, and its bodies need not be read.
    pub(crate) fn of(route: &RouteSettings) -> Result<Option<Self>, String> {
        let rule = |kind, pattern: &str, scope: &Option<Scope>| {
            (
                pattern.to_owned(),
                Rule {
                    kind,
                    pattern: WildMatch::new(pattern),
                    scope: scope.clone(),
                    spends: false,
                    domain_argument: None,
                },
            )
        };
        let tools = route.tool.iter().map(|tool| {
            let (pattern, plain) = rule(Kind::Tool, &tool.name, &tool.scope);
            (
                pattern,
                Rule {
                    spends: tool.spends,
                    domain_argument: tool.domain_argument.clone(),
                    ..plain
                },
            )
        });
        let prompts =
            route.prompt.iter().map(|prompt| rule(Kind::Prompt, &prompt.name, &prompt.scope));
        let resources = route
            .resource
            .iter()
            .map(|resource| rule(Kind::Resource, &resource.uri, &resource.scope));
        let mut rules = Self(Vec::new());
        for (pattern, rule) in tools.chain(prompts).chain(resources) {
            if let Some(earlier) = rules.find(rule.kind, &pattern) {
                let (pattern, earlier) = (quoted(&pattern), quoted(&earlier.pattern.to_string()));
                return Err(format!(
                    "the rule for {pattern} would never apply, since {earlier} comes first; move it up"
                ));
            }
            rules.0.push(rule);
        }
        Ok(Some(rules).filter(|rules| !rules.0.is_empty()))
    }

    /// Decides on the body, since that is what the origin acts on.
    pub(super) fn decide(
        &self,
        messages: &[Message<'_>],
        terms: Option<&Terms>,
    ) -> Result<Decision, Refusal> {
        let mut decision = Decision::default();
        for message in messages {
            decision.lists |= message.is_list();
            for subject in message.subjects()? {
                let rule = self.permit(&subject, terms)?;
                rule.check_domain(message, terms)?;
                if rule.spends() {
                    decision.spending.push(subject.name);
                }
            }
        }
        Ok(decision)
    }

    /// `terms` is `None` for an anonymous client, which has no scopes.
    pub(super) fn permit(
        &self,
        subject: &Subject,
        terms: Option<&Terms>,
    ) -> Result<Match<'_>, Refusal> {
        if !self.0.iter().any(|rule| rule.kind == subject.kind) {
            return Ok(Match(None));
        }
        let deny = |cause: &str| {
            Refusal::new(Code::ScopeDenied, format!("{} {cause}", quoted(&subject.name)))
        };
        if subject.kind == Kind::Resource && !is_canonical(&subject.name) {
            return Err(deny("is not in canonical form, so no rule can be trusted to match it"));
        }
        let permit = |name| {
            let rule = self
                .find(subject.kind, name)
                .ok_or_else(|| deny("is not allowed on this route"))?;
            match &rule.scope {
                Some(scope) if !terms.is_some_and(|terms| terms.scopes.contains(scope)) => {
                    Err(deny(&format!("needs the scope {scope}")))
                }
                _ => Ok(Match(Some(rule))),
            }
        };
        // A server may drop a query or a fragment, so `a.key#.txt` must not pass for `*.txt`.
        if subject.kind == Kind::Resource
            && let Some((located, _)) = subject.name.split_once(['?', '#'])
        {
            permit(located)?;
        }
        permit(&subject.name)
    }

    fn find(&self, kind: Kind, name: &str) -> Option<&Rule> {
        self.0.iter().find(|rule| rule.kind == kind && rule.pattern.matches(name))
    }
}

/// The rule that allowed a subject, unless there is none for its kind.
pub(super) struct Match<'a>(Option<&'a Rule>);

impl Match<'_> {
    pub(super) fn spends(&self) -> bool {
        self.0.is_some_and(|rule| rule.spends)
    }

    /// A missing argument is refused too: the tool would fall back to a domain of its own choice.
    pub(super) fn check_domain(
        &self,
        message: &Message<'_>,
        terms: Option<&Terms>,
    ) -> Result<(), Refusal> {
        let allowed = terms
            .and_then(|terms| terms.allowance.as_ref())
            .map_or(&[][..], |allowance| &allowance.domains);
        let Some(argument) =
            self.0.and_then(|rule| rule.domain_argument.as_ref()).filter(|_| !allowed.is_empty())
        else {
            return Ok(());
        };
        let domain = message.text_argument(argument)?.and_then(|text| text.parse::<Domain>().ok());
        if domain.is_some_and(|domain| allowed.contains(&domain)) {
            return Ok(());
        }
        let allowed = allowed.iter().map(Domain::as_str).collect::<Vec<_>>().join(", ");
        Err(Refusal::new(
            Code::ScopeDenied,
            format!("the argument {} must be one of these domains: {allowed}", quoted(argument)),
        ))
    }
}

/// The messages of a request, provided that the origin cannot find others in it.
pub(super) fn inspect<'a>(
    headers: &HeaderMap,
    body: &'a [u8],
    is_websocket: bool,
) -> Result<Vec<Message<'a>>, Refusal> {
    let uninspectable = |message| Err(Refusal::new(Code::UninspectableBody, message));
    if is_websocket {
        uninspectable("a route with rules carries no WebSocket")
    } else if body.is_empty() || (is_utf8_json(headers)? && headers::is_identity_coded(headers)) {
        message::parse(body)
    } else {
        uninspectable("this route takes only uncompressed application/json in UTF-8")
    }
}

fn is_utf8_json(headers: &HeaderMap) -> Result<bool, Refusal> {
    let kind = headers::single(headers, &header::CONTENT_TYPE)?.and_then(|kind| kind.to_str().ok());
    let mut parts = kind.unwrap_or_default().split(';').map(str::trim);
    let is_utf8 = |parameter: &str| {
        ["", "charset=utf-8", "charset=\"utf-8\""]
            .iter()
            .any(|known| known.eq_ignore_ascii_case(parameter))
    };
    Ok(parts.next().is_some_and(|name| name.eq_ignore_ascii_case("application/json"))
        && parts.all(is_utf8))
}

/// Servers normalise a URI before they use it, so `file:///open/../secret` must not match the
/// rule for `file:///open/*`.
fn is_canonical(uri: &str) -> bool {
    let located = uri.split(['?', '#']).next().unwrap_or(uri);
    let Some((scheme, rest)) = located.split_once(':') else { return false };
    let (host, path) = match rest.strip_prefix("//") {
        Some(rest) => rest.split_at(rest.find('/').unwrap_or(rest.len())),
        None => ("", rest),
    };
    let is_literal =
        |part: &str| part.bytes().all(|c| c.is_ascii_graphic() && !b"%\\@".contains(&c));
    let has_plain_head = is_literal(scheme)
        && is_literal(host)
        && scheme == scheme.to_ascii_lowercase()
        && !matches!(host, "." | "..");
    // Escapes may be added, as for a template's braces, but none may turn out to be needless.
    let path = format!("/{}", path.strip_prefix('/').unwrap_or(path));
    let unreserved = |text: &str| {
        text.split('%')
            .skip(1)
            .filter_map(|after| u8::from_str_radix(after.get(..2)?, 16).ok())
            .any(path::is_unreserved)
    };
    has_plain_head && uri.trim() == uri && path::normalise(&path).is_ok() && !unreserved(&path)
}

#[cfg(test)]
mod tests {
    use super::is_canonical;

    #[test]
    fn a_uri_that_a_server_would_rewrite_is_not_canonical() {
        for uri in
            ["file:///open/a%20b.txt", "demo://box/{id}", "urn:x:1", "https://example.com/a?b=../c"]
        {
            assert!(is_canonical(uri), "{uri}");
        }
        for uri in [
            "file:///open/../secret",
            "file:///open/%2e%2e/x",
            "file:///%73ecret",
            "FILE:///a",
            "file:///a\\b",
            " file:///a",
            "file:////a",
            "a",
        ] {
            assert!(!is_canonical(uri), "{uri}");
        }
    }
}

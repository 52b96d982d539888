//! `Signature-Key`: where the key of a signature comes from.

use serde_json::{Map, Value};
use sfv::{Item, ListEntry};

use super::{AgentToken, Dialect, Fault, Key, NamingToken, SignatureError};
use crate::jose::from_base64url;
use crate::text::quoted;

/// Nothing in it is vouched for yet.
#[derive(Debug)]
pub enum Scheme {
    /// The key itself.
    Hwk(Key),
    /// An agent token, which confirms the key.
    Jwt(AgentToken),
    /// A token by which a durable key names the key.
    JktJwt(NamingToken),
    /// A key in the set that the metadata of `id` leads to.
    JwksUri { id: String, dwk: String, kid: String },
    /// A key in the set at `url`.
    Jwks { url: String, kid: String },
}

const OLDER_DIALECT: &str = "this is the older dialect, which needs `legacy = true` in [aauth]";

impl Scheme {
    pub(super) fn parse(member: &ListEntry, dialect: Dialect) -> Result<Self, SignatureError> {
        let malformed = || Fault::InvalidKey.because("signature-key must name a scheme");
        let ListEntry::Item(Item { bare_item, params }) = member else { return Err(malformed()) };
        let scheme = bare_item.as_token().ok_or_else(malformed)?.as_str();
        let optional = |name: &str| Some(params.get(name)?.as_string()?.as_str());
        let required = |name: &str| {
            optional(name).map(str::to_owned).ok_or_else(|| {
                Fault::InvalidKey.because(format!("the {scheme} scheme needs the string {name}"))
            })
        };
        let older = |name| optional(name).filter(|_| dialect == Dialect::Legacy);
        // The older dialect states the signing key's thumbprint, which is not taken on trust.
        let agrees = |key: &Key| match older("jkt") {
            Some(stated) if stated != key.id() => {
                Err(Fault::InvalidKey.because("jkt is not the signing key's thumbprint"))
            }
            _ => Ok(()),
        };
        if dialect == Dialect::Current
            && matches!((scheme, optional("kty"), optional("id")), ("hwk" | "jwks_uri", None, None))
            && optional("jwk").or(optional("uri")).is_some()
        {
            return Err(Fault::InvalidKey.because(OLDER_DIALECT));
        }
        match (scheme, older("jwk"), older("uri")) {
            ("hwk", Some(encoded), _) => {
                let jwk =
                    from_base64url(encoded).and_then(|json| serde_json::from_slice(&json).ok());
                let key = Key::from_json(&jwk.unwrap_or_default(), dialect)?;
                agrees(&key).map(|()| Self::Hwk(key))
            }
            ("hwk", None, _) => {
                required("kty")?;
                let members = ["kty", "crv", "x", "y", "n", "e", "d", "alg"].into_iter();
                let jwk: Map<_, _> = members
                    .filter_map(|name| Some((name.to_owned(), optional(name)?.into())))
                    .collect();
                Key::from_json(&Value::Object(jwk), dialect).map(Self::Hwk)
            }
            ("jwt", ..) => AgentToken::parse(required("jwt")?, dialect).map(Self::Jwt),
            ("jkt-jwt", ..) => {
                let token = NamingToken::parse(required("jwt")?, dialect)?;
                agrees(&token.named).map(|()| Self::JktJwt(token))
            }
            ("jwks_uri", _, Some(url)) => {
                Ok(Self::Jwks { url: url.to_owned(), kid: required("kid")? })
            }
            ("jwks_uri", _, None) => Ok(Self::JwksUri {
                id: required("id")?,
                dwk: required("dwk")?,
                kid: required("kid")?,
            }),
            ("jwks", ..) => Ok(Self::Jwks { url: required("url")?, kid: required("kid")? }),
            _ => Err(Fault::UnsupportedScheme
                .because(format!("the scheme {} is not supported", quoted(scheme)))),
        }
    }
}

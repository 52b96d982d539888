//! An invitation: one word with all that a new agent needs to find, trust and join a gateway.
//!
//! It reads `invite1.<place>.<token>`. The place is base64url of the CA's SHA-256, the agent's
//! name, a space and the gateway's URL. The token stays as it is, so secret scanners find it.

use std::fmt;
use std::str::FromStr;

use crate::digest::Sha256;
use crate::jose::{base64url, from_base64url};
use crate::names::AgentName;
use crate::secret::SecretKind;
use crate::text::is_unprintable;

const PREFIX: &str = "invite1.";
/// The hex digits with which a token ends.
const SECRET_DIGITS: usize = 64;

/// It holds a secret, so it has no `Debug`.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Invitation {
    pub url: String,
    /// The SHA-256 of the certificate that the gateway's own is checked against.
    pub ca: Sha256,
    pub agent: AgentName,
    /// An enrollment token for this one agent.
    pub token: String,
}

/// No variant quotes the text, which may be a secret.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvitationError {
    #[error("this is not an invitation, which starts with `{PREFIX}`")]
    Foreign,
    #[error("this is an enrollment token and not an invitation; `drawbridge enroll` takes it")]
    Token,
    #[error("the invitation is cut short or altered; copy all of it again")]
    Damaged,
}

impl Invitation {
    pub fn new(url: String, ca: Sha256, agent: AgentName, token: String) -> Self {
        Self { url, ca, agent, token }
    }

    /// Reads what follows the prefix, and ignores whatever follows the token.
    fn from_parts(text: &str) -> Option<Self> {
        let (place, rest) = text.split_once('.')?;
        let kind = SecretKind::EnrollmentToken;
        let (id, rest) = rest.strip_prefix(kind.prefix())?.split_once('_')?;
        let secret = rest.get(..SECRET_DIGITS)?;
        let token = format!("{}{id}_{secret}", kind.prefix());
        let place = from_base64url(place)?;
        let (ca, names) = place.split_first_chunk()?;
        let (agent, url) = str::from_utf8(names).ok()?.rsplit_once(' ')?;
        let is_whole =
            secret.bytes().all(|digit| digit.is_ascii_hexdigit()) && kind.digest(&token).is_some();
        is_whole.then_some(Self::new(url.to_owned(), Sha256(*ca), agent.parse().ok()?, token))
    }
}

/// Takes it as mail and chat deliver it: wrapped over lines, in quotes, or with its command.
impl FromStr for Invitation {
    type Err = InvitationError;

    fn from_str(text: &str) -> Result<Self, InvitationError> {
        let is_noise = |c: char| c.is_whitespace() || is_unprintable(c) || c == '>';
        let text: String = text.chars().filter(|c| !is_noise(*c)).collect();
        let Some((_, rest)) = text.split_once(PREFIX) else {
            let is_token = text.starts_with(SecretKind::EnrollmentToken.prefix());
            return Err(if is_token { InvitationError::Token } else { InvitationError::Foreign });
        };
        Self::from_parts(rest).ok_or(InvitationError::Damaged)
    }
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = format!("{} {}", self.agent, self.url);
        let place = base64url(&[&self.ca.0[..], names.as_bytes()].concat());
        write!(f, "{PREFIX}{place}.{}", self.token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Invitation {
        let (token, _) = SecretKind::EnrollmentToken.generate();
        let url = "https://mcp.example.com:9443".to_owned();
        Invitation::new(url, Sha256([0xff; 32]), "kim.laptop".parse().unwrap(), token)
    }

    #[test]
    fn it_survives_mail_and_chat() {
        let invitation = sample();
        let word = invitation.to_string();
        let (head, tail) = word.split_at(70);
        for text in [
            word.clone(),
            format!("Run `drawbridge join {word}`. See you_soon"),
            format!("> {head}\r\n> {tail}\r\n"),
            format!("\u{feff}{head}\u{200b}{tail}"),
        ] {
            assert!(text.parse() == Ok(invitation.clone()), "{text}");
        }
    }

    #[test]
    fn no_part_of_it_passes_for_the_whole() {
        let word = sample().to_string();
        for length in PREFIX.len()..word.len() {
            let error = word[..length].parse::<Invitation>().err();
            assert_eq!(error, Some(InvitationError::Damaged), "{length}");
        }
        assert_eq!(sample().token.parse::<Invitation>().err(), Some(InvitationError::Token));
    }
}

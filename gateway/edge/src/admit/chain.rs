//! Who a connection's certificate says the client is. This runs after every handshake, resumed
//! or not, so a session ticket grants nothing.

use std::rc::Rc;

use bytes::Bytes;
use drawbridge_certs::{
    AgentName, Certificate, ClientTrust, IssuerId, NameError, Provenance, Scope, Sha256, Sponsor,
    Timestamp, TrustError, TrustedChain,
};
use drawbridge_revocation::{
    Caller, CommitError, CredentialId, Grant, Index, IssueError, Kind, Phase, Registry, Standing,
    Terms,
};
use rustls_pki_types::CertificateDer;

use crate::code::Code;
use crate::observe::Attribution;
use crate::request::Refusal;

pub(crate) enum Chain {
    Anonymous,
    /// Nothing that happens later can make this connection's certificate good.
    Refused(Refusal, Option<Rc<Attribution>>),
    /// The certificate is genuine. Its standing is checked at every request.
    Known(Known),
}

pub(crate) struct Known {
    pub(crate) id: CredentialId,
    pub(crate) leaf: Bytes,
    pub(crate) digest: Sha256,
    pub(crate) anchor: IssuerId,
    /// When the first certificate on the path ends.
    pub(crate) trusted_until: Timestamp,
}

/// What a certificate of an outside CA is registered with.
#[derive(Clone, Debug, Default)]
pub struct OutsideDefaults {
    /// For a certificate with no organisational unit.
    pub sponsor: Option<Sponsor>,
    pub scopes: Vec<Scope>,
}

enum Verified {
    /// A live record pins these very bytes, so the path was checked when it was made.
    Pinned(Known),
    Built(Box<TrustedChain>),
}

impl Chain {
    pub(crate) async fn identify(
        chain: &[CertificateDer<'_>],
        trust: &ClientTrust,
        outside: &OutsideDefaults,
        registry: &Registry,
    ) -> Self {
        if chain.is_empty() {
            return Self::Anonymous;
        }
        let now = Timestamp::now();
        let chain = match verify(chain, trust, registry.index(), now) {
            Ok(Verified::Pinned(known)) => return Self::Known(known),
            Ok(Verified::Built(chain)) => chain,
            Err(refusal) => return Self::Refused(refusal, None),
        };
        let id = id_of(&chain);
        let is_in_touch = registry.fence().is_open();
        let outcome = match judge(&chain, registry.index(), now) {
            // A refusal lasts as long as the connection, and this node may only be behind.
            Ok(Judgement::FirstUse) | Err(_) if !is_in_touch => {
                Err(Refusal::new(Code::NotReady, drawbridge_revocation::Fence::CLOSED))
            }
            Ok(Judgement::FirstUse) => Box::pin(register(&chain, outside, registry, now)).await,
            Ok(Judgement::Registered) => Ok(()),
            Err(refusal) => Err(refusal),
        };
        if let Err(refusal) = outcome {
            let names = outside.names_in(&chain.leaf).ok();
            let attribution =
                Attribution::new(id, names.as_ref().map(|(agent, sponsor)| (agent, sponsor)));
            return Self::Refused(refusal, Some(Rc::new(attribution)));
        }
        Self::Known(Known {
            id,
            leaf: Bytes::copy_from_slice(chain.leaf.der()),
            digest: chain.leaf.digest(),
            anchor: chain.anchor,
            trusted_until: chain.not_after,
        })
    }
}

impl OutsideDefaults {
    /// The record of a certificate that the bridge authority did not issue.
    pub fn terms(&self, leaf: &Certificate, now: Timestamp) -> Result<Terms, NameError> {
        let (agent, sponsor) = self.names_in(leaf)?;
        let subject =
            leaf.spiffe_ids().into_iter().next().unwrap_or_else(|| leaf.subject().to_string());
        let grant = Grant { agent, sponsor, scopes: self.scopes.clone() };
        Ok(Terms::of_certificate(leaf, Kind::Outside { subject }, grant, now))
    }

    /// The agent comes from the SPIFFE ID, else the common name. An ID of our own shape gives
    /// its last segment, and a longer one its whole path, which may be all that sets it apart.
    fn names_in(&self, leaf: &Certificate) -> Result<(AgentName, Sponsor), NameError> {
        let from_spiffe = leaf.spiffe_ids().first().and_then(|id| {
            let (_, path) = id.strip_prefix("spiffe://")?.split_once('/')?;
            let short =
                path.split_once('/').map(|(_, last)| last).filter(|last| !last.contains('/'));
            Some(short.unwrap_or(path).to_owned())
        });
        let agent = from_spiffe.or_else(|| leaf.common_name()).unwrap_or_default();
        let configured = || self.sponsor.as_ref().map(ToString::to_string);
        let sponsor =
            leaf.organisational_unit().or_else(configured).or_else(|| leaf.issuer_common_name());
        Ok((agent.parse()?, sponsor.unwrap_or_else(|| leaf.issuer().to_string()).parse()?))
    }
}

/// Whether a chain would be admitted, for a listener that refuses during the handshake.
pub(crate) fn screen(
    chain: &[CertificateDer<'_>],
    trust: &ClientTrust,
    index: &Index,
    now: Timestamp,
) -> Result<(), Code> {
    let id = match verify(chain, trust, index, now).map_err(|refusal| refusal.code)? {
        Verified::Pinned(known) => known.id,
        Verified::Built(chain) => {
            judge(&chain, index, now).map_err(|refusal| refusal.code)?;
            id_of(&chain)
        }
    };
    match index.live(id) {
        Some(live) if !live.state.phase().is_admitted() || now >= live.deadline() => {
            Err(Refusal::of_phase(live.state.phase()).code)
        }
        _ => Ok(()),
    }
}

fn verify(
    chain: &[CertificateDer<'_>],
    trust: &ClientTrust,
    index: &Index,
    now: Timestamp,
) -> Result<Verified, Refusal> {
    if let Some(known) = chain.first().and_then(|leaf| pinned(leaf, trust, index, now)) {
        return Ok(Verified::Pinned(known));
    }
    let error = match trust.verify_ignoring_expiry(chain, now) {
        Ok(chain) => return Ok(Verified::Built(Box::new(chain))),
        Err(error) => error,
    };
    if error == TrustError::Expired {
        return Err(Refusal::new(Code::CertificateExpired, error.to_string()));
    }
    let newer = under_newer_authority(chain, trust, index, now).map(Verified::Pinned);
    newer.ok_or_else(|| Refusal::new(Code::CertificateUntrusted, error.to_string()))
}

/// The registry learns of a rotation before this worker does, above all when another gateway made
/// it. Only a bridge authority's certificates are registered under these kinds, so a record that
/// pins the leaf is proof enough. The newest authority that is known stands in as its anchor.
fn under_newer_authority(
    chain: &[CertificateDer<'_>],
    trust: &ClientTrust,
    index: &Index,
    now: Timestamp,
) -> Option<Known> {
    let [leaf, issuer, ..] = chain else { return None };
    let id = CredentialId {
        issuer: Certificate::from_der(issuer).ok()?.as_issuer(),
        serial: Certificate::from_der(leaf).ok()?.serial(),
    };
    let digest = Sha256::of(leaf);
    let live = index.live(id).filter(|live| {
        matches!(live.terms.kind, Kind::Bridge | Kind::Workload)
            && live.terms.digest == digest
            && live.terms.not_before <= now
    })?;
    let (anchor, trusted_until) = (trust.bridges().next()?.as_issuer(), live.terms.not_after);
    Some(Known { id, leaf: Bytes::copy_from_slice(leaf), digest, anchor, trusted_until })
}

/// Saves checking the issuer's signature again. The handshake's own signature is never skipped.
fn pinned(
    leaf: &CertificateDer<'_>,
    trust: &ClientTrust,
    index: &Index,
    now: Timestamp,
) -> Option<Known> {
    let (serial, anchors) = trust.claimed_anchors(leaf)?;
    let digest = Sha256::of(leaf);
    anchors.into_iter().filter(|anchor| now < anchor.not_after()).find_map(|anchor| {
        let id = CredentialId { issuer: anchor.as_issuer(), serial };
        let live = index
            .live(id)
            .filter(|live| live.terms.digest == digest && live.terms.not_before <= now)
            // It is registered too, and only path building would see that it lacks clientAuth.
            .filter(|live| live.terms.kind != Kind::Work)?;
        let trusted_until = anchor.not_after().min(live.terms.not_after);
        Some(Known {
            id,
            leaf: Bytes::copy_from_slice(leaf),
            digest,
            anchor: id.issuer,
            trusted_until,
        })
    })
}

enum Judgement {
    Registered,
    /// It is not registered yet, or not with every CA that is now known to be above it.
    FirstUse,
}

fn judge(chain: &TrustedChain, index: &Index, now: Timestamp) -> Result<Judgement, Refusal> {
    let is_revoked = |id| matches!(index.standing(id), Standing::Dead(Phase::Revoked));
    if intermediates_of(chain).any(is_revoked) || index.is_authority_revoked(chain.anchor) {
        return Err(Refusal::new(
            Code::CertificateRevoked,
            "a CA above the certificate has been revoked",
        ));
    }
    match index.standing(id_of(chain)) {
        Standing::Dead(phase) => Err(Refusal::of_phase(phase)),
        _ if chain.not_after <= now => Err(Refusal::of_phase(Phase::Expired)),
        Standing::Live(live) if live.terms.digest == chain.leaf.digest() => {
            let is_whole = intermediates_of(chain).all(|ca| live.terms.ancestors.contains(&ca));
            Ok(if is_whole { Judgement::Registered } else { Judgement::FirstUse })
        }
        Standing::Live(_) => Err(Refusal::new(
            Code::CertificateUnknown,
            "another certificate is registered under this serial",
        )),
        Standing::Unknown if chain.provenance == Provenance::ClientCa => Ok(Judgement::FirstUse),
        Standing::Unknown => {
            Err(Refusal::new(Code::CertificateUnknown, "the certificate is not in the registry"))
        }
    }
}

async fn register(
    chain: &TrustedChain,
    defaults: &OutsideDefaults,
    registry: &Registry,
    now: Timestamp,
) -> Result<(), Refusal> {
    let mut terms = defaults.terms(&chain.leaf, now).map_err(|error| {
        Refusal::new(
            Code::CertificateUntrusted,
            format!("the certificate needs a SPIFFE ID or a common name: {error}"),
        )
    })?;
    terms.ancestors = intermediates_of(chain).collect();
    let id = id_of(chain);
    match registry
        .grant(Caller::new("gateway", "first-use").into(), move |draft| match draft.phase(id) {
            None => draft.issue(id, terms).map(drop),
            // Another connection may have come first, or a revocation. Admission will tell which.
            Some(_) => draft.adopt(id, &terms.ancestors),
        })
        .await
    {
        Ok(()) => Ok(()),
        Err(CommitError::Refused(IssueError::Banned(_) | IssueError::Ancestor(_))) => {
            Err(Refusal::of_phase(Phase::Revoked))
        }
        Err(CommitError::Refused(closed @ IssueError::Recovering)) => {
            Err(Refusal::new(Code::CertificateSuspended, closed.to_string()))
        }
        Err(_) => Err(Refusal::new(
            Code::CertificateUnknown,
            "the certificate could not be registered; try again later",
        )),
    }
}

fn id_of(chain: &TrustedChain) -> CredentialId {
    CredentialId { issuer: chain.issuer, serial: chain.leaf.serial() }
}

fn intermediates_of(chain: &TrustedChain) -> impl Iterator<Item = CredentialId> {
    chain.intermediates.iter().map(|&(issuer, serial)| CredentialId { issuer, serial })
}

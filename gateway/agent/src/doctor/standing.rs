//! What the gateway's answer says about the clock, the credential, the route and the scopes.

use std::time::Duration;

use drawbridge_certs::text::quoted;
use drawbridge_certs::{BACKDATING, Certificate, Scope, Sha256, Span, Timestamp};
use rustls::AlertDescription;
use serde::Deserialize;

use super::connection::Visit;
use super::{Check, Examination, Finding, Report};

/// The gateway refuses a DPoP proof that is dated further ahead than this.
const PROOF_LEAD: Duration = Duration::from_secs(5);
const ENROLL_AGAIN: &str = "Within the agent's offline window, `drawbridge renew` or `connect` renews it. After that, enroll again: an operator brings the agent back with `drawbridge invite SPONSOR --name AGENT`.";
const OTHER_GATEWAY: &str = "Check that the identity comes from this gateway, and that agent.crt holds the intermediate too. For an outside CA, the operator has to list it in `client_ca`.";
const MORE_SCOPES: &str = "Ask an operator for the scope: `drawbridge set-scopes SERIAL --scope ...` takes effect at once.";

pub(super) struct Patient<'a> {
    pub(super) leaf: &'a Certificate,
    /// The thumbprint of its DPoP key.
    pub(super) proof_key: Option<Sha256>,
}

/// Each part is there if the request would have come that far.
#[derive(Deserialize)]
pub(super) struct Answer {
    time: Timestamp,
    credential: Option<Credential>,
    route: Option<Route>,
    refusal: Option<Refusal>,
}

#[derive(Deserialize)]
struct Credential {
    state: String,
    sponsor: String,
    scopes: Vec<Scope>,
    expires_at: Timestamp,
    proof_key: Option<Sha256>,
}

#[derive(Deserialize)]
struct Route {
    path: String,
    tool_rules: usize,
    tool_rules_met: usize,
}

#[derive(Deserialize)]
struct Refusal {
    code: String,
    message: String,
}

impl Patient<'_> {
    pub(super) fn judge(
        &self,
        visit: Visit,
        wanted: &Examination,
        report: &mut Report,
    ) -> Result<(), Finding> {
        self.check_clock(&visit)?;
        report.pass(Check::Clock, "this machine agrees with the gateway");
        visit.out_of_date.map_or(Ok(()), Err)?;
        let Answer { time, credential, route, refusal } = visit.answer;
        let refused = || refusal.as_ref().map_or(Ok(()), |it| Err(self.explain(it, time)));
        let Some(Credential { state, sponsor, scopes, expires_at, proof_key }) = credential else {
            refused()?;
            return Err(Check::State.fails("the gateway did not say", OTHER_GATEWAY));
        };
        if proof_key.is_some() && proof_key != self.proof_key {
            let detail =
                "the certificate is tied to a DPoP key, and dpop.key is missing or another";
            return Err(Check::Identity.fails(detail, "Put the key back, or enroll again."));
        }
        report.pass(Check::Expiry, format!("it is good until {expires_at}"));
        report.pass(Check::State, format!("it is {state}, and {sponsor} sponsors it"));
        if let Some(Route { path, .. }) = &route {
            report.pass(Check::Route, format!("the route {path} takes it"));
        }
        refused()?;
        report.pass(Check::Scope, check_scopes(&scopes, route.as_ref(), wanted)?);
        Ok(())
    }

    /// With `client_auth = "required"` the gateway says no more than an alert does.
    pub(super) fn refused_in_handshake(&self, alert: AlertDescription) -> Option<Finding> {
        Some(match alert {
            AlertDescription::CertificateExpired => self.expired(Timestamp::now()),
            AlertDescription::CertificateRevoked => Check::State.fails(
                "the certificate is revoked or suspended",
                "An operator sees which, and why, with `drawbridge show SERIAL`.",
            ),
            AlertDescription::UnknownCA | AlertDescription::CertificateRequired => {
                Check::Trust.fails("the gateway does not accept the certificate", OTHER_GATEWAY)
            }
            _ => return None,
        })
    }

    /// Beyond its backdating, a new certificate looks to one side as if it came from the future.
    fn check_clock(&self, visit: &Visit) -> Result<(), Finding> {
        let theirs = visit.answer.time;
        let (ahead, behind) = (visit.asked_at.since(theirs), theirs.since(visit.answered_at));
        let (skew, way) = match self.proof_key {
            Some(_) if ahead > PROOF_LEAD => (ahead, "ahead of"),
            _ if ahead > BACKDATING => (ahead, "ahead of"),
            _ if behind > BACKDATING => (behind, "behind"),
            _ => return Ok(()),
        };
        let skew = Span::from_secs(skew.as_secs());
        let detail = format!("this machine is {skew} {way} the gateway, where it is {theirs}");
        Err(Check::Clock.fails(detail, "Set the clock that is wrong, and keep both on NTP."))
    }

    fn explain(&self, Refusal { code, message }: &Refusal, now: Timestamp) -> Finding {
        let (check, advice) = match code.as_str() {
            "certificate_expired" => return self.expired(now),
            "certificate_untrusted" if now < self.leaf.not_before() => {
                let detail =
                    format!("the certificate is not valid until {}", self.leaf.not_before());
                return Check::Clock
                    .fails(detail, "Wait, or check the clock of the CA that issued it.");
            }
            "certificate_untrusted" => (Check::Trust, OTHER_GATEWAY),
            "certificate_revoked" => (
                Check::State,
                "That is final. Ask the agent's sponsor; an operator sees the reason with `drawbridge show SERIAL`, and any ban with `drawbridge bans`.",
            ),
            "certificate_suspended" => (
                Check::State,
                "An operator lifts that with `drawbridge resume SERIAL`. A restore also suspends, until `drawbridge recovery release`.",
            ),
            "certificate_unknown" => (
                Check::State,
                "The gateway may have been restored from a backup that is older than the certificate. Enroll again.",
            ),
            "not_ready" => (
                Check::State,
                "The fault is the gateway's: it cannot read its store, or is out of touch with its fleet. Try again or try another node; an operator sees why with `drawbridge status`.",
            ),
            "certificate_required" => (
                Check::Route,
                "Check the URL: this host, port or route takes no client certificate.",
            ),
            "host_denied" => (
                Check::Name,
                "Use the gateway's public URL, or have the operator add this host to `allowed_hosts`.",
            ),
            "no_route" | "ambiguous_path" => {
                (Check::Route, "Check the URL's path against the gateway's routes.")
            }
            "origin_unreachable" => (
                Check::Route,
                "The identity is in order. An operator sees the server's address and its error with `drawbridge status`.",
            ),
            "scope_denied" => (Check::Scope, MORE_SCOPES),
            "enrollment_token_exhausted" => {
                (Check::Scope, "The tool spends. Enroll with a new token.")
            }
            _ => (
                Check::State,
                "Try again, and then ask the operator to look at `drawbridge status`.",
            ),
        };
        check.fails(format_args!("{code}: {message}"), advice)
    }

    fn expired(&self, now: Timestamp) -> Finding {
        let end = self.leaf.not_after();
        if end <= now {
            return Check::Expiry
                .fails(format_args!("the certificate expired at {end}"), ENROLL_AGAIN);
        }
        Check::Expiry.fails(
            format_args!("the gateway counts the certificate as expired, though it runs until {end}"),
            "Another copy of this identity has renewed it, or a CA above it has expired. Use that copy, or enroll again.",
        )
    }
}

fn check_scopes(
    held: &[Scope],
    route: Option<&Route>,
    wanted: &Examination,
) -> Result<String, Finding> {
    let names: Vec<_> = held.iter().map(Scope::as_str).collect();
    let has = if held.is_empty() {
        "it has no scope".to_owned()
    } else {
        format!("it has {}", names.join(" "))
    };
    if let Some(missing) = wanted.scopes.iter().find(|scope| !held.contains(scope)) {
        return Err(Check::Scope.fails(format_args!("it lacks {missing}; {has}"), MORE_SCOPES));
    }
    Ok(match (route, &wanted.tool) {
        (None, _) => format!("{has}; give the URL a path to check a route"),
        (Some(Route { tool_rules: 0, .. }), _) => {
            format!("{has}; the route has no rules for tools")
        }
        (Some(_), Some(tool)) => format!("{has}, and may call {}", quoted(tool)),
        (Some(Route { tool_rules_met: 0, .. }), None) => {
            let detail =
                format!("{has}, which allows no tool of this route; --tool tells what one needs");
            return Err(Check::Scope.fails(detail, MORE_SCOPES));
        }
        (Some(Route { tool_rules, tool_rules_met, .. }), None) => {
            format!(
                "{has}, which meets {tool_rules_met} of {tool_rules} rules for tools; --tool checks one"
            )
        }
    })
}

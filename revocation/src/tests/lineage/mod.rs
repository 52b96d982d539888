//! One invariant, under random use of every feature: nothing is admitted that derives from
//! something revoked, suspended, banned or no longer trusted.
//!
//! The model remembers only who came from whom, and what operators have asked for. It never
//! forgets, whereas the registry expires and purges. Each step repeats what an endpoint or a
//! command does to the registry, and a refusal is always allowed.

mod model;

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::Index as Pick;
use proptest::test_runner::{RngSeed, TestRunner};

use self::model::{Credential, Model};
use super::*;

/// Two spellings of one agent come first.
const NAMES: [&str; 5] = ["bot", "BOT", "ann", "cy", "dee"];
const SPONSORS: [&str; 3] = ["ops", "OPS", "dev"];
const CLIENT_CAS: [IssuerId; 2] = [IssuerId([21; 8]), IssuerId([22; 8])];
const AAUTH: IssuerId = IssuerId([31; 8]);

#[derive(Clone, Debug)]
enum Step {
    Issue(Holder),
    Present(usize, Holder),
    Mint(Pick),
    /// With a certificate, or else an AAuth key.
    Redeem(Pick, Holder, bool),
    Renew(Pick, u8),
    EnrolKey(Pick, u8),
    Revoke(Pick),
    Ban(Subject),
    Unban(Subject),
    Suspend(Pick),
    Resume(Pick),
    SuspendAgent(usize),
    ResumeAgent(usize),
    Rotate,
    RevokeAuthority(Pick),
    Trust(usize, bool),
    Advance(u64),
    Purge,
    Restart,
}

#[derive(Clone, Copy, Debug)]
struct Holder {
    name: usize,
    sponsor: usize,
    key: u8,
}

struct World {
    rig: Rig,
    model: Model,
    authorities: u8,
}

impl World {
    fn play(&mut self, step: Step) {
        match step {
            Step::Issue(holder) => self.issue(self.authority(), Kind::Bridge, holder),
            Step::Present(ca, holder) if self.model.trusted.contains(&CLIENT_CAS[ca]) => {
                self.issue(CLIENT_CAS[ca], Kind::Outside { subject: String::new() }, holder);
            }
            Step::Present(..) => {}
            Step::Mint(minter) => self.mint(minter),
            Step::Redeem(token, holder, has_csr) => self.redeem(token, holder, has_csr),
            Step::Renew(old, key) => self.renew(old, key),
            Step::EnrolKey(parent, key) => self.enrol_key(parent, key),
            Step::Revoke(pick) => {
                let Some(named) = self.model.pick(pick, |_| true) else { return };
                let (serials, unknown) = (vec![named.id.serial], UnknownSerials::Refuse);
                if self.rig.revoke(Selection::Serials { serials, issuer: None, unknown }).is_ok() {
                    self.model.revoked.insert(named.line);
                }
            }
            Step::Ban(subject) => self.ban(subject),
            Step::Unban(subject) => {
                self.model.unban(&subject);
                self.rig.grant(move |draft| draft.lift_ban(&subject)).unwrap();
            }
            Step::Suspend(pick) => {
                let Some(Credential { id, line, .. }) = self.model.pick(pick, |_| true) else {
                    return;
                };
                if self.rig.withdraw(move |draft| draft.suspend(id.serial, None)).is_ok() {
                    self.model.suspended.insert(line);
                }
            }
            Step::Resume(pick) => {
                let Some(named) = self.model.pick(pick, |_| true) else { return };
                let serial = named.id.serial;
                if self.rig.grant(move |draft| draft.resume(serial, None)).is_ok() {
                    self.model.resume(&named);
                }
            }
            Step::SuspendAgent(name) => self.hold_agent(name, true),
            Step::ResumeAgent(name) => self.hold_agent(name, false),
            Step::Rotate => self.authorities += 1,
            Step::RevokeAuthority(pick) => self.revoke_authority(pick),
            Step::Trust(ca, is_trusted) => self.trust(CLIENT_CAS[ca], is_trusted),
            Step::Advance(seconds) => self.rig.advance(seconds),
            Step::Purge => {
                let (all, cutoff): (Vec<_>, _) =
                    (self.model.all.iter().map(|it| it.id).collect(), self.rig.now);
                self.rig.grant(move |draft| draft.purge(&all, cutoff)).unwrap();
            }
            Step::Restart => self.rig = self.rig.after_power_loss(),
        }
    }

    fn authority(&self) -> IssuerId {
        IssuerId([100 + self.authorities; 8])
    }

    fn new_id(&self, issuer: IssuerId) -> CredentialId {
        CredentialId { issuer, ..id(self.model.all.len() + 1) }
    }

    /// Lives differ, so that parents and children end in every order.
    fn terms(&self, kind: Kind, Holder { name, sponsor, key }: Holder) -> Terms {
        let seconds = if kind == Kind::EnrollmentToken { 400 } else { 60 + 40 * u64::from(key) };
        let key = (kind != Kind::EnrollmentToken).then(|| Sha256::of(&[key]));
        Terms {
            kind,
            key,
            sponsor: SPONSORS[sponsor].parse().unwrap(),
            ..self.rig.terms(NAMES[name], seconds)
        }
    }

    fn issue(&mut self, issuer: IssuerId, kind: Kind, holder: Holder) {
        let (id, terms) = (self.new_id(issuer), self.terms(kind, holder));
        let outcome = self.rig.grant(move |draft| draft.issue(id, terms));
        self.model.add(outcome.ok(), id, None);
    }

    fn mint(&mut self, minter: Pick) {
        let is_minter = |it: &Credential| {
            matches!(it.terms.kind, Kind::Bridge | Kind::Outside { .. })
                && it.terms.allowance.is_none()
        };
        let Some(minter) = self.model.pick(minter, is_minter) else { return };
        let id = self.new_id(drawbridge_certs::SecretKind::EnrollmentToken.issuer());
        let mut terms = self.terms(Kind::EnrollmentToken, Holder { name: 0, sponsor: 0, key: 0 });
        terms.sponsor = minter.terms.sponsor.clone();
        terms.allowance = Some(Box::new(Allowance { token: id, domains: Vec::new() }));
        let outcome = self.rig.grant(move |draft| draft.derive(minter.id, id, terms));
        self.model.add(outcome.ok(), id, Some(minter.line));
    }

    fn redeem(&mut self, token: Pick, holder: Holder, has_csr: bool) {
        let Some(token) = self.model.pick(token, Credential::is_token) else { return };
        let (issuer, kind) =
            if has_csr { (self.authority(), Kind::Bridge) } else { (AAUTH, Kind::Aauth) };
        let (id, mut terms) = (self.new_id(issuer), self.terms(kind, holder));
        (terms.sponsor, terms.allowance) =
            (token.terms.sponsor.clone(), token.terms.allowance.clone());
        let earlier = self
            .model
            .all
            .iter()
            .find(|it| it.parent == Some(token.id) && it.terms.agent == terms.agent);
        let line = earlier.map_or(id, |it| it.line);
        let redeemed = self.rig.grant(move |draft| {
            match draft.enrollment(token.id, &terms.agent)? {
                Some(kept) if kept.phase.is_admitted() => terms.renews = Some(kept.line),
                Some(kept) => return Err(IssueError::Ancestor(kept.phase)),
                None => {}
            }
            draft.derive(token.id, id, terms)
        });
        self.model.add(redeemed.ok(), line, Some(token.id));
    }

    fn renew(&mut self, old: Pick, key: u8) {
        let Some(old) = self.model.pick(old, |it| it.terms.kind == Kind::Bridge) else { return };
        let (id, terms) = (
            self.new_id(self.authority()),
            self.terms(Kind::Bridge, Holder { name: 0, sponsor: 0, key }),
        );
        let renewed = self.rig.grant(move |draft| draft.renew(old.id, id, terms, GRACE));
        self.model.add(renewed.ok(), old.line, old.parent);
    }

    fn enrol_key(&mut self, parent: Pick, key: u8) {
        let Some(parent) = self.model.pick(parent, |it| it.terms.kind == Kind::Bridge) else {
            return;
        };
        let (id, mut terms) =
            (self.new_id(AAUTH), self.terms(Kind::Aauth, Holder { name: 0, sponsor: 0, key }));
        (terms.agent, terms.sponsor) = (parent.terms.agent.clone(), parent.terms.sponsor.clone());
        terms.allowance.clone_from(&parent.terms.allowance);
        let enrolled = self.rig.grant(move |draft| draft.derive(parent.id, id, terms));
        self.model.add(enrolled.ok(), id, Some(parent.line));
    }

    /// The credentials that a scan of the store would find.
    fn stored(&self, wanted: impl Fn(&Credential) -> bool) -> Vec<Credential> {
        let is_stored =
            |it: &Credential| !matches!(self.rig.ledger.index.standing(it.id), Standing::Unknown);
        self.model.all.iter().filter(|it| is_stored(it) && wanted(it)).cloned().collect()
    }

    fn ban(&mut self, subject: Subject) {
        let held = self.stored(|it| it.belongs_to(&subject));
        self.model.revoked.extend(held.iter().map(|it| it.line));
        self.model.banned.push(subject.clone());
        let expired = held.iter().filter(|it| subject.holds(&it.terms)).map(|it| it.id).collect();
        self.rig
            .revoke(Selection::Holder { subject, ban: BanPolicy::BanEvenIfUnknown, expired })
            .unwrap();
    }

    fn hold_agent(&mut self, name: usize, is_suspension: bool) {
        let name: drawbridge_certs::AgentName = NAMES[name].parse().unwrap();
        let held = self.stored(|it| it.belongs_to(&Subject::Agent(name.clone())));
        let newest: std::collections::BTreeMap<_, _> =
            held.iter().map(|it| (it.line, it.id)).collect();
        let (ids, folded): (Vec<_>, _) =
            (newest.values().copied().collect(), name.as_str().to_lowercase());
        if !is_suspension {
            let _ = self.rig.grant(move |draft| draft.resume_agent(&name, &ids));
            self.model.suspended.retain(|line| !newest.contains_key(line));
            self.model.suspended_agents.remove(&folded);
        } else if self.rig.withdraw(move |draft| draft.suspend_agent(&name, &ids)).is_ok() {
            self.model.suspended.extend(newest.into_keys());
            self.model.suspended_agents.insert(folded);
        }
    }

    /// A line is spared if it lives on under another authority.
    fn revoke_authority(&mut self, pick: Pick) {
        let Some(signed) = self.model.pick(pick, |it| it.terms.kind == Kind::Bridge) else {
            return;
        };
        let (authority, index) = (signed.id.issuer, &self.rig.ledger.index);
        let carries_on = |it: &Credential| {
            it.id.issuer != authority
                && index.live(it.id).is_some_and(|live| live.state.supersession().is_none())
        };
        let spared: BTreeSet<_> = self.stored(carries_on).iter().map(|it| it.line).collect();
        // An agent of a token derives from the token. Between two certificates it has lost nothing.
        let falls = |it: &Credential| {
            it.id.issuer == authority && (it.parent.is_none() || index.live(it.id).is_some())
        };
        let lines: BTreeSet<_> = self.stored(falls).iter().map(|it| it.line).collect();
        self.model.revoked.extend(lines.difference(&spared));
        self.model.revoked_authorities.insert(authority);
        self.rig
            .revoke(Selection::Certificates([(CredentialId::of_authority(authority), None)].into()))
            .unwrap();
        self.authorities += u8::from(authority == self.authority());
    }

    fn trust(&mut self, ca: IssuerId, is_trusted: bool) {
        self.model.trusted.retain(|other| *other != ca);
        self.model.trusted.extend(is_trusted.then_some(ca));
        let (trusted, again) = (self.model.trusted.clone(), self.model.trusted.clone());
        self.rig.withdraw(move |draft| Ok::<_, ()>(draft.distrust_others(&trusted))).unwrap();
        self.rig.grant(move |draft| draft.trust_again(&again)).unwrap();
    }
}

fn step() -> impl Strategy<Value = Step> {
    let (pick, name, key) = (any::<Pick>, || 0..NAMES.len(), || 0..6_u8);
    let holder = || {
        (name(), 0..SPONSORS.len(), key()).prop_map(|(name, sponsor, key)| Holder {
            name,
            sponsor,
            key,
        })
    };
    let subject = || {
        prop_oneof![
            name().prop_map(|name| Subject::Agent(NAMES[name].parse().unwrap())),
            (0..SPONSORS.len()).prop_map(|it| Subject::Sponsor(SPONSORS[it].parse().unwrap())),
            key().prop_map(|key| Subject::Key(Sha256::of(&[key]))),
        ]
    };
    prop_oneof![
        9 => holder().prop_map(Step::Issue),
        4 => (0..CLIENT_CAS.len(), holder()).prop_map(|(ca, holder)| Step::Present(ca, holder)),
        14 => pick().prop_map(Step::Mint),
        16 => (pick(), holder(), any::<bool>()).prop_map(|(token, holder, csr)| Step::Redeem(token, holder, csr)),
        12 => (pick(), key()).prop_map(|(old, key)| Step::Renew(old, key)),
        4 => (pick(), key()).prop_map(|(parent, key)| Step::EnrolKey(parent, key)),
        3 => pick().prop_map(Step::Revoke),
        1 => subject().prop_map(Step::Ban),
        4 => subject().prop_map(Step::Unban),
        4 => pick().prop_map(Step::Suspend),
        4 => pick().prop_map(Step::Resume),
        2 => name().prop_map(Step::SuspendAgent),
        4 => name().prop_map(Step::ResumeAgent),
        5 => Just(Step::Rotate),
        3 => pick().prop_map(Step::RevokeAuthority),
        3 => (0..CLIENT_CAS.len(), any::<bool>()).prop_map(|(ca, is)| Step::Trust(ca, is)),
        9 => (1..70_u64).prop_map(Step::Advance),
        3 => Just(Step::Purge),
        1 => Just(Step::Restart),
    ]
}

/// Mostly single steps. A line that mints under a second authority is too rare among those.
fn steps() -> impl Strategy<Value = Vec<Step>> {
    let moving_on =
        (any::<[Pick; 3]>(), 0..6_u8, 0..300_u64).prop_map(|([old, minter, signed], key, wait)| {
            let admin = Step::Issue(Holder { name: 4, sponsor: 2, key });
            let end = [Step::Advance(wait), Step::RevokeAuthority(signed)];
            [admin, Step::Rotate, Step::Renew(old, key), Step::Mint(minter)]
                .into_iter()
                .chain(end)
                .collect()
        });
    let phrase = prop_oneof![30 => step().prop_map(|step| vec![step]), 1 => moving_on];
    prop::collection::vec(phrase, 30..90).prop_map(|phrases: Vec<Vec<Step>>| phrases.concat())
}

#[test]
fn nothing_is_admitted_that_derives_from_what_was_withdrawn() {
    let (cases, rng_seed) = (200, RngSeed::Fixed(1));
    let config = ProptestConfig {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 400,
        ..ProptestConfig::default()
    };
    let derived = std::cell::Cell::new(0);
    let outcome = TestRunner::new(config).run(&steps(), |steps| {
        let model = Model { trusted: CLIENT_CAS.into(), ..Model::default() };
        let mut world = World { rig: Rig::new(), model, authorities: 0 };
        for step in steps {
            world.play(step);
            for live in world.rig.ledger.index.live_where(|it| it.state.phase().is_admitted()) {
                prop_assert_eq!(world.model.objection_to(live.id), None, "{:?}", live.id);
            }
        }
        derived
            .set(derived.get() + world.model.all.iter().filter(|it| it.parent.is_some()).count());
        Ok(())
    });
    outcome.unwrap();
    assert!(
        derived.get() > 4 * cases as usize,
        "a registry that refuses everything would pass: {derived:?}"
    );
}

//! Withdrawals that arrive while a commit hangs.

use drawbridge_certs::Scope;

use super::*;

/// A withdrawal as [`Registry::withdraw`] queues it, which can be decided more than once.
fn withdrawal<T: Send + 'static, E: Send + 'static>(
    decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Clone + Send + 'static,
) -> (Command, mpsc::Receiver<(bool, usize)>) {
    let (answer, outcome) = mpsc::channel();
    let again: actor::Again = Box::new(move || {
        let (decide, answer) = (decide.clone(), answer.clone());
        Box::new(move |draft| {
            let verdict = if decide(draft).is_ok() { Verdict::Keep } else { Verdict::Discard };
            let reply: Reply =
                Box::new(move |it| answer.send((it.committed.is_ok(), it.severed)).unwrap());
            (verdict, reply)
        })
    });
    let cause = Caller::new("unix", "tester").into();
    (Command { cause, decide: again(), again: Some(again) }, outcome)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    DiskAnswers,
    GivenUp,
}

/// Commits `grant` on a disk that hangs, and queues `overtaking` meanwhile. The hang ends only once
/// `is_in_force` holds.
fn overtake(
    rig: &mut Rig,
    (hang, ending): (Hang, Ending),
    grant: Command,
    overtaking: Command,
    is_in_force: impl Fn(&Index) -> bool + Send,
) {
    let (disk, inbox) = (Arc::clone(&rig.disk), Arc::clone(&rig.inbox));
    let (index, store) = (Arc::clone(&rig.ledger.index), Arc::clone(&rig.ledger.store));
    disk.hang(hang);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            wait_until(|| disk.is_stuck());
            inbox.post(|queues| queues.withdrawals.push(overtaking));
            let waited = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                wait_until(|| is_in_force(&index));
            }));
            match ending {
                Ending::GivenUp if waited.is_ok() => store.set_patience(Duration::ZERO),
                _ => disk.heal(),
            }
            waited.unwrap();
        });
        rig.settle(vec![], vec![grant]);
    });
}

const WAYS: [(Hang, Ending); 4] = [
    (Hang::Syncs, Ending::DiskAnswers),
    (Hang::Syncs, Ending::GivenUp),
    (Hang::Everything, Ending::DiskAnswers),
    (Hang::Everything, Ending::GivenUp),
];

#[test]
fn a_revocation_overtakes_a_renewal_that_hangs_and_the_successor_does_not_escape() {
    for way @ (_, ending) in WAYS {
        let mut rig = Rig::new();
        rig.issue(1, "a", 3600).unwrap();
        let attachment = rig.ledger.index.live(id(1)).unwrap().attach();
        let terms = rig.terms("a", 3600);
        let (renew, renewed) = command(move |draft| draft.renew(id(1), id(2), terms, GRACE));
        let (revoke, revoked) = withdrawal(|draft| {
            draft.revoke(&Revoke { selection: agent("a"), detail: None, since: None })
        });
        overtake(&mut rig, way, renew, revoke, |index| {
            matches!(index.standing(id(1)), Standing::Dead(Phase::Revoked))
                && attachment.is_severed()
        });
        let is_durable = ending == Ending::DiskAnswers;
        assert_eq!(revoked.recv().unwrap(), (is_durable, 1), "{way:?}");
        assert_eq!(renewed.recv().unwrap().is_ok(), is_durable);
        let expected = [Some(Phase::Revoked), is_durable.then_some(Phase::Revoked)];
        assert_eq!([1, 2].map(|number| rig.phase(number)), expected);

        rig.heal();
        let restarted = rig.after_power_loss();
        assert_eq!([1, 2].map(|number| restarted.phase(number)), expected, "{way:?}");
        restarted.ledger.store.verify_audit().unwrap();
    }
}

#[test]
fn a_credential_that_is_narrowed_behind_a_commit_keeps_its_connections_and_its_other_scopes() {
    let scopes =
        |names: &[&str]| names.iter().map(|it| it.parse().unwrap()).collect::<Vec<Scope>>();
    for way in WAYS {
        let mut rig = Rig::new();
        let terms = Terms { scopes: scopes(&["read", "send"]), ..rig.terms("a", 3600) };
        rig.grant(move |draft| draft.issue(id(1), terms)).unwrap();
        let attachment = rig.ledger.index.live(id(1)).unwrap().attach();
        let terms = rig.terms("b", 3600);
        let (issue, _issued) = command(move |draft| draft.issue(id(2), terms));
        let wanted = Rescope { serial: id(1).serial, issuer: None, scopes: scopes(&["read"]) };
        let (narrow, _narrowed) = withdrawal(move |draft| draft.narrow_scopes(&wanted));
        let is_narrowed =
            |index: &Index| index.live(id(1)).unwrap().terms.scopes == scopes(&["read"]);
        overtake(&mut rig, way, issue, narrow, is_narrowed);
        assert!(!attachment.is_severed());

        rig.heal();
        assert!(is_narrowed(&rig.after_power_loss().ledger.index), "{way:?}");
        let wanted = Rescope { serial: id(1).serial, issuer: None, scopes: scopes(&["send"]) };
        rig.grant(move |draft| draft.widen_scopes(&wanted)).unwrap();
        assert_eq!(rig.ledger.index.live(id(1)).unwrap().terms.scopes, scopes(&["read", "send"]));
    }
}

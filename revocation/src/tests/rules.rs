//! Rules that the model does not cover.

use super::*;

#[test]
fn a_renewal_in_the_same_group_as_a_revocation_does_not_escape() {
    let mut rig = Rig::new();
    rig.issue(1, "a", 3600).unwrap();
    let terms = rig.terms("a", 3600);
    let (renew, renewed) = command(move |draft| draft.renew(id(1), id(2), terms, GRACE));
    let (revoke, revoked) =
        command(|draft| draft.revoke(&Revoke { selection: serial(1), detail: None, since: None }));
    rig.settle(vec![revoke], vec![renew]);
    assert_eq!(revoked.recv().unwrap().unwrap().changed, 1);
    assert_eq!(
        renewed.recv().unwrap(),
        Err(Failed::Refused(RenewError::NotActive(Phase::Revoked)))
    );
    assert_eq!(rig.phase(2), None);
}

#[test]
fn an_unknown_serial_fails_the_whole_command() {
    let mut rig = Rig::new();
    rig.issue(1, "a", 3600).unwrap();
    let both = |unknown| Selection::Serials {
        serials: vec![id(1).serial, id(2).serial],
        issuer: None,
        unknown,
    };
    let refusal = RevokeError::Lookup(LookupError::Unknown(id(2).serial));
    assert_eq!(rig.revoke(both(UnknownSerials::Refuse)), Err(Failed::Refused(refusal)));
    assert_eq!(rig.phase(1), Some(Phase::Active));
    assert_eq!(rig.revoke(both(UnknownSerials::Skip)).unwrap().unknown, [id(2).serial]);
    assert_eq!(rig.phase(1), Some(Phase::Revoked));
}

#[test]
fn one_serial_under_two_issuers_must_be_told_apart() {
    let mut rig = Rig::new();
    let other = CredentialId { issuer: IssuerId([9; 8]), ..id(1) };
    let terms = rig.terms("b", 3600);
    rig.issue(1, "a", 3600).unwrap();
    rig.grant(move |draft| draft.issue(other, terms)).unwrap();
    let refusal = LookupError::Ambiguous(other.serial, ISSUER, other.issuer);
    assert_eq!(rig.revoke(serial(1)), Err(Failed::Refused(refusal.into())));
    let (serials, unknown) = (vec![other.serial], UnknownSerials::Refuse);
    rig.revoke(Selection::Serials { serials, issuer: Some(other.issuer), unknown }).unwrap();
    assert_eq!(rig.phase(1), Some(Phase::Active));
}

#[test]
fn a_purge_spares_what_could_be_valid_or_has_a_living_line() {
    let mut rig = Rig::new();
    rig.issue(1, "expired", 10).unwrap();
    rig.issue(2, "revoked-but-in-date", 9000).unwrap();
    rig.revoke(serial(2)).unwrap();
    rig.issue(3, "renewed", 10).unwrap();
    rig.renew(3, 4, 9000).unwrap();
    rig.issue(5, "parent", 10).unwrap();
    rig.derive(5, 6, "child", 9000).unwrap();
    rig.revoke(Selection::Certificates([(id(7), None)].into())).unwrap();
    let purge = |rig: &mut Rig| {
        let cutoff = rig.now - Duration::from_secs(100);
        rig.grant(move |draft| draft.purge(&(1..=7).map(id).collect::<Vec<_>>(), cutoff)).unwrap();
        (1..=7).filter(|number| rig.after_power_loss().phase(*number).is_some()).collect::<Vec<_>>()
    };
    rig.advance(50);
    assert_eq!(purge(&mut rig), [1, 2, 3, 4, 5, 6, 7]);
    rig.advance(100);
    assert_eq!(purge(&mut rig), [2, 3, 4, 5, 6, 7]);
    rig.advance(9000);
    assert_eq!(purge(&mut rig), [7], "a serial that was never seen has no known end");
}

#[test]
fn revoking_tells_attachments_to_end_and_tracks_them_until_they_do() {
    let mut rig = Rig::new();
    rig.issue(1, "a", 3600).unwrap();
    let live = rig.ledger.index.live(id(1)).unwrap();
    let attachment = live.attach();
    rig.renew(1, 2, 3600).unwrap();
    assert!(live.is_stale() && !attachment.is_severed(), "the grace keeps streams open");
    rig.revoke(serial(2)).unwrap();
    assert!(attachment.is_severed());
    assert_eq!(rig.ledger.closing().len(), 1);
    drop(attachment);
    assert_eq!(rig.ledger.closing().len(), 0);
}

#[test]
fn a_revoked_outside_certificate_stays_refused_after_the_clock_has_been_ahead() {
    let mut rig = Rig::new();
    let kind = Kind::Outside { subject: "CN=bot".to_owned() };
    let (terms, today) = (Terms { kind, ..rig.terms("bot", 3600) }, rig.now);
    let again = terms.clone();
    rig.grant(move |draft| draft.issue(id(1), terms)).unwrap();
    rig.issue(2, "own", 3600).unwrap();
    rig.revoke(Selection::All(BanPolicy::NoBan)).unwrap();
    rig.advance(1_000_000);
    let cutoff = rig.now;
    assert_eq!(rig.grant(move |draft| draft.purge(&[id(1), id(2)], cutoff)), Ok(1));
    rig.now = today;
    assert_eq!(rig.phase(1), Some(Phase::Revoked));
    assert_eq!(
        rig.grant(move |draft| draft.issue(id(1), again)),
        Err(Failed::Refused(IssueError::Exists))
    );
}

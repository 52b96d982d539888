//! Full disks, power cuts, damage, and the audit chain.

use drawbridge_certs::signing::{Compromise, Mark};

use super::*;
use crate::audit::Link;

/// Above the number of writes and syncs in one small commit.
const FAILURE_POINTS: usize = 16;

#[test]
fn a_revocation_holds_in_memory_wherever_its_write_fails_and_is_saved_later() {
    let mut acknowledged = 0;
    for changes in 0..FAILURE_POINTS {
        let mut rig = Rig::new();
        rig.issue(1, "a", 3600).unwrap();
        rig.disk.fail_after(changes);
        let outcome = rig.revoke(serial(1));
        assert_eq!(rig.phase(1), Some(Phase::Revoked));
        if outcome.is_ok() {
            acknowledged += 1;
        } else {
            assert!(rig.revoke(serial(1)).is_err(), "a repeat must not claim success");
            rig.after_power_loss().ledger.store.verify_audit().unwrap();
            rig.disk.heal();
            rig.advance(1);
            assert_eq!(rig.revoke(serial(1)).unwrap().already_revoked, 1);
        }
        let restarted = rig.after_power_loss();
        assert_eq!(restarted.phase(1), Some(Phase::Revoked), "failure after {changes} changes");
        assert_eq!(restarted.ledger.store.verify_audit().unwrap().number, 2);
    }
    assert!((1..FAILURE_POINTS).contains(&acknowledged), "both outcomes must occur");
}

#[test]
fn a_grant_whose_write_fails_never_takes_effect_even_if_it_reached_the_disk() {
    for changes in 0..FAILURE_POINTS {
        let mut rig = Rig::new();
        rig.issue(1, "a", 3600).unwrap();
        rig.withdraw(|draft| draft.suspend(id(1).serial, None)).unwrap();
        rig.disk.fail_after(changes);
        let (expected, events) = match rig.grant(|draft| draft.resume(id(1).serial, None)) {
            Ok(_) => (Phase::Active, 3),
            Err(_) => (Phase::Suspended, 2),
        };
        assert_eq!(rig.phase(1), Some(expected));
        rig.disk.heal();
        rig.advance(1);
        for restarted in [rig.after_kill(), rig.after_power_loss()] {
            assert_eq!(restarted.phase(1), Some(expected), "failure after {changes} changes");
            assert_eq!(restarted.ledger.store.verify_audit().unwrap().number, events);
        }
    }
}

#[test]
fn every_selector_still_revokes_once_the_store_has_failed() {
    let mut rig = Rig::new();
    for (number, name) in ["a", "b", "c", "d"].into_iter().enumerate() {
        rig.issue(number, name, 3600).unwrap();
    }
    rig.derive(1, 9, "child", 3600).unwrap();
    rig.disk.fail_after(0);
    let selections =
        [(serial(0), 0), (serial(1), 9), (agent("c"), 2), (Selection::All(BanPolicy::NoBan), 3)];
    for (selection, victim) in selections {
        assert_eq!(rig.phase(victim), Some(Phase::Active));
        assert_eq!(rig.revoke(selection), Err(Failed::Disk));
        assert_eq!(rig.phase(victim), Some(Phase::Revoked));
    }
    assert!(rig.issue(10, "new", 3600).is_err());
    assert_eq!(rig.phase(10), None);
}

#[test]
fn a_compromise_is_declared_on_a_failed_store_and_saved_with_its_revocation() {
    let mut rig = Rig::new();
    for (number, name) in ["a", "b", "c"].into_iter().enumerate() {
        rig.issue(number, name, 3600).unwrap();
    }
    rig.disk.fail_after(0);
    for (victim, selection) in
        [serial(0), agent("b"), Selection::All(BanPolicy::NoBan)].into_iter().enumerate()
    {
        let request = Revoke { selection, detail: None, since: None };
        let (mut revoke, outcome) = command(move |draft| draft.revoke(&request));
        revoke.cause.reason = Some("key-compromise".into());
        rig.settle(vec![revoke], vec![]);
        assert_eq!(outcome.recv().unwrap(), Err(Failed::Disk));
        assert_eq!(rig.phase(victim), Some(Phase::Revoked));
    }
    rig.disk.heal();
    rig.advance(1);
    let saved = rig.after_power_loss().withdraw(|draft| draft.documents::<Compromise>("")).unwrap();
    for mark in [Mark::line(ISSUER, id(0).serial), Mark::agent(&"b".parse().unwrap()), Mark::all()]
    {
        assert!(saved.values().any(|compromise| compromise.mark == mark.digest()), "{mark}");
    }
}

#[test]
fn damage_to_any_page_is_refused_untouched_or_loses_nothing() {
    let mut rig = Rig::new();
    for number in 0..20 {
        rig.issue(number, "a", 3600).unwrap();
    }
    rig.revoke(serial(7)).unwrap();
    // Taken while the store is open, as after a crash: redb has an older commit to fall back to.
    let sound = rig.disk.bytes();
    let mut refused = 0;
    for page in (0..sound.len()).step_by(4096) {
        let mut damaged = sound.clone();
        damaged[page + 8..page + 72].iter_mut().for_each(|byte| *byte ^= 0x55);
        let disk = Arc::new(FakeDisk::holding(damaged.clone()));
        match Store::on_disk(disk.clone()).and_then(Ledger::load) {
            Ok(ledger) => {
                let rig = Rig { disk, ledger, inbox: Arc::default(), now: rig.now };
                assert_eq!(rig.phase(7), Some(Phase::Revoked), "page at {page}");
                assert_eq!(rig.ledger.store.verify_audit().unwrap().number, 21);
            }
            Err(error) => {
                assert!(matches!(error, OpenError::Damaged(_)), "{error}");
                assert!(disk.bytes() == damaged, "page at {page} was written to");
                refused += 1;
            }
        }
    }
    assert!(refused >= 4, "the header and each table can be damaged");
}

#[test]
fn a_short_or_empty_file_is_damage() {
    let sound = Rig::new().disk.bytes();
    for length in [0, 100, 4096] {
        let disk = Arc::new(FakeDisk::holding(sound[..length].to_vec()));
        assert!(matches!(Store::on_disk(disk.clone()), Err(OpenError::Damaged(_))), "{length}");
        assert!(disk.bytes() == sound[..length]);
    }
}

#[test]
fn a_later_format_is_refused() {
    let rig = Rig::new();
    rig.ledger.store.write(|writer| writer.set_format(FORMAT_VERSION + 1)).unwrap();
    let opened = Store::on_disk(Arc::new(rig.disk.written()));
    assert!(matches!(opened, Err(OpenError::Newer(version)) if version == FORMAT_VERSION + 1));
}

#[test]
fn the_audit_chain_names_an_altered_or_missing_event() {
    let tampered = |tamper: fn(&mut Vec<Link>)| {
        let mut rig = Rig::new();
        (0..3).for_each(|number| drop(rig.issue(number, "alpha", 60).unwrap()));
        let store = &rig.ledger.store;
        let mut links: Vec<_> = store.read(|reader| reader.links_after(0)?.collect()).unwrap();
        tamper(&mut links);
        let rewritten = store.write(|writer| {
            writer.drop_links_after(0)?;
            links.iter().try_for_each(|link| writer.append(link))
        });
        rewritten.unwrap();
        store.verify_audit().map(|head| head.number)
    };
    assert_eq!(tampered(|_| {}), Ok(3));
    assert_eq!(tampered(|links| links[1].json.push(b' ')), Err(AuditError::Altered(2)));
    assert_eq!(tampered(|links| drop(links.remove(1))), Err(AuditError::Missing(2)));
}

#[test]
fn a_group_of_commands_costs_no_more_syncs_than_one() {
    let mut rig = Rig::new();
    let issue = |number| {
        let terms = rig.terms("a", 60);
        command(move |draft| draft.issue(id(number), terms))
    };
    let (commands, outcomes): (Vec<_>, Vec<_>) = (0..100).map(issue).unzip();
    // A commit each would take at least 300 writes and syncs.
    rig.disk.fail_after(60);
    rig.settle(vec![], commands);
    assert!(outcomes.iter().all(|outcome| outcome.recv().unwrap().is_ok()));
    assert_eq!(rig.after_power_loss().ledger.index.counts()[&Phase::Active], 100);
}

#[test]
fn a_version_from_the_shelf_is_severed_like_any_other() {
    let mut rig = Rig::new();
    for (number, name) in ["held", "unused", "spared"].into_iter().enumerate() {
        rig.issue(number, name, 100).unwrap();
    }
    let mut rig = rig.after_power_loss();
    let held = rig.ledger.index.live(id(0)).unwrap();
    let attachment = held.attach();
    rig.ledger.index.warm_up();

    rig.revoke(agent("held")).unwrap();
    rig.revoke(agent("unused")).unwrap();
    assert!(held.is_stale() && attachment.is_severed());
    let phases = [0, 1, 2].map(|number| rig.phase(number).unwrap());
    assert_eq!(phases, [Phase::Revoked, Phase::Revoked, Phase::Active]);
    assert_eq!(rig.ledger.index.live_where(|_| true).len(), 1);
}

#[test]
fn a_reader_never_misses_a_credential_that_leaves_the_shelf() {
    const COUNT: usize = 100;
    let mut rig = Rig::new();
    for number in 0..COUNT {
        rig.issue(number, "agent", 100).unwrap();
    }
    let mut rig = rig.after_power_loss();
    let index = Arc::clone(&rig.ledger.index);
    let reader = std::thread::spawn(move || {
        for number in 0..COUNT {
            loop {
                match index.standing(id(number)) {
                    Standing::Live(_) => std::hint::spin_loop(),
                    Standing::Dead(_) => break,
                    Standing::Unknown => panic!("credential {number} was missed"),
                }
            }
        }
    });
    for number in 0..COUNT {
        rig.revoke(serial(number)).unwrap();
    }
    reader.join().unwrap();
}

//! Catching up with the log.

use std::sync::Arc;

use super::Actor;
use crate::fleet::etcd::Pace;
use crate::fleet::install::{self, Kinship};
use crate::fleet::log::{self, Head};
use crate::fleet::snapshot::Manifest;
use crate::fleet::space::{ALARM, Found, HEAD, MANIFEST};
use crate::fleet::{Problem, random_id};

impl Actor<'_> {
    /// Goes one page or one snapshot forward.
    pub(super) fn catch_up(&mut self) -> Result<(), Problem> {
        let node = Arc::clone(&self.node);
        let space = &node.space;
        let page = log::page_after(space, self.replica.position);
        let reads = [space.get(HEAD), space.get(ALARM), page];
        let found = self.ask(space.read(self.pace(), reads))?;
        self.follow(found).map(drop)
    }

    /// A long page takes longer than a member that is merely slow.
    pub(super) fn pace(&self) -> Pace {
        const FEW: u64 = 16;
        let is_short = self.node.heard.borrow().number <= self.replica.position.mark.number + FEW;
        if is_short { Pace::SMALL } else { Pace::BULK }
    }

    /// Applies a page of the log, and returns the head if the node has reached it.
    pub(super) fn follow(
        &mut self,
        [head, alarm, page]: [Found; 3],
    ) -> Result<Option<Head>, Problem> {
        let (node, before) = (Arc::clone(&self.node), self.replica.position);
        let head = self.ask(node.check_head(head, &alarm, before))?;
        self.is_near = head.position == before;
        if self.is_near {
            return Ok(Some(head));
        }
        let is_next = page.first().is_some_and(|it| node.space.name_of(it) == before.next_name());
        if is_next && head.position.mark.era == before.mark.era {
            let applied = self.apply(&head, &page);
            self.pending.rebase(&mut self.replica.ledger, 0);
            self.save().and(applied)?;
        } else {
            self.install(&head)?;
        }
        node.hear(head.position.mark);
        self.is_near = head.position == self.replica.position;
        Ok(self.is_near.then_some(head))
    }

    fn apply(&mut self, head: &Head, page: &Found) -> Result<(), Problem> {
        let node = Arc::clone(&self.node);
        for entry in page {
            let own = self.replica.position;
            if node.space.name_of(entry) != own.next_name() {
                break;
            }
            let Some((changes, next)) = self.ask(log::open_entry(&node.space, entry, own))? else {
                return self.ask(async { Err(node.raise_alarm(head, own).await) });
            };
            self.replica.apply(changes, next, 0);
        }
        Ok(())
    }

    fn install(&mut self, head: &Head) -> Result<(), Problem> {
        let (node, own) = (Arc::clone(&self.node), self.replica.position);
        let [found] = self.ask(node.space.read(Pace::SMALL, [node.space.get(MANIFEST)]))?;
        let manifest: Manifest = node.space.require(MANIFEST, &found)?;
        if manifest.position.mark <= own.mark {
            return Err(Problem::Missing("log"));
        }
        let kinship = Kinship::of(own, &manifest.writers);
        match kinship {
            Kinship::Blank | Kinship::Ancestor => {}
            _ if own.mark.era < manifest.position.mark.era => {}
            Kinship::Forked => return self.ask(async { Err(node.raise_alarm(head, own).await) }),
            Kinship::Forgotten => return Err(Problem::Unrelated),
        }
        // Until it is done, not even a withdrawal that is made here takes effect.
        node.shut();
        tracing::info!("copying the fleet's snapshot of commit {}", manifest.position.mark.number);
        let carried =
            self.writing(|replica| install::install(&node, replica, &manifest, kinship))?;
        self.writer = random_id();
        self.carry(carried);
        self.pending.rebase(&mut self.replica.ledger, 0);
        self.save()
    }
}

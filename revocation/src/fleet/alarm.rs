//! Telling when etcd's log is not the one that this node followed, and telling the others.

use serde::{Deserialize, Serialize};

use super::etcd::Pace;
use super::log::{Head, Position};
use super::roster::Roster;
use super::space::{ALARM, CHARTER, Found, HEAD, ROSTER, Space};
use super::{Node, Problem};

/// No key has this name.
const NOTHING: &str = "nothing";

/// It closes the nodes that cannot tell: those that never had the commits that etcd has lost. A
/// node raises it again for as long as it finds none.
#[derive(Serialize, Deserialize)]
struct Alarm {
    node: String,
    commit: u64,
}

impl Node {
    /// `own` is where this node stood before it asked.
    pub(super) async fn check_head(
        &self,
        found: Found,
        alarm: &Found,
        own: Position,
    ) -> Result<Head, Problem> {
        let head = Head { position: self.space.require(HEAD, &found)?, found };
        check_alarm(&self.space, alarm)?;
        if head.position.mark <= own.mark && head.position != own {
            return Err(self.raise_alarm(&head, own).await);
        }
        Ok(head)
    }

    /// For a head that is behind `own`, or on another chain.
    pub(super) async fn raise_alarm(&self, head: &Head, own: Position) -> Problem {
        self.shut();
        let (space, seen) = (&self.space, head.position.mark);
        let raising = async {
            // An alarm stops the fleet, and etcd has had bugs that gave stale reads. A write
            // cannot be stale.
            let (write, reads) =
                (vec![space.delete(NOTHING)], [HEAD, CHARTER].map(|it| space.get(it)));
            let (_, [now, charter]) = space.write(Pace::SMALL, Vec::new(), write, reads).await?;
            let now = space.require::<Position>(HEAD, &now)?.mark;
            // If the head has passed ours since, its entries will show on which chain.
            if now.era != seen.era || (seen < own.mark && own.mark <= now) {
                return Ok(false);
            }
            // Only a repair writes the charter, so this cannot land after one.
            let conditions = vec![space.unchanged(CHARTER, &charter), space.holds(ALARM, None)];
            space.swap(Pace::SMALL, conditions, (ALARM, &self.alarm(own)), Vec::new()).await
        };
        let _: Result<_, Problem> = raising.await;
        Problem::Rewound { node: self.settings.name.clone(), commit: own.mark.number }
    }

    /// For an etcd that has lost the roster, and perhaps everything. The alarm keeps a new node
    /// from founding a fleet in its place, and the empty roster lets the nodes show their commits.
    pub(super) async fn raise_alarm_on_loss(&self) -> Result<(), Problem> {
        let (space, own) = (&self.space, self.position());
        let [head] = space.read(Pace::SMALL, [space.get(HEAD)]).await?;
        // It may be another fleet's by now.
        head.first().map(|head| space.open::<Position>(head)).transpose()?;
        let conditions = vec![space.unchanged(HEAD, &head), space.holds(ROSTER, None)];
        let roster = space.put(ROSTER, space.sealed(ROSTER, &Roster::default()));
        space.swap(Pace::SMALL, conditions, (ALARM, &self.alarm(own)), vec![roster]).await.map(drop)
    }

    fn alarm(&self, own: Position) -> Vec<u8> {
        let alarm = Alarm { node: self.settings.name.clone(), commit: own.mark.number };
        self.space.sealed(ALARM, &alarm)
    }
}

pub(super) fn check_alarm(space: &Space, found: &Found) -> Result<(), Problem> {
    let Some(found) = found.first() else { return Ok(()) };
    let Alarm { node, commit } = space.open(found)?;
    Err(Problem::Rewound { node, commit })
}

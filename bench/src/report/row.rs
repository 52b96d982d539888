//! One line of results, and whether it meets its target.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::proxy::Kind;
use crate::stats::{float, median};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Goal {
    None,
    /// Lower is better, with no target.
    Lower,
    /// Drawbridge's figure over the highest peer's.
    TimesAtLeast(f64),
    /// Drawbridge's figure over the lowest peer's.
    TimesAtMost(f64),
    /// The quickest peer's time over Drawbridge's.
    TimesFaster(f64),
    AtLeast(f64),
    AtMost(f64),
    Exactly(f64),
}

impl Goal {
    pub(super) fn describe(self) -> String {
        match self {
            Self::None | Self::Lower => String::new(),
            Self::TimesAtLeast(target) => format!("at least {target}x"),
            Self::TimesAtMost(target) => format!("at most {target}x"),
            Self::TimesFaster(target) => format!("at least {target}x faster"),
            Self::AtLeast(target) => format!("at least {target}"),
            Self::AtMost(target) => format!("at most {target}"),
            Self::Exactly(target) => format!("exactly {target}"),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) label: String,
    pub(super) goal: Goal,
    pub(super) samples: BTreeMap<Kind, Vec<f64>>,
}

impl Row {
    pub(super) fn median(&self, kind: Kind) -> Option<f64> {
        median(self.samples.get(&kind)?)
    }

    pub(super) fn has_peers(&self) -> bool {
        self.samples.keys().any(|kind| *kind != Kind::Drawbridge)
    }

    /// Drawbridge against the best peer, in the terms of the goal.
    pub(super) fn ratio(&self) -> Option<f64> {
        let own = self.median(Kind::Drawbridge)?;
        let peers = self.samples.keys().filter(|kind| **kind != Kind::Drawbridge);
        let peers = peers.filter_map(|kind| self.median(*kind));
        match self.goal {
            Goal::TimesAtLeast(_) => Some(own / peers.reduce(f64::max)?),
            Goal::TimesAtMost(_) | Goal::Lower => Some(own / peers.reduce(f64::min)?),
            Goal::TimesFaster(_) => Some(peers.reduce(f64::min)? / own),
            Goal::None | Goal::AtLeast(_) | Goal::AtMost(_) | Goal::Exactly(_) => None,
        }
    }

    /// `None` if there is no target, or nothing to hold against it.
    pub(super) fn met(&self) -> Option<bool> {
        let own = self.median(Kind::Drawbridge)?;
        Some(match self.goal {
            Goal::None | Goal::Lower => return None,
            Goal::TimesAtLeast(target) | Goal::TimesFaster(target) => self.ratio()? >= target,
            Goal::TimesAtMost(target) => self.ratio()? <= target,
            Goal::AtLeast(target) => own >= target,
            Goal::AtMost(target) => own <= target,
            Goal::Exactly(target) => own.total_cmp(&target).is_eq(),
        })
    }
}

/// A count as it appears in a label.
pub(crate) fn count(count: impl TryInto<u64>) -> String {
    figure(float(count))
}

/// A measurement to about three digits, or whole with its thousands separated.
pub(super) fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        _ => 2,
    };
    let mut text = format!("{value:.decimals$}");
    if decimals == 0 {
        let sign = usize::from(value.is_sign_negative());
        for position in (sign + 1..text.len().saturating_sub(2)).rev().step_by(3) {
            text.insert(position, ',');
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(goal: Goal) -> Row {
        let samples = [
            (Kind::Drawbridge, vec![20.0, 900.0, 19.0]),
            (Kind::Nginx, vec![10.0]),
            (Kind::Envoy, vec![40.0]),
        ];
        Row { label: String::new(), goal, samples: samples.into() }
    }

    #[test]
    fn the_best_peer_depends_on_the_goal() {
        for (goal, ratio, met) in [
            (Goal::TimesAtLeast(1.3), 0.5, false),
            (Goal::TimesAtLeast(0.5), 0.5, true),
            (Goal::TimesAtMost(1.0), 2.0, false),
            (Goal::TimesFaster(2.0), 0.5, false),
        ] {
            assert_eq!((row(goal).ratio(), row(goal).met()), (Some(ratio), Some(met)));
        }
    }

    #[test]
    fn a_relative_target_is_not_judged_without_peers() {
        let mut alone = row(Goal::TimesAtLeast(1.0));
        alone.samples.retain(|kind, _| *kind == Kind::Drawbridge);
        assert_eq!(alone.met(), None);
        alone.goal = Goal::AtMost(20.0);
        assert_eq!(alone.met(), Some(true));
    }

    #[test]
    fn figures_are_short_and_grouped() {
        let figures = [0.456, 19.64, 2.0, 999.7, 1_000_000.0, -470.2, -1234.0].map(figure);
        assert_eq!(figures, ["0.46", "19.6", "2", "1,000", "1,000,000", "-470", "-1,234"]);
    }
}

//! Sorting and paging of the lists that are made in memory.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::search::PAGE;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::console) enum Order {
    #[default]
    Ascending,
    Descending,
}

/// One page.
pub(in crate::console) struct Listed<T> {
    pub(in crate::console) rows: Vec<T>,
    /// From zero.
    pub(in crate::console) page: usize,
    /// The rows on earlier pages.
    pub(in crate::console) skipped: usize,
    pub(in crate::console) total: usize,
    /// Whether there were too many to look at them all.
    pub(in crate::console) is_cut: bool,
}

impl Order {
    /// Rows with equal keys keep their order, in either direction.
    pub(super) fn sort<T, K: Ord>(self, rows: &mut [T], key: impl Fn(&T) -> K) {
        match self {
            Self::Ascending => rows.sort_by_cached_key(key),
            Self::Descending => rows.sort_by_cached_key(|row| Reverse(key(row))),
        }
    }
}

/// A page beyond the end, as after a revocation, is the last one.
pub(super) fn paged<T>(rows: Vec<T>, page: usize, is_cut: bool) -> Listed<T> {
    let total = rows.len();
    let page = page.min(total.saturating_sub(1) / PAGE);
    let skipped = page * PAGE;
    Listed {
        rows: rows.into_iter().skip(skipped).take(PAGE).collect(),
        page,
        skipped,
        total,
        is_cut,
    }
}

//! Calls and denials as a bar chart. Lengths are percentages, so the bars follow the page's width
//! and the text keeps its size.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use drawbridge_certs::text::printable;
use maud::{Markup, html};

use super::parts::{empty, grouped};
use crate::console::Calls;

/// The rest are summed in one more.
const BARS: usize = 7;
const ROW_HEIGHT: usize = 44;
/// What fits beside the numbers on a phone.
const LABEL_CHARACTERS: usize = 26;

#[derive(Clone, Copy, Default)]
struct Bar {
    allowed: u64,
    denied: u64,
}

pub(super) fn by_agent(calls: &[Calls]) -> Markup {
    chart("Calls by agent", calls, |calls| calls.agent.as_str())
}

pub(super) fn by_tool(calls: &[Calls]) -> Markup {
    chart("Calls by tool", calls, |calls| {
        if calls.tool.is_empty() { "(other requests)" } else { &calls.tool }
    })
}

fn chart(title: &str, calls: &[Calls], label: fn(&Calls) -> &str) -> Markup {
    let bars = bars(calls, label);
    let longest = bars.iter().map(|(_, bar)| bar.total()).max().unwrap_or(0).max(1);
    // In thousandths. Even one call among a million stays visible.
    let length =
        |count: u64| if count == 0 { 0 } else { (count.saturating_mul(1000) / longest).max(5) };
    let percent = |length: u64| format!("{}.{}%", length / 10, length % 10);
    html! {
        section.card {
            header { h2 { (title) } span.legend { span.allowed { "allowed" } span.denied { "denied" } } }
            @if bars.is_empty() {
                (empty("No calls yet", &html! { p { "They appear here as soon as an agent makes one." } }))
            } @else {
                svg.chart width="100%" height=(bars.len() * ROW_HEIGHT) role="list" aria-label=(title) {
                    @for (row, (name, bar)) in bars.iter().enumerate() {
                        @let name = printable(name);
                        g role="listitem" transform={ "translate(0 " (row * ROW_HEIGHT) ")" } {
                            title { (name) ": " (bar.allowed) " allowed, " (bar.denied) " denied" }
                            text y="17" { (clipped(&name)) }
                            text.figure x="100%" y="17" text-anchor="end" {
                                (grouped(bar.allowed))
                                @if bar.denied > 0 { " · " tspan.denied { (grouped(bar.denied)) " denied" } }
                            }
                            rect.track y="25" height="8" rx="2" width="100%" {}
                            rect.allowed y="25" height="8" rx="2" width=(percent(length(bar.allowed))) {}
                            rect.denied y="25" height="8" rx="2" x=(percent(length(bar.allowed))) width=(percent(length(bar.denied))) {}
                        }
                    }
                }
            }
        }
    }
}

/// Longest first.
fn bars(calls: &[Calls], label: fn(&Calls) -> &str) -> Vec<(String, Bar)> {
    let mut sums = BTreeMap::<_, Bar>::new();
    for calls in calls {
        sums.entry(label(calls))
            .or_default()
            .add(Bar { allowed: calls.allowed, denied: calls.denied });
    }
    let mut sums: Vec<_> = sums.into_iter().collect();
    sums.sort_by_key(|(_, bar)| Reverse(bar.total()));
    let rest = if sums.len() > BARS + 1 { sums.split_off(BARS) } else { Vec::new() };
    let mut others = Bar::default();
    for (_, bar) in &rest {
        others.add(*bar);
    }
    let others = (!rest.is_empty()).then(|| (format!("({} more)", grouped(rest.len())), others));
    sums.into_iter().map(|(name, bar)| (name.to_owned(), bar)).chain(others).collect()
}

impl Bar {
    fn add(&mut self, more: Self) {
        self.allowed += more.allowed;
        self.denied += more.denied;
    }

    fn total(self) -> u64 {
        self.allowed + self.denied
    }
}

fn clipped(name: &str) -> String {
    match name.char_indices().nth(LABEL_CHARACTERS) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.to_owned(),
    }
}

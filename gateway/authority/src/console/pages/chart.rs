//! Calls as bar charts. Lengths are percentages, so the bars follow the page's width and the text
//! keeps its size. Each bar leads to its calls.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use drawbridge_certs::text::printable;
use drawbridge_revocation::calls::{Filter, Tally, Totals};
use maud::{Markup, html};

use super::calls::CallSearch;
use super::parts::{counted, empty, grouped, link, utc};

/// The bars of a timeline.
pub(super) const PERIODS: usize = 48;
/// The rest are summed in a line of text, since their bar would dwarf these.
const BARS: usize = 6;
const ROW_HEIGHT: usize = 40;
/// What fits beside the numbers on a phone.
const LABEL_CHARACTERS: usize = 24;

pub(super) fn by_agent(totals: &Totals, search: &CallSearch) -> Markup {
    let narrowed =
        |agent: &str| CallSearch { agent: agent.to_owned(), after: None, ..search.clone() };
    ranking("agent", "(anonymous)", &totals.agents, narrowed)
}

pub(super) fn by_tool(totals: &Totals, search: &CallSearch) -> Markup {
    let narrowed = |tool: &str| CallSearch { tool: tool.to_owned(), after: None, ..search.clone() };
    ranking("tool", "(other requests)", &totals.tools, narrowed)
}

pub(super) fn timeline(totals: &Totals, filter: &Filter, search: &CallSearch) -> Markup {
    let (since, until) = (filter.since.unwrap_or_default(), filter.until.unwrap_or_default());
    let tallest = totals.timeline.iter().map(|tally| tally.total()).max().unwrap_or(0);
    let start_of = |bar: usize| since + Duration::from_millis(totals.period_ms * bar as u64);
    let minute = |at: Timestamp| format!("{} UTC", &utc(at)[..16]);
    card(
        "Calls over time",
        tallest == 0,
        &html! {
            p.axis { "Up to " (grouped(tallest)) " in a bar" }
            svg.timeline width="100%" viewBox={ "0 0 " (totals.timeline.len() * 10) " 1000" } preserveAspectRatio="none" role="list" aria-label="Calls over time" {
                @for (bar, tally) in totals.timeline.iter().enumerate().filter(|(_, tally)| tally.total() > 0) {
                    @let (since, until) = (Some(start_of(bar)), Some(start_of(bar + 1) - Duration::from_millis(1)));
                    a href=(link("calls", &CallSearch { since, until, after: None, ..search.clone() })) role="listitem" tabindex="-1" {
                        title { "From " (utc(start_of(bar))) ": " (in_words(*tally)) }
                        rect.hover x=(bar * 10) width="10" height="1000" {}
                        @for (class, start, length) in parts(*tally, tallest) {
                            rect class=(class) x=(bar * 10 + 1) width="8" y=(1000 - start - length) height=(length) {}
                        }
                    }
                }
            }
            p.axis { span { (minute(since)) } span { (minute(until)) } }
        },
    )
}

fn ranking(
    noun: &str,
    unnamed: &str,
    tallies: &BTreeMap<String, Tally>,
    narrowed: impl Fn(&str) -> CallSearch,
) -> Markup {
    let title = format!("Calls by {noun}");
    let mut bars: Vec<_> = tallies.iter().collect();
    bars.sort_by_key(|(_, tally)| Reverse(tally.total()));
    let rest = bars.split_off(BARS.min(bars.len()));
    let longest = bars.first().map_or(0, |(_, tally)| tally.total());
    let percent = |length: u64| format!("{}.{}%", length / 10, length % 10);
    card(
        &title,
        bars.is_empty(),
        &html! {
            svg.chart width="100%" height=(bars.len() * ROW_HEIGHT) role="list" aria-label=(title) {
                @for (row, (name, tally)) in bars.iter().enumerate() {
                    @let label = printable(if name.is_empty() { unnamed } else { name });
                    a href=[(!name.is_empty()).then(|| link("calls", &narrowed(name)))] role="listitem" transform={ "translate(0 " (row * ROW_HEIGHT) ")" } {
                        title { (label) ": " (in_words(**tally)) }
                        text y="16" { (clipped(&label)) }
                        text.figure x="100%" y="16" text-anchor="end" {
                            (grouped(tally.total()))
                            @if tally.denied > 0 { " · " tspan.denied { (grouped(tally.denied)) " denied" } }
                        }
                        rect.track y="23" height="8" rx="2" width="100%" {}
                        @for (class, start, length) in parts(**tally, longest) {
                            rect class=(class) y="23" height="8" rx="2" x=(percent(start)) width=(percent(length)) {}
                        }
                    }
                }
            }
            @if !rest.is_empty() {
                p.axis { "And " (grouped(rest.iter().map(|(_, tally)| tally.total()).sum::<u64>())) " among " (counted(rest.len(), &format!("other {noun}"))) }
            }
        },
    )
}

fn card(title: &str, is_empty: bool, chart: &Markup) -> Markup {
    html! {
        section.card.plot {
            header { h2 { (title) } span.legend { span.allowed { "allowed" } span.denied { "denied" } span.failed { "failed" } } }
            @if is_empty { (empty("No calls in this time", &html! {})) } @else { (chart) }
        }
    }
}

/// The class, start and length of each part of a bar, in thousandths of the longest bar. Even one
/// call among a million stays visible.
fn parts(tally: Tally, longest: u64) -> Vec<(&'static str, u64, u64)> {
    const SHORTEST: u64 = 8;
    let counts = [("allowed", tally.allowed), ("denied", tally.denied), ("failed", tally.failed)];
    let (mut parts, mut start) = (Vec::new(), 0);
    for (class, count) in counts.into_iter().filter(|(_, count)| *count > 0) {
        let length = SHORTEST + count.saturating_mul(1000 - 3 * SHORTEST) / longest.max(count);
        parts.push((class, start, length));
        start += length;
    }
    parts
}

fn in_words(Tally { allowed, denied, failed }: Tally) -> Markup {
    html! { (allowed) " allowed, " (denied) " denied" @if failed > 0 { ", " (failed) " failed" } }
}

fn clipped(name: &str) -> String {
    match name.char_indices().nth(LABEL_CHARACTERS) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.to_owned(),
    }
}

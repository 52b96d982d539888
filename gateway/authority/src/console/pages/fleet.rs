//! The nodes of a fleet, and which of them confirmed a change.

use drawbridge_revocation::{Confirmation, FleetStatus, NodeState, Phase};
use maud::{Markup, html};

use super::parts::{ago, grouped, problem, text};

pub(super) fn nodes(fleet: &FleetStatus) -> Markup {
    let number = |value: Option<u64>| value.map_or_else(|| "–".to_owned(), grouped);
    html! {
        @if let Some(cause) = &fleet.problem { (problem(cause)) }
        section #fleet.card.flush {
            header {
                h2 { "Fleet" }
                @if let Some(at) = fleet.as_of { span.muted { "Read " (ago(at)) } }
            }
            table {
                thead { tr { th { "Node" } th { "State" } th.number { "Commit" } th.number { "Lag" } } }
                tbody { @for node in &fleet.nodes { tr {
                    td.lead {
                        (text(&node.name))
                        @if node.name == fleet.node { span.muted { " (this node)" } }
                    }
                    td data-label="State" { span class={ "state " (tone(node.state)) } { (node.state.name()) } }
                    td.number data-label="Commit" { (number(node.commit)) }
                    td.number data-label="Lag" { (number(node.lag)) }
                } } }
            }
        }
    }
}

pub(super) fn confirmation(confirmation: Option<&Confirmation>) -> Markup {
    html! {
        @if let Some(confirmation) = confirmation {
            @for sentence in confirmation.sentences() { p { (text(sentence)) "." } }
            @for stale in &confirmation.stale { p { strong { (text(stale)) "." } } }
        }
    }
}

/// The colours are those of a credential's states.
fn tone(state: NodeState) -> Phase {
    match state {
        NodeState::Serving => Phase::Active,
        NodeState::Fenced => Phase::Suspended,
        NodeState::Lost => Phase::Revoked,
    }
}

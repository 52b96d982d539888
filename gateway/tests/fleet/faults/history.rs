//! What happened, as seen from outside the fleet, and what must be true of it.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use crate::enrollment::steps::Token;
use crate::fleet::nodes::Node;
use crate::kit::{Origin, column};

/// Of each phase's token. It runs out while the fault lasts.
pub(super) const QUOTA: usize = 5;
pub(super) const PHASES: usize = 7;

/// Agents are known by name, which a renewal keeps.
#[derive(Default)]
pub(super) struct History {
    /// The serials whose issuance or renewal was acknowledged.
    pub(super) issued: Vec<String>,
    /// When a revocation returned success.
    pub(super) revoked: HashMap<String, Instant>,
    /// By their number, which is in their path.
    pub(super) requests: Vec<Request>,
    /// Calls that spend and were answered with success, by phase.
    pub(super) spent: [usize; PHASES],
    /// Those that were refused because the quota was used up.
    pub(super) exhausted: [usize; PHASES],
    /// Revocations that did not wait for some node's word.
    pub(super) counted_out: usize,
}

pub(super) struct Request {
    pub(super) agent: String,
    /// Not after its first byte was sent.
    pub(super) sent: Instant,
    pub(super) node: usize,
    /// The status and `Drawbridge-Error`, unless the connection failed.
    pub(super) answer: Option<(u16, String)>,
}

impl History {
    pub(super) fn check(&self, nodes: &[Node], origin: &Origin, tokens: &[Token]) {
        let arrived = origin.requests();
        let reached: HashSet<usize> = arrived
            .iter()
            .filter_map(|it| it.target.strip_prefix("/probe/")?.parse().ok())
            .collect();
        let (mut late, mut fenced) = ([0; 3], 0);
        for (number, Request { agent, sent, node, answer }) in self.requests.iter().enumerate() {
            let (status, error) = answer.clone().unwrap_or_default();
            let what = format!("request {number} of {agent} on node {node}: {status} {error}");
            if self.revoked.get(agent).is_some_and(|revoked| revoked < sent) {
                assert!(
                    status != 200 && !reached.contains(&number),
                    "admitted when revoked: {what}"
                );
                late[*node] += 1;
            }
            fenced += usize::from(status == 503);
        }

        for node in nodes {
            let list = node.json("list");
            let serials: HashSet<_> = column(&list, "serial").into_iter().collect();
            let missing = self.issued.iter().find(|serial| !serials.contains(serial.as_str()));
            assert_eq!(missing, None, "an acknowledged certificate is lost");
            for (agent, state) in column(&list, "agent").into_iter().zip(column(&list, "state")) {
                let has_escaped =
                    self.revoked.contains_key(agent) && !["revoked", "expired"].contains(&state);
                assert!(!has_escaped, "a certificate of {agent} is {state}");
            }
            for (phase, token) in tokens.iter().enumerate() {
                let counted =
                    token.listed(node)["used_count"].as_u64().unwrap().try_into().unwrap();
                let name = format!("spender-{phase}");
                let calls =
                    arrived.iter().filter(|it| it.header("drawbridge-agent") == Some(&name));
                let chain = [self.spent[phase], calls.count(), counted, QUOTA];
                assert!(chain.is_sorted(), "acknowledged, forwarded, counted, allowed: {chain:?}");
            }
        }

        let summary = format!(
            "{} requests, {} admitted, {late:?} after a revocation, {fenced} fenced; {} revocations, {} counting a node out; {:?} spent",
            self.requests.len(),
            reached.len(),
            self.revoked.len(),
            self.counted_out,
            self.spent
        );
        println!("{summary}");
        let figures = [reached.len(), fenced, self.counted_out, self.spent.iter().sum()];
        assert!(
            figures.iter().chain(&late).all(|count| *count > 0),
            "too little happened: {summary}"
        );
    }
}

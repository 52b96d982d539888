//! A route's rate limit, counted for each agent across all of its connections and credentials.

use std::time::Duration;

use drawbridge_certs::Sha256;
use governor::clock::Clock as _;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter};

use crate::admit::Holder;
use crate::code::Code;
use crate::request::Refusal;
use crate::request::settings::RateLimit;

pub(crate) struct AgentRates(DefaultKeyedRateLimiter<Sha256>);

impl AgentRates {
    pub(crate) fn new(limit: RateLimit) -> Result<Self, String> {
        let quota = Quota::with_period(limit.per.duration() / limit.requests.get());
        let quota = quota.ok_or("rate_limit allows more than one request a nanosecond")?;
        Ok(Self(RateLimiter::keyed(quota.allow_burst(limit.requests))))
    }

    pub(crate) fn check(&self, holder: &Holder) -> Result<(), Refusal> {
        self.0.check_key(&holder.owner).map_err(|not_until| {
            let wait: Duration = not_until.wait_time_from(self.0.clock().now());
            Refusal::new(Code::RateLimited, "this agent is sending too fast").retry_after(wait)
        })
    }

    /// Forgets the agents that are back at their full allowance.
    pub(crate) fn sweep(&self) {
        self.0.retain_recent();
    }
}

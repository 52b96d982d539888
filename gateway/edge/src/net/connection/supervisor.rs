//! Watches a connection for all that can end it: its credential, a reload, shutdown and time.
//!
//! It runs in the connection's own task but apart from the protocol, so it acts even when the
//! client has stopped reading or writing.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use drawbridge_certs::Timestamp;
use tokio::time::{Instant, Sleep};
use tokio_util::sync::WaitForCancellationFutureOwned;

use super::Connection;
use crate::code::Code;
use crate::net::listener::Stage;

/// An HTTP/1 connection that has been idle this long gives its buffers back.
const PARK_AFTER: Duration = Duration::from_millis(100);
/// How often a connection that is in use is looked at. Requests set no timers of their own.
const TICK: Duration = Duration::from_secs(1);
/// How long a retiring connection may take to deliver its last response.
const FAREWELL: Duration = Duration::from_secs(30);
/// Freeing a connection takes longer than resetting its sockets. When cuts come this close
/// together, freeing is put off, so that the last of them is not kept waiting.
const MASS_CUT: Duration = Duration::from_millis(1);
const CLEAR_UP_AFTER: Duration = Duration::from_millis(300);
const SEND_TIMEOUT: &str = "send_timeout";

pub(super) struct Supervisor {
    connection: Rc<Connection>,
    timer: Pin<Box<Sleep>>,
    severed: Option<Pin<Box<WaitForCancellationFutureOwned>>>,
    /// The reload that was last checked against.
    generation: Option<u64>,
    opened: Instant,
    retired: Option<Instant>,
    /// When the client was first seen to owe a request head, and the last use at that time.
    head_due: Option<(Instant, Option<Instant>)>,
    /// Whether that is because part of a head has come.
    mid_head: bool,
    parked: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// Drop everything now.
    Cut,
    /// Drop the exchanges that are marked as cut.
    CutStreams,
    /// Finish the open exchanges, and take no more.
    Retire,
    Park,
}

impl Supervisor {
    pub(super) fn new(connection: Rc<Connection>) -> Self {
        let opened = Instant::now();
        Self {
            connection,
            timer: Box::pin(tokio::time::sleep_until(opened)),
            severed: None,
            generation: None,
            opened,
            retired: None,
            head_due: Some((opened, None)),
            mid_head: false,
            parked: false,
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Order> {
        if !self.connection.alarm.is_woken() {
            return Poll::Pending;
        }
        let connection = Rc::clone(&self.connection);
        let order = connection.alarm.poll(cx, |cx, _| self.review(cx));
        if order.is_ready() {
            // The review stopped early, and has yet to set its timer.
            connection.alarm.wake();
        }
        order
    }

    /// Once this is true, the protocol must not be polled again: it may have requests buffered.
    pub(super) fn has_cut(&self) -> bool {
        self.connection.cut_reason().is_some()
    }

    /// Runs `work` unless the connection is cut first.
    pub(super) async fn guard(&mut self, mut work: impl Future + Unpin) {
        // There is nothing left to park.
        self.set_parked(true);
        poll_fn(|cx| match self.poll(cx) {
            Poll::Ready(Order::Cut) => Poll::Ready(()),
            _ if self.has_cut() => Poll::Pending,
            _ => Pin::new(&mut work).poll(cx).map(drop),
        })
        .await;
    }

    pub(super) fn set_parked(&mut self, parked: bool) {
        self.parked = parked;
        self.connection.alarm.wake();
    }

    /// Part of a request head has come, so the rest is due within the header timeout.
    pub(super) fn expect_head(&mut self) {
        self.mid_head = true;
        let last_used = self.connection.last_used.get();
        if self.head_due.is_none_or(|(_, then)| then != last_used) {
            self.head_due = Some((Instant::now(), last_used));
        }
    }

    fn review(&mut self, cx: &mut Context<'_>) -> Poll<Order> {
        if self.connection.cut_reason().is_some() {
            return self.timer.as_mut().poll(cx).map(|()| Order::Cut);
        }
        let now = Instant::now();
        let mut next = now + if self.parked { Duration::from_hours(1) } else { TICK };
        let mut wait_until = |deadline: Instant| {
            next = next.min(deadline);
            deadline <= now
        };
        let verdict =
            self.check_credential(cx, now, &mut wait_until).and_then(|()| self.check_gateway(cx));
        let verdict = verdict.and_then(|order| {
            order.map_or_else(|| self.check_idleness(now, &mut wait_until), |order| Ok(Some(order)))
        });
        match verdict {
            Err(reason) => {
                self.connection.sever(reason);
                let previous = self.connection.worker.last_cut.replace(now);
                self.timer.as_mut().reset(now + CLEAR_UP_AFTER);
                if now - previous < MASS_CUT {
                    self.timer.as_mut().poll(cx).map(|()| Order::Cut)
                } else {
                    Poll::Ready(Order::Cut)
                }
            }
            Ok(Some(order)) => Poll::Ready(order),
            Ok(None) => {
                self.timer.as_mut().reset(next.max(now + Duration::from_millis(1)));
                if self.timer.as_mut().poll(cx).is_ready() {
                    cx.waker().wake_by_ref();
                }
                Poll::Pending
            }
        }
    }

    /// The actor severs an expired credential too. The deadline is also kept here so that a busy
    /// actor cannot make it late.
    fn check_credential(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        wait_until: &mut impl FnMut(Instant) -> bool,
    ) -> Result<(), &'static str> {
        let connection = &self.connection;
        if self.severed.is_none() {
            self.severed = connection.client.severed().map(Box::pin);
        }
        let Some(severed) = &mut self.severed else { return Ok(()) };
        let wall_clock = Timestamp::now();
        // Polled first: a revocation after this line wakes us, and one before it is seen below.
        let is_severed = severed.as_mut().poll(cx).is_ready();
        let validity = connection.standing(wall_clock).map_err(Code::name)?;
        if is_severed {
            return Err(Code::CertificateSuspended.name());
        }
        wait_until(now + validity.deadline.since(wall_clock));
        if wall_clock < validity.retire_at {
            wait_until(now + validity.retire_at.since(wall_clock));
        } else if connection.last_used.get().is_some() || connection.is_in_use() {
            connection.retiring.set(true);
        }
        Ok(())
    }

    fn check_gateway(&mut self, cx: &mut Context<'_>) -> Result<Option<Order>, &'static str> {
        let connection = &self.connection;
        let worker = &connection.worker;
        match worker.stage.get() {
            Stage::Serving => {}
            Stage::Draining => connection.retiring.set(true),
            Stage::Stopped => return Err("shutdown"),
        }
        if connection.review_guard() {
            return Err("fenced");
        }
        if connection.is_flooding.get() {
            return Err("reset_flood");
        }
        let (config, now) = (worker.config(), Timestamp::now());
        let reloaded =
            self.generation.replace(worker.generation.get()) != Some(worker.generation.get());
        if reloaded && !connection.client.is_trusted_by(&config.trust, now) {
            return Err(Code::CertificateUntrusted.name());
        }
        if reloaded && connection.is_turned_away_by(&config) {
            return Err(Code::CertificateRequired.name());
        }
        let open: Vec<_> =
            connection.exchanges.borrow().iter().filter_map(|(_, open)| open.upgrade()).collect();
        let (mut order, instant) = (None, Instant::now());
        for exchange in open.iter().filter(|exchange| !exchange.stream().is_cut.get()) {
            exchange.check_response_timeout(instant);
            let reason = match exchange.poll_severed(cx, now) {
                Poll::Ready(code) => code.name(),
                Poll::Pending if exchange.is_stalled(instant) => SEND_TIMEOUT,
                Poll::Pending if !exchange.has_lost_permission() => continue,
                Poll::Pending if reloaded => "reloaded",
                Poll::Pending => Code::ScopeDenied.name(),
            };
            // Only an HTTP/2 stream can end by itself. If its reset would be stuck behind data that
            // the client has yet to read, the connection goes, unless others depend on it.
            let is_shared = || {
                open.iter().any(|other| {
                    !other.is_cut.get() && other.credential_id() != exchange.credential_id()
                })
            };
            let can_end_alone = connection.is_multiplexed
                && (connection.flushed.get() || (reason != SEND_TIMEOUT && is_shared()));
            if !can_end_alone {
                return Err(reason);
            }
            exchange.blame(reason);
            exchange.stream().blame(reason);
            exchange.stream().is_cut.set(true);
            order = Some(Order::CutStreams);
        }
        Ok(order)
    }

    fn check_idleness(
        &mut self,
        now: Instant,
        wait_until: &mut impl FnMut(Instant) -> bool,
    ) -> Result<Option<Order>, &'static str> {
        let connection = &self.connection;
        let config = connection.worker.config();
        let last_used = connection.last_used.get();
        let idle_since = last_used.unwrap_or(self.opened);
        if !connection.is_in_use() {
            if let Some(retired) = self.retired {
                return if wait_until(retired.max(idle_since) + FAREWELL) {
                    Err("idle")
                } else {
                    Ok(None)
                };
            }
            match self.head_due.filter(|(_, then)| *then == last_used) {
                Some((since, _)) if wait_until(since + config.limits.header_timeout.duration()) => {
                    return Err("header_timeout");
                }
                _ if wait_until(idle_since + config.limits.idle_timeout.duration()) => {
                    connection.retiring.set(true);
                }
                _ => {}
            }
        }
        if connection.is_retiring() {
            return Ok(self
                .retired
                .replace(self.retired.unwrap_or(now))
                .is_none()
                .then_some(Order::Retire));
        }
        // A head that comes byte by byte would be copied for each of them.
        self.mid_head &= self.head_due.is_some_and(|(_, then)| then == last_used);
        let can_park =
            !(self.parked || self.mid_head || connection.is_multiplexed || connection.is_in_use())
                && connection.flushed.get();
        Ok((can_park && wait_until(idle_since + PARK_AFTER)).then_some(Order::Park))
    }
}

impl Connection {
    pub(super) fn is_in_use(&self) -> bool {
        !self.exchanges.borrow().is_empty()
    }
}

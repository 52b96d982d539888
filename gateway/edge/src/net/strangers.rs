//! The connections that show no admitted credential, of all workers. Anyone can open them, so they
//! share a budget of memory, and the oldest gives way to whoever needs a seat or a socket.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::listener::Seat;

/// Every agent is a stranger until its handshake ends. Newcomers wait in the kernel's queue
/// rather than evict one this young, or a fast flood would let no handshake finish.
const GRACE: Duration = Duration::from_millis(250);
/// What a connection holds before it has received anything: its task and its TLS state.
pub(crate) const CONNECTION_BYTES: usize = 16 << 10;
/// Smaller growth is not worth the lock.
const STEP_BYTES: usize = 8 << 10;
/// More than any handshake or enrollment needs. When memory is short, the largest of those that
/// hold this much goes first, so that a few of them cannot crowd out many small ones.
const HEAVY_BYTES: usize = 128 << 10;

#[derive(Default)]
pub(crate) struct Strangers(Mutex<Ledger>);

/// One connection's hold on the gateway. It is the last of the connection to be dropped.
pub(crate) struct Place {
    strangers: Arc<Strangers>,
    /// `None` while the connection is not among the strangers.
    ticket: RefCell<Option<Ticket>>,
    _seat: Seat,
    /// After the seat, so that the room is there when the evictor hears of it.
    receipt: Cell<Option<Receipt>>,
}

#[derive(Clone, Copy)]
pub(crate) enum Presence {
    Admitted,
    /// With an estimate of the memory that it holds.
    Stranger(usize),
}

/// Dropping it tells an evictor that the connection is gone.
type Receipt = oneshot::Sender<()>;

struct Ticket {
    number: u64,
    booked: usize,
    notice: oneshot::Receiver<Receipt>,
}

#[derive(Default)]
struct Ledger {
    /// By ticket, and so oldest first.
    entries: BTreeMap<u64, Entry>,
    /// The sizes and tickets of the heavy entries.
    heavy: BTreeSet<(usize, u64)>,
    issued: u64,
    booked: usize,
    budget: usize,
}

struct Entry {
    since: Instant,
    booked: usize,
    notice: oneshot::Sender<Receipt>,
}

impl Strangers {
    pub(crate) fn set_budget(&self, bytes: usize) {
        self.0.lock().budget = bytes;
    }

    /// Evicts until there is memory and `attempt` succeeds, or no stranger is left. Waiting for
    /// each to go slows the intake to the pace of the workers, as when all agents reconnect at once.
    pub(crate) async fn room_for_newcomer<T>(&self, attempt: impl Fn() -> Option<T>) -> Option<T> {
        let has_memory = || {
            let ledger = self.0.lock();
            // Joining evicts a heavy one if need be.
            ledger.booked + CONNECTION_BYTES <= ledger.budget || ledger.heaviest().is_some()
        };
        self.make_room(u64::MAX, GRACE, || has_memory().then(&attempt)?).await
    }

    async fn make_room<T>(
        &self,
        older_than: u64,
        grace: Duration,
        attempt: impl Fn() -> Option<T>,
    ) -> Option<T> {
        loop {
            if let Some(room) = attempt() {
                return Some(room);
            }
            let (oldest, since) = self.0.lock().oldest().filter(|(it, _)| *it < older_than)?;
            if since.elapsed() < grace {
                tokio::time::sleep_until(since + grace).await;
            } else {
                let gone = self.0.lock().evict(oldest);
                let _ = gone.await;
            }
        }
    }
}

impl Place {
    pub(crate) fn new(strangers: &Arc<Strangers>, seat: Seat) -> Self {
        Self {
            ticket: RefCell::new(Some(strangers.0.lock().join())),
            strangers: Arc::clone(strangers),
            _seat: seat,
            receipt: Cell::new(None),
        }
    }

    /// Runs `work` unless the connection is evicted first. `assess` is asked whenever it pauses.
    pub(crate) async fn hold<T>(
        &self,
        mut work: Pin<&mut impl Future<Output = T>>,
        mut assess: impl FnMut() -> Presence,
    ) -> Option<T> {
        poll_fn(|cx| {
            // Asked first as well, because a busy connection uses up its task's turn.
            if self.poll_evicted(cx).is_ready() {
                return Poll::Ready(None);
            }
            if let Poll::Ready(done) = work.as_mut().poll(cx) {
                return Poll::Ready(Some(done));
            }
            self.note(assess());
            self.poll_evicted(cx).map(|()| None)
        })
        .await
    }

    /// For a request with an admitted credential, to which every stranger gives way at once.
    pub(crate) async fn room_for_agent<T>(&self, attempt: impl Fn() -> Option<T>) -> Option<T> {
        self.note(Presence::Admitted);
        self.strangers.make_room(u64::MAX, Duration::ZERO, attempt).await
    }

    /// For an anonymous request, to which only older strangers give way.
    pub(crate) async fn room_for_stranger<T>(&self, attempt: impl Fn() -> Option<T>) -> Option<T> {
        let own = self.ticket.borrow().as_ref().map_or(u64::MAX, |ticket| ticket.number);
        self.strangers.make_room(own, GRACE, attempt).await
    }

    /// An eviction that comes too late for a connection that has just been admitted is void.
    pub(crate) fn note(&self, presence: Presence) {
        let ledger = &self.strangers.0;
        let mut ticket = self.ticket.borrow_mut();
        match presence {
            Presence::Admitted => {
                if let Some(ticket) = ticket.take() {
                    ledger.lock().remove(ticket.number);
                }
            }
            Presence::Stranger(held) => {
                let ticket = ticket.get_or_insert_with(|| ledger.lock().join());
                if held > ticket.booked + STEP_BYTES || held < ticket.booked / 2 {
                    ticket.booked = held;
                    ledger.lock().book(ticket.number, held);
                }
            }
        }
    }

    fn poll_evicted(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut ticket = self.ticket.borrow_mut();
        let Some(Ticket { notice, .. }) = &mut *ticket else { return Poll::Pending };
        Pin::new(notice).poll(cx).map(|receipt| {
            self.receipt.set(receipt.ok());
            *ticket = None;
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Some(mut ticket) = self.ticket.take() {
            self.strangers.0.lock().remove(ticket.number);
            self.receipt.set(ticket.notice.try_recv().ok());
        }
    }
}

impl Ledger {
    fn join(&mut self) -> Ticket {
        let (sender, notice) = oneshot::channel();
        self.issued += 1;
        let number = self.issued;
        self.entries.insert(number, Entry { since: Instant::now(), booked: 0, notice: sender });
        self.book(number, CONNECTION_BYTES);
        Ticket { number, booked: CONNECTION_BYTES, notice }
    }

    fn book(&mut self, number: u64, bytes: usize) {
        let Some(entry) = self.entries.get_mut(&number) else { return };
        let before = std::mem::replace(&mut entry.booked, bytes);
        self.booked = self.booked - before + bytes;
        self.heavy.remove(&(before, number));
        self.heavy.extend((bytes >= HEAVY_BYTES).then_some((bytes, number)));
        while self.booked > self.budget
            && let Some(victim) = self.heaviest().or_else(|| Some(self.oldest()?.0))
        {
            self.evict(victim);
        }
    }

    fn heaviest(&self) -> Option<u64> {
        self.heavy.last().map(|(_, number)| *number)
    }

    fn oldest(&self) -> Option<(u64, Instant)> {
        self.entries.first_key_value().map(|(number, entry)| (*number, entry.since))
    }

    /// The receiver is woken once the connection's seat and sockets are free.
    fn evict(&mut self, number: u64) -> oneshot::Receiver<()> {
        let (receipt, gone) = oneshot::channel();
        if let Some(entry) = self.remove(number) {
            let _ = entry.notice.send(receipt);
        }
        gone
    }

    fn remove(&mut self, number: u64) -> Option<Entry> {
        let entry = self.entries.remove(&number)?;
        self.booked -= entry.booked;
        self.heavy.remove(&(entry.booked, number));
        Some(entry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crowd(budget: usize, size: usize) -> (Ledger, Vec<Ticket>) {
        let mut ledger = Ledger { budget, ..Ledger::default() };
        let tickets = (0..size).map(|_| ledger.join()).collect();
        (ledger, tickets)
    }

    fn evicted(tickets: &[Ticket]) -> Vec<bool> {
        tickets.iter().map(|ticket| !ticket.notice.is_empty()).collect()
    }

    #[test]
    fn the_oldest_give_way_to_a_newcomer_and_to_modest_growth() {
        let (mut ledger, tickets) = crowd(3 * CONNECTION_BYTES, 4);
        assert_eq!(evicted(&tickets), [true, false, false, false]);
        ledger.book(tickets[3].number, 2 * CONNECTION_BYTES);
        assert_eq!(evicted(&tickets), [true, true, false, false]);
        assert_eq!(ledger.booked, 3 * CONNECTION_BYTES);
    }

    #[test]
    fn the_heaviest_goes_first_whoever_grew_and_is_not_booked_again() {
        let (mut ledger, tickets) = crowd(4 * HEAVY_BYTES, 4);
        ledger.book(tickets[1].number, HEAVY_BYTES);
        ledger.book(tickets[2].number, 2 * HEAVY_BYTES);
        assert_eq!(evicted(&tickets), [false; 4]);
        ledger.book(tickets[3].number, HEAVY_BYTES - 1);
        ledger.book(tickets[2].number, 3 * HEAVY_BYTES);
        assert_eq!(evicted(&tickets), [false, false, true, false]);
        assert_eq!(ledger.booked, CONNECTION_BYTES + 2 * HEAVY_BYTES - 1);
    }
}

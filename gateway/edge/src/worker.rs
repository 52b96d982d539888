//! One thread of the edge, and the state that its connections share without locks.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use crate::access_log::{Buffer, Entry};
use crate::activity::Recent;
use crate::config::Config;
use crate::connection::{self, Connection};
use crate::origin::Pool;
use crate::server::{Descriptor, Orders, Shared, Stage};
use crate::strangers::Place;
use crate::trace::RequestIds;
use crate::wire::Outbox;

/// How late a log line can be, and how exactly idle origin connections are closed.
const HOUSEKEEPING: Duration = Duration::from_millis(50);
const RARE_HOUSEKEEPING: Duration = Duration::from_mins(1);

pub(crate) struct Worker {
    pub(crate) shared: Arc<Shared>,
    pub(crate) pool: Pool,
    pub(crate) outbox: Rc<Outbox>,
    pub(crate) request_ids: RequestIds,
    pub(crate) last_cut: Cell<Instant>,
    pub(crate) connections: RefCell<Slab<Weak<Connection>>>,
    pub(crate) generation: Cell<u64>,
    pub(crate) stage: Cell<Stage>,

    was_in_touch: Cell<bool>,
    config: RefCell<LocalConfig>,
    log: RefCell<Buffer>,
    /// Counted since the last housekeeping.
    pub(crate) activity: RefCell<Recent>,
}

/// Behind an `Rc`, so that requests do not contend for the `Arc`'s counter across cores.
pub(crate) type LocalConfig = Rc<Arc<Config>>;

/// An accepted connection on its way to a worker.
pub(crate) struct Arrival {
    pub(crate) tcp: std::net::TcpStream,
    pub(crate) peer: IpAddr,
    pub(crate) descriptor: Descriptor,
    pub(crate) place: Place,
}

impl Worker {
    /// Serves until told to stop. `obeyed` reports each generation once it is in force here.
    pub(crate) async fn run(
        shared: Arc<Shared>,
        mut orders: watch::Receiver<Orders>,
        mut arrivals: mpsc::UnboundedReceiver<Arrival>,
        obeyed: watch::Sender<u64>,
    ) {
        let config = Arc::clone(&orders.borrow().config);
        let worker = Rc::new(Self {
            pool: Pool::new(&config),
            outbox: Rc::new(Outbox::new(Arc::clone(shared.registry.fence()))),
            was_in_touch: Cell::new(true),
            request_ids: RequestIds::default(),
            last_cut: Cell::new(Instant::now()),
            connections: RefCell::default(),
            activity: RefCell::default(),
            generation: Cell::new(0),
            stage: Cell::new(Stage::Serving),
            config: RefCell::new(Rc::new(config)),
            log: RefCell::new(Buffer::new(shared.log.clone())),
            shared,
        });
        tokio::task::spawn_local(Rc::clone(&worker.outbox).send_for_ever());
        let mut housekeeping = tokio::time::interval(HOUSEKEEPING);
        housekeeping.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut rare_housekeeping = tokio::time::interval(RARE_HOUSEKEEPING);
        while worker.stage.get() != Stage::Stopped || !worker.connections.borrow().is_empty() {
            tokio::select! {
                Some(arrival) = arrivals.recv() => worker.admit(arrival),
                Ok(()) = orders.changed() => {
                    let latest = orders.borrow_and_update().clone();
                    worker.obey(latest);
                    // Queued behind the connections that were just woken, so they act first.
                    let (obeyed, generation) = (obeyed.clone(), worker.generation.get());
                    tokio::task::spawn_local(async move { obeyed.send_replace(generation) });
                }
                now = housekeeping.tick() => worker.keep_house(now),
                _ = rare_housekeeping.tick() => worker.config().routes.sweep(),
            }
        }
        worker.log.borrow_mut().hand_over();
    }

    pub(crate) fn config(&self) -> LocalConfig {
        Rc::clone(&self.config.borrow())
    }

    pub(crate) fn log(&self, entry: &Entry<'_>) {
        self.log.borrow_mut().push(entry);
    }

    fn admit(self: &Rc<Self>, Arrival { tcp, peer, descriptor, place }: Arrival) {
        let Ok(tcp) = TcpStream::from_std(tcp) else { return };
        let (worker, place) = (Rc::clone(self), Rc::new(place));
        tokio::task::spawn_local(async move {
            connection::serve(worker, tcp, descriptor, peer, &place).await;
        });
    }

    fn keep_house(&self, now: Instant) {
        let is_in_touch = self.shared.registry.fence().is_open();
        if self.was_in_touch.replace(is_in_touch) && !is_in_touch {
            self.alert_all();
        }
        self.pool.sweep(now);
        // Idle links to origins must not keep clients out.
        if self.shared.descriptors.are_short() {
            self.pool.reset(&self.config());
        }
        self.log.borrow_mut().hand_over();
        let mut recent = self.activity.borrow_mut();
        // Not waited for: the counts keep until the next time.
        if !recent.is_empty()
            && let Some(mut total) = self.shared.activity.try_lock()
        {
            recent.move_into(&mut total);
        }
    }

    fn obey(&self, orders: Orders) {
        self.stage.set(orders.stage);
        if self.generation.replace(orders.generation) != orders.generation {
            self.pool.reset(&orders.config);
            self.config.replace(Rc::new(orders.config));
        }
        self.alert_all();
    }

    fn alert_all(&self) {
        // An entry without its connection is left only by a task that panicked.
        self.connections.borrow_mut().retain(|_, connection| {
            connection.upgrade().inspect(|connection| connection.alarm.wake()).is_some()
        });
    }
}

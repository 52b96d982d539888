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

use super::connection::{self, Connection};
use super::listener::{Orders, Shared, Stage};
use super::strangers::Place;
use super::wire::Outbox;
use super::{Config, Descriptor, Service};
use crate::observe::access_log::{Buffer, Entry};
use crate::observe::trace::RequestIds;

/// How late a log line can be, and how exactly idle origin connections are closed.
const HOUSEKEEPING: Duration = Duration::from_millis(50);

pub(crate) struct Worker {
    pub(crate) shared: Arc<Shared>,
    pub(crate) outbox: Rc<Outbox>,
    pub(crate) request_ids: RequestIds,
    pub(crate) last_cut: Cell<Instant>,
    pub(crate) connections: RefCell<Slab<Weak<Connection>>>,
    pub(crate) generation: Cell<u64>,
    pub(crate) stage: Cell<Stage>,
    was_in_touch: Cell<bool>,
    config: RefCell<LocalConfig>,
    log: RefCell<Buffer>,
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
    pub(super) async fn run<S: Service>(
        shared: Arc<Shared>,
        service: impl Fn(Arc<S::Config>) -> S,
        mut orders: watch::Receiver<Orders<S::Config>>,
        mut arrivals: mpsc::UnboundedReceiver<Arrival>,
        obeyed: watch::Sender<u64>,
    ) {
        let config = Arc::clone(&orders.borrow().config);
        let fence = Arc::clone(shared.registry.fence());
        let worker = Rc::new(Self {
            outbox: Rc::new(Outbox::new(move || fence.is_open())),
            was_in_touch: Cell::new(true),
            request_ids: RequestIds::default(),
            last_cut: Cell::new(Instant::now()),
            connections: RefCell::default(),
            generation: Cell::new(0),
            stage: Cell::new(Stage::Serving),
            config: RefCell::new(Rc::new(Arc::clone((*config).as_ref()))),
            log: RefCell::new(Buffer::new(shared.log.clone())),
            shared,
        });
        let service = Rc::new(service(config));
        tokio::task::spawn_local(Rc::clone(&worker.outbox).send_for_ever());
        let mut housekeeping = tokio::time::interval(HOUSEKEEPING);
        housekeeping.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while worker.stage.get() != Stage::Stopped || !worker.connections.borrow().is_empty() {
            tokio::select! {
                Some(arrival) = arrivals.recv() => worker.take_in(arrival, &service),
                Ok(()) = orders.changed() => {
                    worker.obey(&orders.borrow_and_update(), &*service);
                    // Queued behind the connections that were just woken, so they act first.
                    let (obeyed, generation) = (obeyed.clone(), worker.generation.get());
                    tokio::task::spawn_local(async move { obeyed.send_replace(generation) });
                }
                now = housekeeping.tick() => worker.keep_house(now, &*service),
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

    fn take_in(self: &Rc<Self>, arrival: Arrival, service: &Rc<impl Service>) {
        let Arrival { tcp, peer, descriptor, place } = arrival;
        let Ok(tcp) = TcpStream::from_std(tcp) else { return };
        let (worker, service, place) = (Rc::clone(self), Rc::clone(service), Rc::new(place));
        tokio::task::spawn_local(async move {
            connection::serve(worker, service, tcp, descriptor, peer, &place).await;
        });
    }

    fn keep_house(&self, now: Instant, service: &impl Service) {
        let is_in_touch = self.shared.registry.fence().is_open();
        if self.was_in_touch.replace(is_in_touch) && !is_in_touch {
            self.alert_all();
        }
        service.keep_house(now);
        if self.shared.descriptors.are_short() {
            service.close_idle_sockets();
        }
        self.log.borrow_mut().hand_over();
    }

    fn obey<S: Service>(&self, orders: &Orders<S::Config>, service: &S) {
        self.stage.set(orders.stage);
        if self.generation.replace(orders.generation) != orders.generation {
            service.reconfigure(Arc::clone(&orders.config));
            self.config.replace(Rc::new(Arc::clone((*orders.config).as_ref())));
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

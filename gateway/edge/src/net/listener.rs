//! The listening socket, its accept loop, and the workers that it feeds.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use drawbridge_revocation::{Fence, Registry};
use prometheus::IntGauge;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};

use super::budget::Budgets;
use super::descriptors::Descriptors;
use super::strangers::{Place, Strangers};
use super::worker::{Arrival, Worker};
use super::{Config, Service};
use crate::observe::Metrics;
use crate::observe::access_log::AccessLog;

/// Accepting fails when the system is out of descriptors, and would fail again at once.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
/// What a runtime holds for polling and for being woken.
const DESCRIPTORS_PER_WORKER: usize = 4;
/// What the kernel may hold unsent for a client. It would take megabytes, and deliver a whole
/// response after its exchange has ended, where no revocation could reach it.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 64 << 10;
const LOG_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Listener<C> {
    pub(crate) shared: Arc<Shared>,
    orders: watch::Sender<Orders<C>>,
    /// One per worker. It closes when the worker ends.
    obeyed: Vec<watch::Receiver<u64>>,
}

pub(crate) struct Shared {
    pub(crate) metrics: Metrics,
    pub(crate) registry: Registry,
    pub(crate) log: AccessLog,
    pub(crate) descriptors: Descriptors,
    pub(super) budgets: Arc<Budgets>,
    strangers: Arc<Strangers>,
    is_serving: AtomicBool,
}

pub(super) struct Orders<C> {
    pub(super) config: Arc<C>,
    pub(super) generation: u64,
    pub(super) stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Serving,
    Draining,
    Stopped,
}

/// Counts one client connection for as long as it lives.
pub(crate) struct Seat {
    worker_load: Arc<AtomicUsize>,
    total: IntGauge,
}

struct Door {
    arrivals: mpsc::UnboundedSender<Arrival>,
    load: Arc<AtomicUsize>,
}

impl<C: AsRef<Arc<Config>> + Send + Sync + 'static> Listener<C> {
    /// Each worker calls `service` once, on its own thread.
    pub(crate) fn start<S: Service<Config = C>>(
        listener: std::net::TcpListener,
        workers: NonZeroUsize,
        shared: Shared,
        config: C,
        service: impl Fn(Arc<C>) -> S + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let shared = Arc::new(shared);
        shared.strangers.set_budget(config.as_ref().limits.anonymous_memory.as_usize());
        let orders = Orders { config: Arc::new(config), generation: 0, stage: Stage::Serving };
        let orders = watch::Sender::new(orders);
        // Accepted sockets inherit these options.
        listener.set_nonblocking(true)?;
        SockRef::from(&listener).set_tcp_nodelay(true)?;
        keep_alive(&SockRef::from(&listener))?;
        #[cfg(target_os = "linux")]
        SockRef::from(&listener).set_tcp_notsent_lowat(UNSENT_BYTES)?;

        // The queues need no bound of their own: each arrival in them holds a seat.
        let channels = (0..workers.get()).map(|_| mpsc::unbounded_channel());
        let (doors, queues): (Vec<_>, Vec<_>) = channels
            .map(|(arrivals, queue)| (Door { arrivals, load: Arc::default() }, queue))
            .unzip();
        let mut entrance = Some((listener, doors));
        let mut obeyed = Vec::new();
        for (number, arrivals) in queues.into_iter().enumerate() {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let tasks = entrance.take().map(|(listener, doors)| {
                let _context = runtime.enter();
                TcpListener::from_std(listener).map(|listener| {
                    accept(listener, doors, Arc::clone(&shared), orders.subscribe())
                })
            });
            let accepting = tasks.transpose()?;
            let (report, reports) = watch::channel(0);
            let (shared, orders) = (Arc::clone(&shared), orders.subscribe());
            let service = service.clone();
            std::thread::Builder::new().name(format!("edge-{number}")).spawn(move || {
                let tasks = tokio::task::LocalSet::new();
                accepting.map(|accepting| tasks.spawn_local(accepting));
                let worker =
                    tasks.spawn_local(Worker::run(shared, service, orders, arrivals, report));
                let _ = tasks.block_on(&runtime, worker);
            })?;
            obeyed.push(reports);
        }
        Ok(Self { shared, orders, obeyed })
    }

    /// When it returns, every worker uses `config`, and has cut the streams that it forbids.
    pub(crate) async fn reload(&self, config: C) {
        self.shared.strangers.set_budget(config.as_ref().limits.anonymous_memory.as_usize());
        let mut wanted = 0;
        self.orders.send_modify(|orders| {
            (orders.config, wanted) = (Arc::new(config), orders.generation + 1);
            orders.generation = wanted;
        });
        for obeyed in &self.obeyed {
            let _ = obeyed.clone().wait_for(|generation| *generation >= wanted).await;
        }
    }

    pub(crate) async fn drain(&self) {
        self.wind_down(Stage::Draining);
        let patience = (*self.config()).as_ref().limits.drain_timeout.duration();
        let drained = async {
            while self.shared.metrics.connections.get() > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = tokio::time::timeout(patience, drained).await;
    }

    pub(crate) async fn stop(&self) {
        self.wind_down(Stage::Stopped);
        for obeyed in &self.obeyed {
            let _ = obeyed.clone().wait_for(|_| false).await;
        }
        let log = self.shared.log.clone();
        let _ = tokio::task::spawn_blocking(move || log.flush(LOG_FLUSH_TIMEOUT)).await;
    }

    pub(crate) fn config(&self) -> Arc<C> {
        Arc::clone(&self.orders.borrow().config)
    }

    pub(crate) fn workers(&self) -> usize {
        self.obeyed.len()
    }

    fn wind_down(&self, stage: Stage) {
        self.shared.is_serving.store(false, Ordering::Relaxed);
        self.orders.send_modify(|orders| orders.stage = stage);
    }
}

impl Shared {
    pub(crate) fn new(
        metrics: Metrics,
        registry: Registry,
        log: AccessLog,
        descriptors: usize,
        workers: NonZeroUsize,
    ) -> Self {
        let for_sockets = descriptors.saturating_sub(DESCRIPTORS_PER_WORKER * workers.get());
        Self {
            metrics,
            registry,
            log,
            descriptors: Descriptors::new(for_sockets),
            budgets: Budgets::new(for_sockets).into(),
            strangers: Arc::default(),
            is_serving: AtomicBool::new(true),
        }
    }

    pub(crate) fn readiness(&self) -> Result<(), &'static str> {
        if !self.is_serving.load(Ordering::Relaxed) {
            Err("the gateway is shutting down")
        } else if self.registry.fault().is_some() {
            Err("the store cannot be written")
        } else if !self.registry.fence().is_open() {
            Err(Fence::CLOSED)
        } else {
            Ok(())
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.worker_load.fetch_sub(1, Ordering::Relaxed);
        self.total.dec();
    }
}

/// Streams have no deadline, so the kernel has to notice a peer that is gone or never reads.
pub(crate) fn keep_alive(socket: &SockRef<'_>) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(Duration::from_mins(5)))?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_mins(1)))
}

/// Gives each new connection to the worker that has the fewest.
async fn accept<C: AsRef<Arc<Config>>>(
    listener: TcpListener,
    doors: Vec<Door>,
    shared: Arc<Shared>,
    mut orders: watch::Receiver<Orders<C>>,
) {
    let metrics = &shared.metrics;
    while orders.borrow().stage == Stage::Serving {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = orders.changed() => continue,
        };
        let Ok((tcp, peer)) = accepted.and_then(|(tcp, peer)| Ok((tcp.into_std()?, peer.ip())))
        else {
            tokio::time::sleep(ACCEPT_BACKOFF).await;
            continue;
        };
        let limit = (*orders.borrow().config).as_ref().limits.connections.get();
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let room = || shared.descriptors.take().filter(|_| metrics.connections.get() < limit);
        let descriptor = shared.strangers.room_for_newcomer(room).await;
        let door = doors.iter().min_by_key(|door| door.load.load(Ordering::Relaxed));
        let Some((descriptor, door)) = descriptor.zip(door) else {
            metrics.connections_refused.inc();
            continue;
        };
        door.load.fetch_add(1, Ordering::Relaxed);
        metrics.connections.inc();
        let seat = Seat { worker_load: Arc::clone(&door.load), total: metrics.connections.clone() };
        let place = Place::new(&shared.strangers, seat);
        let _ = door.arrivals.send(Arrival { tcp, peer, descriptor, place });
    }
}

//! The running edge: its threads, its accept loop, reloading and shutdown.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use drawbridge_revocation::{Fence, Registry};
use prometheus::IntGauge;
use rustls::server::ProducesTickets;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, watch};

use crate::access_log::AccessLog;
use crate::activity::Activity;
use crate::config::{Config, ConfigError, Inputs};
use crate::endpoints::Endpoints;
use crate::metrics::Metrics;
use crate::session::SessionKey;
use crate::strangers::{Place, Strangers};
use crate::worker::{Arrival, Worker};

/// Accepting fails when the system is out of descriptors, and would fail again at once.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
/// What a runtime holds for polling and for being woken.
const DESCRIPTORS_PER_WORKER: usize = 4;
/// One descriptor in this many, up to a maximum, is kept for admitted requests to reach origins.
const ORIGIN_SHARE: usize = 8;
const MAX_ORIGIN_RESERVE: usize = 1024;
/// What the kernel may hold unsent for a client. It would take megabytes, and deliver a whole
/// response after its exchange has ended, where no revocation could reach it.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 64 << 10;
const LOG_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Edge {
    shared: Arc<Shared>,
    /// One per worker. It closes when the worker ends.
    obeyed: Vec<watch::Receiver<u64>>,
}

/// What outlives every reload.
#[derive(Clone)]
pub struct Lasting {
    pub metrics: Metrics,
    pub(crate) ticketer: Arc<dyn ProducesTickets>,
}

/// What an edge is started with, besides its configuration.
pub struct Resources {
    pub listener: std::net::TcpListener,
    pub workers: NonZeroUsize,
    /// How many sockets the edge may hold. The rest is kept for the store and the admin socket.
    pub descriptors: usize,
    pub session_secret: Vec<u8>,
    pub registry: Registry,
    pub endpoints: Arc<dyn Endpoints>,
    pub log: AccessLog,
    pub lasting: Lasting,
}

pub(crate) struct Shared {
    pub(crate) lasting: Lasting,
    pub(crate) registry: Registry,
    pub(crate) sessions: SessionKey,
    pub(crate) endpoints: Arc<dyn Endpoints>,
    pub(crate) activity: parking_lot::Mutex<Activity>,
    pub(crate) log: AccessLog,
    pub(crate) descriptors: Descriptors,
    pub(crate) strangers: Arc<Strangers>,
    orders: watch::Sender<Orders>,
}

#[derive(Clone)]
pub(crate) struct Orders {
    pub(crate) config: Arc<Config>,
    pub(crate) generation: u64,
    pub(crate) stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Serving,
    Draining,
    Stopped,
}

/// The budget of sockets, toward clients and origins together.
pub(crate) struct Descriptors {
    left: Arc<AtomicUsize>,
    reserve: usize,
}

pub(crate) struct Descriptor(Arc<AtomicUsize>);

/// Counts one client connection for as long as it lives.
pub(crate) struct Seat {
    worker_load: Arc<AtomicUsize>,
    total: IntGauge,
}

struct Door {
    arrivals: mpsc::UnboundedSender<Arrival>,
    load: Arc<AtomicUsize>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("the edge cannot start: {0}")]
    Io(#[from] io::Error),
}

impl Lasting {
    pub fn new(metrics: Metrics) -> Result<Self, ConfigError> {
        Ok(Self { metrics, ticketer: rustls::crypto::aws_lc_rs::Ticketer::new()? })
    }
}

impl Edge {
    pub fn start(resources: Resources, inputs: &Inputs) -> Result<Self, StartError> {
        let Resources {
            listener,
            workers,
            descriptors,
            session_secret,
            registry,
            endpoints,
            log,
            lasting,
        } = resources;
        let config = Arc::new(Config::build(inputs, &lasting, Some(&registry))?);
        let shared = Arc::new(Shared {
            lasting,
            registry,
            endpoints,
            activity: parking_lot::Mutex::default(),
            sessions: SessionKey::new(&session_secret),
            log,
            descriptors: Descriptors::new(
                descriptors.saturating_sub(DESCRIPTORS_PER_WORKER * workers.get()),
            ),
            strangers: Arc::default(),
            orders: watch::Sender::new(Orders { config, generation: 0, stage: Stage::Serving }),
        });
        shared.strangers.set_budget(inputs.limits.anonymous_memory.as_usize());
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
                TcpListener::from_std(listener)
                    .map(|listener| accept(listener, doors, Arc::clone(&shared)))
            });
            let accepting = tasks.transpose()?;
            let (report, reports) = watch::channel(0);
            let (shared, orders) = (Arc::clone(&shared), shared.orders.subscribe());
            std::thread::Builder::new().name(format!("edge-{number}")).spawn(move || {
                let tasks = tokio::task::LocalSet::new();
                accepting.map(|accepting| tasks.spawn_local(accepting));
                let worker = tasks.spawn_local(Worker::run(shared, orders, arrivals, report));
                let _ = tasks.block_on(&runtime, worker);
            })?;
            obeyed.push(reports);
        }
        Ok(Self { shared, obeyed })
    }

    /// Swaps in a new configuration, or changes nothing. When it returns, every worker uses the
    /// new one and has cut the streams that it does not authorise.
    pub async fn reload(&self, inputs: &Inputs) -> Result<(), ConfigError> {
        let config =
            Arc::new(Config::build(inputs, &self.shared.lasting, Some(&self.shared.registry))?);
        self.shared.strangers.set_budget(inputs.limits.anonymous_memory.as_usize());
        let mut wanted = 0;
        self.shared.orders.send_modify(|orders| {
            (orders.config, wanted) = (config, orders.generation + 1);
            orders.generation = wanted;
        });
        for obeyed in &self.obeyed {
            let _ = obeyed.clone().wait_for(|generation| *generation >= wanted).await;
        }
        Ok(())
    }

    /// Stops accepting, and waits for open exchanges until the drain timeout.
    pub async fn drain(&self) {
        self.shared.orders.send_modify(|orders| orders.stage = Stage::Draining);
        let patience = self.shared.orders.borrow().config.limits.drain_timeout.duration();
        let drained = async {
            while self.shared.lasting.metrics.connections.get() > 0 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = tokio::time::timeout(patience, drained).await;
    }

    /// Cuts whatever is still open, and writes out the access log.
    pub async fn stop(&self) {
        self.shared.orders.send_modify(|orders| orders.stage = Stage::Stopped);
        for obeyed in &self.obeyed {
            let _ = obeyed.clone().wait_for(|_| false).await;
        }
        let log = self.shared.log.clone();
        let _ = tokio::task::spawn_blocking(move || log.flush(LOG_FLUSH_TIMEOUT)).await;
    }

    pub fn readiness(&self) -> Result<(), &'static str> {
        self.shared.readiness()
    }

    pub fn activity(&self) -> Activity {
        self.shared.activity.lock().clone()
    }

    pub fn workers(&self) -> usize {
        self.obeyed.len()
    }
}

impl Shared {
    pub(crate) fn readiness(&self) -> Result<(), &'static str> {
        if self.orders.borrow().stage != Stage::Serving {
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

impl Descriptors {
    fn new(count: usize) -> Self {
        let reserve = (count / ORIGIN_SHARE).min(MAX_ORIGIN_RESERVE);
        Self { left: Arc::new(AtomicUsize::new(count)), reserve }
    }

    /// Leaves the reserve alone.
    pub(crate) fn take(&self) -> Option<Descriptor> {
        self.take_above(self.reserve)
    }

    pub(crate) fn take_reserved(&self) -> Option<Descriptor> {
        self.take_above(0)
    }

    pub(crate) fn are_short(&self) -> bool {
        self.left.load(Ordering::Relaxed) <= self.reserve
    }

    fn take_above(&self, floor: usize) -> Option<Descriptor> {
        let fewer = |left: usize| (left > floor).then(|| left - 1);
        let taken = self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fewer);
        taken.ok().map(|_| Descriptor(Arc::clone(&self.left)))
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        self.0.fetch_add(1, Ordering::Relaxed);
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
async fn accept(listener: TcpListener, doors: Vec<Door>, shared: Arc<Shared>) {
    let mut orders = shared.orders.subscribe();
    let metrics = &shared.lasting.metrics;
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
        let limit =
            i64::try_from(orders.borrow().config.limits.connections.get()).unwrap_or(i64::MAX);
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

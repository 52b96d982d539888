//! HTTP/2 through hyper. The streams run inside the connection's task rather than on tasks of
//! their own: they end with it, and their responses leave in one write.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;

use super::gather::Gathering;
use super::socket::ClientSocket;
use super::supervisor::{Order, Supervisor};
use super::{Connection, Dispatch};
use crate::net::Exchange;
use crate::net::gate::Gate;

/// What one stream may have in flight, in each direction. The connection's window is several
/// times that, so that one stalled upload does not stop the other streams.
pub(super) const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 4 << 20;
const SEND_BUFFER: usize = 64 << 10;
const DISCARD_TIME: Duration = Duration::from_secs(2);

struct Stream {
    work: Pin<Box<dyn Future<Output = ()>>>,
    exchange: Weak<Exchange>,
}

/// Collects the streams that hyper starts.
#[derive(Clone)]
struct Starter {
    connection: Rc<Connection>,
    started: Rc<RefCell<Vec<Stream>>>,
}

#[derive(Default)]
struct Streams {
    running: Vec<(Stream, Gate)>,
    spare_gates: Vec<Gate>,
}

/// hyper closes the socket itself, so there is never one to return.
pub(super) async fn serve(
    connection: &Rc<Connection>,
    socket: ClientSocket,
    supervisor: &mut Supervisor,
) -> Option<ClientSocket> {
    let starter = Starter { connection: Rc::clone(connection), started: Rc::default() };
    let limits = connection.worker.config().limits.clone();
    let socket = Gathering::new(socket);
    let mut http = Builder::new(starter.clone())
        .max_concurrent_streams(limits.streams.get())
        .max_header_list_size(u32::try_from(limits.header_size.0).unwrap_or(u32::MAX))
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(SEND_BUFFER)
        .serve_connection(TokioIo::new(socket.clone()), Dispatch(Rc::clone(connection)));
    let mut streams = Streams::default();
    let (framing, whole) = (Gate::new(), Gate::new());
    poll_fn(|cx| {
        whole.poll(cx, |cx, _| {
            match supervisor.poll(cx) {
                Poll::Ready(Order::Cut) => return Poll::Ready(()),
                _ if supervisor.has_cut() => return Poll::Pending,
                Poll::Ready(Order::CutStreams) => streams.drop_cut(),
                Poll::Ready(Order::Retire) => {
                    Pin::new(&mut http).graceful_shutdown();
                    framing.wake();
                }
                Poll::Ready(Order::Park) | Poll::Pending => {}
            }
            streams.poll(cx);
            let ended = framing.poll_if_woken(cx, |cx| {
                let ended = Pin::new(&mut http).poll(cx).map(drop);
                if let Poll::Ready(Err(_)) = socket.poll_send(cx) { Poll::Ready(()) } else { ended }
            });
            if ended.is_ready() {
                return Poll::Ready(());
            }
            for stream in starter.started.borrow_mut().drain(..) {
                streams.add(stream);
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
    })
    .await;
    // They hold the starter, and it holds them.
    starter.started.take();
    None
}

impl Connection {
    /// Some clients lose an answer whose stream is reset while they are still sending. So the rest
    /// of an upload is read and dropped, for a bounded time.
    pub(crate) fn discard(&self, mut upload: Box<Incoming>) {
        if self.is_multiplexed {
            let read = async move { while let Some(Ok(_)) = upload.frame().await {} };
            tokio::task::spawn_local(tokio::time::timeout(DISCARD_TIME, read));
        }
    }
}

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Starter {
    fn execute(&self, work: F) {
        let exchange = self.connection.newest.take();
        self.started.borrow_mut().push(Stream { work: Box::pin(work), exchange });
    }
}

impl Streams {
    fn add(&mut self, stream: Stream) {
        let gate = self.spare_gates.pop().unwrap_or_else(Gate::new);
        gate.wake();
        self.running.push((stream, gate));
    }

    fn poll(&mut self, cx: &mut Context<'_>) {
        let finished = self.running.extract_if(.., |(stream, gate)| {
            gate.poll_if_woken(cx, |cx| stream.work.as_mut().poll(cx)).is_ready()
        });
        self.spare_gates.extend(finished.map(|(_, gate)| gate));
    }

    /// Dropping a stream resets it.
    fn drop_cut(&mut self) {
        self.running
            .retain(|(stream, _)| !stream.exchange.upgrade().is_some_and(|open| open.is_cut.get()));
    }
}

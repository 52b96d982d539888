//! HTTP/2, on h2 itself, since hyper cannot send `100 Continue` there. The streams run inside the
//! connection's task rather than on tasks of their own: they end with it, and their responses leave
//! in one write.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use drawbridge_certs::Timestamp;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream, SendStream};
use http::header::{self, HeaderValue};
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt as _;
use hyper::body::{Body as _, Frame};

use super::Connection;
use super::coalesce::Coalescing;
use super::socket::ClientSocket;
use super::supervisor::{Order, Supervisor};
use crate::net::gate::Gate;
use crate::net::{Exchange, Incoming, Responding, ResponseBody};

/// What one stream may have in flight, in each direction. The connection's window is several
/// times that, so that one stalled upload does not stop the other streams.
pub(super) const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 4 << 20;
const SEND_BUFFER: usize = 64 << 10;
const DISCARD_TIME: Duration = Duration::from_secs(2);

struct Stream {
    work: Pin<Box<dyn Future<Output = Option<()>>>>,
    exchange: Weak<Exchange>,
}

#[derive(Default)]
struct Streams {
    running: Vec<(Stream, Gate)>,
    spare_gates: Vec<Gate>,
}

/// h2 closes the socket itself, so there is never one to return.
pub(super) async fn serve(
    connection: &Rc<Connection>,
    socket: ClientSocket,
    supervisor: &mut Supervisor,
) -> Option<ClientSocket> {
    let limits = connection.worker.config().limits.clone();
    let socket = Coalescing::new(socket);
    let mut handshake = Box::pin(
        Builder::new()
            .max_concurrent_streams(limits.streams.get())
            .max_header_list_size(u32::try_from(limits.header_size.0).unwrap_or(u32::MAX))
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(SEND_BUFFER)
            .handshake::<_, Bytes>(socket.clone()),
    );
    let mut http = poll_fn(|cx| match supervisor.poll(cx) {
        // No request has come yet, so there is nothing to finish.
        Poll::Ready(Order::Cut | Order::Retire) => Poll::Ready(None),
        _ if supervisor.has_cut() => Poll::Pending,
        _ => match (handshake.as_mut().poll(cx), socket.poll_send(cx)) {
            (_, Poll::Ready(Err(_))) => Poll::Ready(None),
            (shaken, _) => shaken.map(Result::ok),
        },
    })
    .await?;
    drop(handshake);

    let mut streams = Streams::default();
    let (framing, whole) = (Gate::new(), Gate::new());
    // From here on the supervisor is to wake `whole`.
    connection.alarm.wake();
    poll_fn(|cx| {
        whole.poll(cx, |cx, _| {
            match supervisor.poll(cx) {
                Poll::Ready(Order::Cut) => return Poll::Ready(()),
                _ if supervisor.has_cut() => return Poll::Pending,
                Poll::Ready(Order::CutStreams) => streams.drop_cut(),
                Poll::Ready(Order::Retire) => {
                    http.graceful_shutdown();
                    framing.wake();
                }
                Poll::Ready(Order::Park) | Poll::Pending => {}
            }
            streams.poll(cx);
            let before = streams.running.len();
            let ended = framing.poll_if_woken(cx, |cx| {
                let ended = loop {
                    match http.poll_accept(cx) {
                        Poll::Ready(Some(Ok((request, reply)))) => {
                            streams.add(Stream::new(connection, request, reply));
                        }
                        other => break other.map(drop),
                    }
                };
                if let Poll::Ready(Err(_)) = socket.poll_send(cx) { Poll::Ready(()) } else { ended }
            });
            if streams.running.len() > before {
                cx.waker().wake_by_ref();
            }
            ended
        })
    })
    .await;
    None
}

impl Stream {
    fn new(
        connection: &Rc<Connection>,
        request: Request<RecvStream>,
        reply: SendResponse<Bytes>,
    ) -> Self {
        let (head, stream) = request.into_parts();
        let text = |name| head.headers.get(name).and_then(|value| value.to_str().ok());
        let remaining = text(header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
        let waits = text(header::EXPECT).is_some_and(|it| it.eq_ignore_ascii_case("100-continue"));
        let is_wanted = waits.then(Rc::default);
        let body = Incoming::Http2 { stream, remaining, is_wanted: is_wanted.clone() };
        let (exchange, responding) = connection.begin(Request::from_parts(head, body));
        Self { work: Box::pin(answer(responding, reply, is_wanted)), exchange }
    }
}

/// Ends early, and so drops the exchange, if the client resets the stream.
async fn answer(
    mut responding: Responding,
    mut reply: SendResponse<Bytes>,
    is_wanted: Option<Rc<Cell<bool>>>,
) -> Option<()> {
    let response = poll_fn(|cx| {
        if let Poll::Ready(Ok(response)) = responding.as_mut().poll(cx) {
            return Poll::Ready(Some(response));
        }
        if is_wanted.as_ref().is_some_and(|is_wanted| is_wanted.take()) {
            let mut proceed = Response::new(());
            *proceed.status_mut() = StatusCode::CONTINUE;
            let _ = reply.send_informational(proceed);
        }
        reply.poll_reset(cx).map(|_| None)
    });
    let (mut head, body) = response.await?.into_parts();
    drop(responding);
    if !head.headers.contains_key(header::DATE) {
        let now = UNIX_EPOCH + Duration::from_secs(Timestamp::now().seconds());
        head.headers
            .insert(header::DATE, HeaderValue::try_from(httpdate::fmt_http_date(now)).ok()?);
    }
    let is_empty = body.is_end_stream();
    if let (false, Some(length)) = (is_empty, body.size_hint().exact()) {
        head.headers.entry(header::CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    let mut sender = reply.send_response(Response::from_parts(head, ()), is_empty).ok()?;
    if !is_empty && send_body(body, &mut sender).await.is_none() {
        sender.send_reset(Reason::INTERNAL_ERROR);
    }
    Some(())
}

/// A frame is taken only when the client has room for some of it. `None` if either side breaks off.
async fn send_body(body: ResponseBody, sender: &mut SendStream<Bytes>) -> Option<()> {
    let mut body = pin!(body);
    loop {
        sender.reserve_capacity(1);
        let frame = poll_fn(|cx| {
            while sender.capacity() == 0 {
                if !matches!(ready!(sender.poll_capacity(cx)), Some(Ok(_))) {
                    return Poll::Ready(None);
                }
            }
            match body.as_mut().poll_frame(cx) {
                Poll::Ready(frame) => Poll::Ready(frame.transpose().ok()),
                Poll::Pending => sender.poll_reset(cx).map(|_| None),
            }
        });
        match frame.await?.map(Frame::into_data) {
            Some(Ok(data)) if !body.is_end_stream() => sender.send_data(data, false).ok()?,
            Some(Ok(data)) => return sender.send_data(data, true).ok(),
            Some(Err(other)) => return sender.send_trailers(other.into_trailers().ok()?).ok(),
            None => return sender.send_data(Bytes::new(), true).ok(),
        }
    }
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

//! HTTP/1 through hyper. An idle connection is parked: hyper and its buffers are dropped, and
//! started afresh when the client sends again.

use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;

use bytes::Bytes;
use http::Request;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use super::Connection;
use super::socket::ClientSocket;
use super::supervisor::{Order, Supervisor};
use crate::net::Incoming;

/// What hyper may hold for a slow peer, in each direction.
pub(super) const BUFFER_BYTES: usize = 128 << 10;

enum End {
    Parked,
    Finished,
}

/// Returns the socket if it is to be closed in good order.
pub(super) async fn serve(
    connection: &Rc<Connection>,
    mut socket: ClientSocket,
    supervisor: &mut Supervisor,
) -> Option<ClientSocket> {
    loop {
        let end;
        (socket, end) = Box::pin(serve_requests(connection, socket, supervisor)).await?;
        if let Some(tunnel) = connection.tunnel.take() {
            supervisor.guard(Box::pin(tunnel.run(socket))).await;
            return None;
        }
        if let End::Finished = end {
            return Some(socket);
        }
        if socket.unread.is_empty() {
            connection.note_all_consumed();
        } else {
            supervisor.expect_head();
        }
        supervisor.set_parked(true);
        let resumed = poll_fn(|cx| match supervisor.poll(cx) {
            Poll::Ready(Order::Cut) => Poll::Ready(None),
            _ if supervisor.has_cut() => Poll::Pending,
            Poll::Ready(_) => Poll::Ready(Some(false)),
            Poll::Pending => socket.poll_readable(cx).map(Some),
        });
        if !resumed.await? {
            socket.was_idle = true;
            return Some(socket);
        }
        supervisor.set_parked(false);
    }
}

async fn serve_requests(
    connection: &Rc<Connection>,
    socket: ClientSocket,
    supervisor: &mut Supervisor,
) -> Option<(ClientSocket, End)> {
    let header_size = connection.worker.config().limits.header_size.as_usize();
    let begin = |request: Request<_>| connection.begin(request.map(Incoming::Http1)).1;
    let mut http = Builder::new()
        .header_read_timeout(None)
        .max_header_size(header_size)
        .max_buf_size(header_size.max(BUFFER_BYTES))
        .serve_connection(TokioIo::new(socket), service_fn(begin));
    let end = poll_fn(|cx| {
        let order = supervisor.poll(cx);
        match order {
            Poll::Ready(Order::Cut | Order::CutStreams) => return Poll::Ready(None),
            _ if supervisor.has_cut() => return Poll::Pending,
            Poll::Ready(Order::Retire) => Pin::new(&mut http).graceful_shutdown(),
            Poll::Ready(Order::Park) | Poll::Pending => {}
        }
        // An error has been answered by hyper where it can be, as with a malformed head.
        let last_used = connection.last_used.get();
        match Pin::new(&mut http).poll(cx) {
            // A close_notify would tell an HTTP/1.0 client that a broken body is whole.
            Poll::Ready(Err(error)) if error.is_user() => return Poll::Ready(None),
            Poll::Ready(_) => return Poll::Ready(Some(End::Finished)),
            Poll::Pending => {}
        }
        // Asked again, because hyper has just read whatever was waiting. If it still holds, all
        // that hyper has is the start of a head: a body that was left unread retires the connection.
        if order == Poll::Ready(Order::Park)
            && connection.last_used.get() == last_used
            && !connection.is_in_use()
            && !connection.is_retiring()
            && connection.flushed.get()
        {
            return Poll::Ready(Some(End::Parked));
        }
        Poll::Pending
    });
    let end = end.await?;
    let parts = http.into_parts();
    let mut socket = parts.io.into_inner();
    // Copied, since even an empty slice would keep hyper's whole buffer alive.
    socket.unread = Bytes::from([parts.read_buf, std::mem::take(&mut socket.unread)].concat());
    Some((socket, end))
}

//! A socket whose small writes leave together with those of the worker's other sockets.
//!
//! A write is held only until the tasks that are ready now have run, so an idle worker adds no
//! delay. Under load the worker then alternates between parsing and sending in long runs, instead
//! of at every request, and its peers are woken once per run.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker, ready};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream, tcp, unix};

use super::Descriptor;

/// A socket holds at most this much. Anything larger is written at once, with back-pressure.
const HELD_BYTES: usize = 16 << 10;

pub(crate) struct Wire {
    reader: Reader,
    shared: Rc<Shared>,
    outbox: Rc<Outbox>,
}

/// Lets the supervisor reach a socket that hyper or rustls owns.
#[derive(Clone, Default)]
pub(crate) struct Handle(Weak<Shared>);

/// Whether this node is in touch with its fleet, as of now.
type Lease = Rc<dyn Fn() -> bool>;

/// The sockets of one worker that hold a write.
pub(crate) struct Outbox {
    lease: Lease,
    sockets: RefCell<Vec<Rc<Shared>>>,
    sender: Cell<Option<Waker>>,
}

pub(crate) enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

enum Reader {
    Tcp(tcp::OwnedReadHalf),
    Unix(unix::OwnedReadHalf),
}

enum Writer {
    Tcp(tcp::OwnedWriteHalf),
    Unix(unix::OwnedWriteHalf),
}

struct Shared {
    writer: Writer,
    held: RefCell<Vec<u8>>,
    /// Whether the peer is slow, and a task of its own is sending what is held.
    is_blocked: Cell<bool>,
    is_broken: Cell<bool>,
    resets_on_drop: Cell<bool>,
    /// Whether a write needs the lease.
    is_guarded: Cell<bool>,
    lease: Lease,
    received: Cell<usize>,
    _descriptor: Descriptor,
}

macro_rules! on_socket {
    ($shared:expr, |$socket:ident| $call:expr) => {
        match &$shared.writer {
            Writer::Tcp(half) => {
                let $socket: &TcpStream = half.as_ref();
                $call
            }
            Writer::Unix(half) => {
                let $socket: &UnixStream = half.as_ref();
                $call
            }
        }
    };
}

impl Wire {
    pub(crate) fn new(socket: Socket, descriptor: Descriptor, outbox: &Rc<Outbox>) -> Self {
        let (reader, writer) = match socket {
            Socket::Tcp(tcp) => {
                let (reader, writer) = tcp.into_split();
                (Reader::Tcp(reader), Writer::Tcp(writer))
            }
            Socket::Unix(unix) => {
                let (reader, writer) = unix.into_split();
                (Reader::Unix(reader), Writer::Unix(writer))
            }
        };
        let shared = Shared {
            writer,
            held: RefCell::default(),
            is_blocked: Cell::new(false),
            is_broken: Cell::new(false),
            resets_on_drop: Cell::new(false),
            is_guarded: Cell::new(false),
            lease: Rc::clone(&outbox.lease),
            received: Cell::new(0),
            _descriptor: descriptor,
        };
        Self { reader, shared: Rc::new(shared), outbox: Rc::clone(outbox) }
    }

    pub(crate) fn handle(&self) -> Handle {
        Handle(Rc::downgrade(&self.shared))
    }

    /// Repeats a write until the socket takes some of it.
    fn poll_send<T>(
        &self,
        cx: &mut Context<'_>,
        send: impl Fn(&Shared) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            ready!(on_socket!(self.shared, |socket| socket.poll_write_ready(cx)))?;
            match send(&self.shared) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_drain(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.shared.held.borrow().is_empty() {
            Poll::Ready(Ok(()))
        } else {
            self.poll_send(cx, Shared::send_held)
        }
    }
}

impl Handle {
    /// Ends the connection now, and discards all that is unsent, here and in the kernel. An
    /// orderly close would go on delivering that, and a peer that is not reading would never notice.
    pub(crate) fn reset(&self) {
        if let Some(shared) = self.0.upgrade() {
            shared.reset();
        }
    }

    pub(crate) fn set_guarded(&self, is_guarded: bool) {
        if let Some(shared) = self.0.upgrade() {
            shared.is_guarded.set(is_guarded);
        }
    }

    pub(crate) fn is_guarded(&self) -> bool {
        self.0.upgrade().is_some_and(|shared| shared.is_guarded.get())
    }

    /// All the bytes that have been read from the socket.
    pub(crate) fn received(&self) -> usize {
        self.0.upgrade().map_or(0, |shared| shared.received.get())
    }

    /// For a socket in the middle of an exchange.
    pub(crate) fn set_reset_on_drop(&self, resets: bool) {
        if let Some(shared) = self.0.upgrade() {
            shared.resets_on_drop.set(resets);
        }
    }
}

impl Outbox {
    pub(crate) fn new(lease: impl Fn() -> bool + 'static) -> Self {
        Self { lease: Rc::new(lease), sockets: RefCell::default(), sender: Cell::default() }
    }

    /// Runs as a task of the worker. It is woken by the first write, and so runs after every
    /// task that was ready by then.
    pub(crate) async fn send_for_ever(self: Rc<Self>) {
        let mut batch = Vec::new();
        poll_fn(|cx| {
            std::mem::swap(&mut batch, &mut self.sockets.borrow_mut());
            for shared in batch.drain(..) {
                let is_full = shared
                    .send_held()
                    .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
                if is_full && shared.is_owned() && !shared.is_blocked.replace(true) {
                    tokio::task::spawn_local(shared.send_slowly());
                }
            }
            self.sender.set(Some(cx.waker().clone()));
            Poll::<()>::Pending
        })
        .await;
    }
}

impl Shared {
    fn is_owned(self: &Rc<Self>) -> bool {
        Rc::strong_count(self) > 1
    }

    /// Every byte leaves through here, so none leaves once the lease has run out.
    fn write(&self, pieces: &[IoSlice<'_>]) -> io::Result<usize> {
        if self.is_guarded.get() && !(self.lease)() {
            self.disconnect();
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        match pieces {
            [only] => on_socket!(self, |socket| socket.try_write(only)),
            _ => on_socket!(self, |socket| socket.try_write_vectored(pieces)),
        }
    }

    fn send_held(&self) -> io::Result<()> {
        let mut held = self.held.borrow_mut();
        while !held.is_empty() {
            match self.write(&[IoSlice::new(&held)]) {
                Ok(sent) if sent < held.len() => drop(held.drain(..sent)),
                // The buffer goes too, so that an idle socket holds no memory.
                Ok(_) => *held = Vec::new(),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(error),
                Err(error) => {
                    // The owner learns of it from its next read or write.
                    self.is_broken.set(true);
                    *held = Vec::new();
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    async fn send_slowly(self: Rc<Self>) {
        while on_socket!(self, |socket| socket.writable().await).is_ok()
            && self.send_held().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        {
        }
        self.is_blocked.set(false);
    }

    fn reset(&self) {
        self.held.take();
        self.disconnect();
    }

    fn disconnect(&self) {
        self.resets_on_drop.set(false);
        self.is_broken.set(true);
        // Disconnecting sends the reset without the cost of closing the descriptor.
        #[cfg(target_os = "linux")]
        if matches!(&self.writer, Writer::Tcp(half) if rustix::net::connect_unspec(half.as_ref()).is_ok())
        {
            return;
        }
        let socket = on_socket!(self, |socket| SockRef::from(socket));
        let _ = socket.set_linger(Some(std::time::Duration::ZERO));
        let _ = socket.shutdown(std::net::Shutdown::Both);
    }
}

impl Drop for Wire {
    /// A reset also ends the task that waits for a slow peer.
    fn drop(&mut self) {
        if self.shared.resets_on_drop.get() || self.shared.is_blocked.get() {
            self.shared.reset();
        }
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, room) = (self.get_mut(), buffer.remaining());
        let read = match &mut this.reader {
            Reader::Tcp(tcp) => Pin::new(tcp).poll_read(cx, buffer),
            Reader::Unix(unix) => Pin::new(unix).poll_read(cx, buffer),
        };
        this.shared.received.update(|sum| sum.saturating_add(room - buffer.remaining()));
        read
    }
}

impl AsyncWrite for Wire {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.shared.is_broken.get() {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        let length: usize = pieces.iter().map(|piece| piece.len()).sum();
        if self.shared.is_blocked.get() || self.shared.held.borrow().len() + length > HELD_BYTES {
            ready!(self.poll_drain(cx))?;
            return self.poll_send(cx, |shared| shared.write(pieces));
        }
        let mut held = self.shared.held.borrow_mut();
        if held.is_empty() {
            self.outbox.sockets.borrow_mut().push(Rc::clone(&self.shared));
            if let Some(sender) = self.outbox.sender.take() {
                sender.wake();
            }
        }
        held.reserve(length);
        for piece in pieces {
            held.extend_from_slice(piece);
        }
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is held goes out without any further call.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        // The task that waited for the peer has nothing left to send, and ends by itself.
        self.shared.is_blocked.set(false);
        Poll::Ready(on_socket!(self.shared, |socket| SockRef::from(socket)
            .shutdown(std::net::Shutdown::Write)))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};

    use super::*;

    /// A guarded wire that holds a write, and whose lease has just run out; and its peer.
    async fn lapsed() -> (Wire, UnixStream) {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let has_lease = Rc::new(Cell::new(true));
        let lease = Rc::clone(&has_lease);
        let outbox = Rc::new(Outbox::new(move || lease.get()));
        let mut wire = Wire::new(Socket::Unix(ours), Descriptor::unbudgeted(), &outbox);
        wire.handle().set_guarded(true);
        wire.write_all(b"held").await.unwrap();
        has_lease.set(false);
        (wire, theirs)
    }

    #[tokio::test]
    async fn no_way_of_writing_outlasts_the_lease() {
        for way in ["slow peer", "shutdown", "large write"] {
            let (mut wire, mut peer) = lapsed().await;
            match way {
                "slow peer" => Rc::clone(&wire.shared).send_slowly().await,
                "shutdown" => assert!(wire.shutdown().await.is_err()),
                _ => assert!(wire.write_all(&[0; HELD_BYTES]).await.is_err()),
            }
            assert_eq!(peer.read(&mut [0; 8]).await.unwrap(), 0, "{way}");
        }
    }
}

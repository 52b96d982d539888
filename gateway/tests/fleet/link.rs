//! A network link that a test can cut: a relay from a loopback port to a Unix socket.

use std::path::PathBuf;

use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::watch;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::kit::{RUNTIME, block_on};

/// What a cut link holds back arrives when it heals, as TCP would deliver it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Flow {
    #[default]
    Open,
    Cut,
    /// Open until a request with this text has passed. Then the answers are held back.
    DeafAfter(&'static str),
    Deaf,
}

pub(crate) type Switch = watch::Sender<Flow>;

/// It keeps its port for as long as it lives, whatever happens to the process behind it.
pub(crate) struct Link {
    pub(crate) port: u16,
    _stops: DropGuard,
}

/// A port that is taken, for a link that has to be named before it is made.
pub(crate) fn reserve() -> TcpListener {
    block_on(TcpListener::bind("127.0.0.1:0")).unwrap()
}

impl Link {
    pub(crate) fn to(socket: PathBuf, switch: &Switch) -> Self {
        Self::on(reserve(), socket, switch, Vec::new())
    }

    /// A connection whose first bytes hold a text of `callers` also obeys that caller's switch.
    pub(crate) fn on(
        listener: TcpListener,
        socket: PathBuf,
        switch: &Switch,
        callers: Vec<(String, Switch)>,
    ) -> Self {
        let (port, switch) = (listener.local_addr().unwrap().port(), switch.clone());
        let stopped = CancellationToken::new();
        let stops = stopped.clone();
        RUNTIME.spawn(stopped.clone().run_until_cancelled_owned(async move {
            while let Ok((client, _)) = listener.accept().await {
                let relaying = relay(client, socket.clone(), switch.clone(), callers.clone());
                RUNTIME.spawn(stopped.clone().run_until_cancelled_owned(relaying));
            }
        }));
        Self { port, _stops: stops.drop_guard() }
    }
}

async fn relay(
    mut client: TcpStream,
    socket: PathBuf,
    switch: Switch,
    callers: Vec<(String, Switch)>,
) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    let mut first = [0; 1024];
    client.peek(&mut first).await?;
    let callers = callers.into_iter().filter(|(name, _)| contains(&first, name));
    let switches: Vec<_> = callers.map(|(_, switch)| switch).chain([switch]).collect();
    let mut server = UnixStream::connect(socket).await?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    tokio::select! {
        ended = copy(from_client, to_server, &switches, &[Flow::Cut]) => ended,
        ended = copy(from_server, to_client, &switches, &[Flow::Cut, Flow::Deaf]) => ended,
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    switches: &[Switch],
    blocked_by: &[Flow],
) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        for switch in switches {
            let _ = switch.subscribe().wait_for(|flow| !blocked_by.contains(flow)).await;
            let flow = *switch.borrow();
            if matches!(flow, Flow::DeafAfter(text) if contains(&buffer[..length], text)) {
                switch.send_replace(Flow::Deaf);
            }
        }
        if length == 0 {
            return Ok(());
        }
        to.write_all(&buffer[..length]).await?;
    }
}

fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

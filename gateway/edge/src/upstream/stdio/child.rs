//! A launcher and its server, from their start until nothing of them is left.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt as _;
use std::path::Path;
use std::pin::pin;
use std::process::{Command, Stdio};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt as _;
use futures_util::future::FusedFuture as _;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tokio::io::AsyncWriteExt as _;
use tokio::net::UnixStream;
use tokio::net::unix::pipe;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::lines::{self, Fault};
use super::plan::{self, Plan};
use super::process::Process;
use super::server::StdioLimits;
use super::stderr::Log;

/// A server gets this long to end after its input is closed, and again after SIGTERM.
const GRACE: Duration = Duration::from_secs(2);
/// Killing takes milliseconds, unless the launcher has been stopped or a device hangs.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Child {
    launcher: std::process::Child,
    input: pipe::Sender,
    output: pipe::Receiver,
    control: UnixStream,
}

/// How a server ended, if it was not told to.
pub(super) struct Crash {
    /// For the client. It quotes nothing that the server printed.
    pub(super) cause: String,
    /// For the operator.
    pub(super) detail: String,
}

impl Child {
    pub(super) fn spawn(launcher: &Path, plan: &Plan) -> io::Result<Self> {
        let (their_input, input) = io::pipe()?;
        let (output, their_output) = io::pipe()?;
        let (control, their_control) = std::os::unix::net::UnixStream::pair()?;
        control.set_nonblocking(true)?;
        Ok(Self {
            input: pipe::Sender::from_owned_fd(input.into())?,
            output: pipe::Receiver::from_owned_fd(output.into())?,
            control: UnixStream::from_std(control)?,
            launcher: Command::new(launcher)
                // Under another name, it outlives `pkill -9 drawbridge` and can clean up.
                .arg0("supervisor")
                .arg(plan::SUBCOMMAND)
                .env_clear()
                .env(plan::VARIABLE, serde_json::to_string(plan)?)
                .stdin(their_input)
                .stdout(their_output)
                .stderr(Stdio::from(OwnedFd::from(their_control)))
                .spawn()?,
        })
    }

    /// Moves lines until the server ends, falls idle or is told to end. Then it ends all that is left.
    pub(super) async fn run(
        self,
        process: &Process,
        lines: mpsc::UnboundedReceiver<Bytes>,
        limits: StdioLimits,
    ) -> Option<Crash> {
        let Self { launcher, input, output, mut control } = self;
        let (errors, mut orders) = control.split();
        let log = Log::new(&process.label, &process.server.program.secrets);
        let mut launcher_exits = pin!(log.copy(errors).fuse());
        let limit = limits.message_size.as_usize();
        let mut reading = pin!(lines::read_messages(output, &process.peer, limit).fuse());
        let writing = lines::write_lines(input, lines).then(|()| sleep(GRACE));

        let fault = tokio::select! {
            biased;
            fault = &mut reading => Some(fault),
            () = writing => Some(Fault::Closed),
            // Its last replies may still be in the pipe.
            () = &mut launcher_exits => Some(timeout(GRACE, &mut reading).await.unwrap_or(Fault::Closed)),
            () = process.stopping.cancelled() => None,
            () = falls_idle(process, limits.idle_timeout.duration()) => None,
        };
        let fault = fault.filter(|_| !process.stopping.is_cancelled());
        if fault.is_none() {
            process.stop();
        }
        // The server's input is closed by now, which is the first request to end.
        if matches!(fault, None | Some(Fault::Closed)) && !launcher_exits.is_terminated() {
            let ask = async {
                sleep(GRACE).await;
                let _ = orders.write_all(b"T").await;
                sleep(GRACE).await;
            };
            tokio::select! {
                () = &mut launcher_exits => {}
                () = process.killing.cancelled() => {}
                () = ask => {}
            }
        }
        let _ = orders.shutdown().await;
        if !launcher_exits.is_terminated() && timeout(KILL_TIMEOUT, launcher_exits).await.is_err() {
            let _ = kill_process(Pid::from_child(&launcher), Signal::KILL);
        }
        let status = tokio::task::spawn_blocking(|| reap(launcher)).await.ok().flatten();
        fault.map(|fault| Crash::new(&fault, status, process.server.name(), &log))
    }
}

async fn falls_idle(process: &Process, patience: Duration) {
    loop {
        let idle = process.peer.idle_since().map_or(Duration::ZERO, |since| since.elapsed());
        match patience.checked_sub(idle) {
            Some(left) => sleep(left.max(Duration::from_millis(100))).await,
            None => return,
        }
    }
}

/// Returns the launcher's exit status. If it was killed instead, this does its cleaning up, as far
/// as the server's processes are still in its session.
fn reap(mut launcher: std::process::Child) -> Option<i32> {
    let pid = Pid::from_child(&launcher);
    // Until the launcher is reaped, no other session can have its number.
    let ended = waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
    if !matches!(ended, Ok(Some(status)) if status.exited()) {
        let began = Instant::now();
        let kill_members = || {
            let members = plan::processes().filter(|listed| listed.session == pid.as_raw_pid());
            members.filter(|member| kill_process(member.pid, Signal::KILL).is_ok()).count()
        };
        while kill_members() > 0 && began.elapsed() < KILL_TIMEOUT {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    launcher.wait().ok()?.code()
}

impl Crash {
    fn new(fault: &Fault, status: Option<i32>, program: &str, log: &Log<'_>) -> Self {
        let cause = match (fault, status.and_then(|status| u8::try_from(status).ok())) {
            (Fault::NotJson(_), _) => {
                "it printed something other than JSON-RPC on its standard output; its own messages belong on standard error".to_owned()
            }
            (Fault::TooLong, _) => "it printed a line longer than stdio.message_size".to_owned(),
            (Fault::Closed, Some(plan::NOT_FOUND)) => {
                format!("{program}, or a program that it needs, was not found")
            }
            (Fault::Closed, Some(plan::CANNOT_RUN)) => format!("{program} could not be run"),
            (Fault::Closed, Some(status @ 129..)) => format!("it was ended by signal {}", status - 128),
            (Fault::Closed, Some(status)) => format!("it exited with status {status}"),
            (Fault::Closed, None) => "it was killed".to_owned(),
        };
        let detail = match (fault, log.last_line()) {
            (Fault::NotJson(line), _) => format!("{cause}. It printed: {}", log.safe(line)),
            (Fault::Closed, Some(line)) => format!("{cause}. It last said: {line}"),
            _ => cause.clone(),
        };
        Self { cause, detail }
    }
}

//! Stays beside a server, and outlives all that it starts. `plan` in the edge has the protocol.

use std::fs::{DirBuilder, File};
use std::io::{self, Read as _};
use std::os::fd::AsFd as _;
use std::os::unix::fs::DirBuilderExt as _;
use std::os::unix::process::CommandExt as _;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use drawbridge_edge::internal::plan::{self, Plan};
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{self, Pid, Signal, WaitOptions};

/// Returns the server's exit status, or 128 plus the signal that ended it.
pub(super) fn run(plan: &Plan) -> anyhow::Result<u8> {
    // Away from the gateway's terminal, whose signals are not for servers and whose input a
    // server could forge.
    process::setsid()?;
    // An orphan then becomes our child, even if it has left the server's session.
    #[cfg(target_os = "linux")]
    process::set_child_subreaper(Some(process::getpid()))?;
    let mut private = DirBuilder::new();
    private.recursive(true).mode(0o700);
    private.create(&plan.home).with_context(|| format!("cannot create {}", plan.home.display()))?;
    // A server may have put anything in its place, and then does without.
    let _ = private.create(plan.home.join("tmp"));

    let control = File::from(io::stderr().as_fd().try_clone_to_owned()?);
    let (mut errors, their_errors) = io::pipe()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    // The threads come first: once the server runs, nothing may fail before it is waited for.
    let copying =
        std::thread::Builder::new().spawn(move || io::copy(&mut errors, &mut io::stderr()))?;
    let running = Arc::new(Mutex::new(None));
    let mut starting = running.lock();
    let signalled = Arc::clone(&running);
    std::thread::Builder::new().spawn(move || obey(control, &signalled))?;
    let server = super::second_stage()?.process_group(0).stderr(their_errors).spawn()?;
    let server = Pid::from_child(&server);
    *starting = Some(server);
    drop(starting);
    // The edge must see it when the server closes its input or output.
    let _ = rustix::stdio::dup2_stdin(&null).and(rustix::stdio::dup2_stdout(&null));

    let status = loop {
        match process::wait(WaitOptions::empty()) {
            Ok(Some((pid, status))) if pid == server => {
                break status
                    .exit_status()
                    .or(status.terminating_signal().map(|signal| 128 + signal));
            }
            Ok(_) | Err(Errno::INTR) => {}
            Err(_) => break None,
        }
    };
    running.lock().take();
    let _ = process::kill_process_group(server, Signal::KILL);
    kill_descendants();
    if cfg!(target_os = "linux") {
        // Nothing is left that could hold the pipe open.
        let _ = copying.join();
    }
    Ok(status.and_then(|status| u8::try_from(status).ok()).unwrap_or(u8::MAX))
}

fn obey(mut control: File, running: &Mutex<Option<Pid>>) {
    let send = |signal| {
        if let Some(server) = *running.lock() {
            let _ = process::kill_process_group(server, signal);
            // It may have moved to another group.
            if signal == Signal::KILL {
                let _ = process::kill_process(server, signal);
            }
        }
    };
    while control.read_exact(&mut [0]).is_ok() {
        send(Signal::TERM);
    }
    send(Signal::KILL);
}

/// Killing a child makes its children ours, so this goes on until there are none.
fn kill_descendants() {
    loop {
        match process::wait(WaitOptions::NOHANG) {
            Ok(Some(_)) | Err(Errno::INTR) => {}
            Ok(None) => {
                for child in children() {
                    let _ = process::kill_process(child, Signal::KILL);
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            Err(_) => return,
        }
    }
}

/// Only we can reap these, so none of the numbers can have passed to another process.
fn children() -> Vec<Pid> {
    if let Ok(list) = std::fs::read_to_string("/proc/thread-self/children") {
        return list
            .split_whitespace()
            .filter_map(|pid| Pid::from_raw(pid.parse().ok()?))
            .collect();
    }
    // Not every kernel is built with that file.
    let own = process::getpid().as_raw_pid();
    plan::processes().filter(|listed| listed.parent == own).map(|listed| listed.pid).collect()
}

//! The host: its cores, its limits and its clock.

use std::process::Command;
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use procfs::{CpuInfo, Current, CurrentSI, KernelStats, Meminfo};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};
use time::OffsetDateTime;

use crate::stats::float;

/// Where a proxy may run.
#[derive(Clone, Copy)]
pub(crate) enum Placement {
    Pinned,
    AllCores,
}

pub(crate) struct Machine {
    allowed: Vec<usize>,
    /// Cores this process could use before it pinned itself, counting any cgroup limit.
    pub(crate) parallelism: usize,
    pub(crate) description: String,
}

impl Machine {
    /// Pins the calling thread, and whatever it starts, to the load generator's core.
    pub(crate) fn claim() -> Result<Self> {
        let parallelism = thread::available_parallelism()?.get();
        let mask = sched_getaffinity(None)?;
        let allowed: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu)).collect();
        // Hyperthreads of one core are numbered next to each other, or half the range apart.
        // The first and the last are neither, given more than one core.
        let [proxy_core, .., load_core] = allowed[..] else {
            bail!("the benchmark needs two cores")
        };
        keep_awake(proxy_core)?;
        keep_awake(load_core)?;
        pin(load_core)?;

        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;

        let description = format!(
            "{}, {} cores, {} GiB, Linux {}",
            CpuInfo::current()?.model_name(0).unwrap_or(std::env::consts::ARCH),
            allowed.len(),
            Meminfo::current()?.mem_total.div_ceil(1 << 30),
            procfs::sys::kernel::Version::current()
                .map(|version| format!("{}.{}", version.major, version.minor))
                .context("reading the kernel version")?,
        );
        Ok(Self { allowed, parallelism, description })
    }

    /// The list of cores to give to `taskset`.
    pub(crate) fn cpu_list(&self, placement: Placement) -> String {
        let cores = match placement {
            Placement::Pinned => &self.allowed[..1],
            Placement::AllCores => &self.allowed,
        };
        cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
    }
}

fn pin(core: usize) -> Result<()> {
    let mut mask = CpuSet::new();
    mask.set(core);
    Ok(sched_setaffinity(None, &mask)?)
}

/// Spins on `core` at idle priority until the process ends. A virtual core that has halted can
/// take milliseconds to wake, which would swamp the latencies and starve the proxy of load.
fn keep_awake(core: usize) -> Result<()> {
    let (report, outcome) = mpsc::channel();
    thread::Builder::new().name("keep-awake".into()).spawn(move || {
        let ready = pin(core).and_then(|()| take_idle_priority());
        let spin = ready.is_ok();
        if report.send(ready).is_ok() && spin {
            loop {
                thread::yield_now();
            }
        }
    })?;
    outcome.recv()?
}

/// Goes through `chrt` because rustix does not wrap `sched_setscheduler`.
fn take_idle_priority() -> Result<()> {
    let thread = gettid().as_raw_pid().to_string();
    let status = Command::new("chrt").args(["--idle", "--pid", "0", &thread]).status();
    ensure!(status.context("running chrt")?.success(), "chrt failed");
    Ok(())
}

/// Clock ticks of all cores since boot, for telling how much a hypervisor disturbed a run.
pub(crate) struct Ticks {
    worked: u64,
    stolen: u64,
}

impl Ticks {
    pub(crate) fn read() -> Result<Self> {
        let total = KernelStats::current()?.total;
        let worked = total.user + total.nice + total.system + total.softirq.unwrap_or(0);
        Ok(Self { worked, stolen: total.steal.unwrap_or(0) })
    }

    /// The share of the CPU time wanted since `earlier` that was withheld.
    pub(crate) fn stolen_percent(&self, earlier: &Self) -> f64 {
        let stolen = self.stolen.saturating_sub(earlier.stolen);
        let wanted = stolen + self.worked.saturating_sub(earlier.worked);
        100.0 * float(stolen) / float(wanted.max(1))
    }
}

#[expect(clippy::disallowed_methods, reason = "the benchmark's only reading of the wall clock")]
pub(crate) fn now() -> OffsetDateTime {
    OffsetDateTime::now_utc()
}

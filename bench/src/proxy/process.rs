//! A program and its children, measured together through `/proc`.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::time::Duration;

use anyhow::Result;
use procfs::process::{Process, Stat, Task, all_processes};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::stats::float;

/// A process group, killed when dropped.
pub(crate) struct Group {
    leader: Child,
}

impl Group {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        Ok(Self { leader: command.process_group(0).spawn()? })
    }

    pub(super) fn pid(&self) -> Pid {
        Pid::from_child(&self.leader)
    }

    pub(super) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(self.pid(), signal)?)
    }

    pub(crate) fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.leader.try_wait()?)
    }

    /// User and system time so far, of the threads that are left. It comes from the scheduler,
    /// since the ticks in `stat` are too coarse for a short turn.
    pub(crate) fn cpu_seconds(&self) -> Result<f64> {
        Ok(self.thread_cpu_seconds()?.iter().sum())
    }

    /// The same for each thread.
    pub(crate) fn thread_cpu_seconds(&self) -> Result<Vec<f64>> {
        let times = self.threads()?.into_iter().flat_map(|thread| thread.schedstat());
        Ok(times.map(|time| Duration::from_nanos(time.sum_exec_runtime).as_secs_f64()).collect())
    }

    /// Whether any thread is running or ready to run.
    pub(crate) fn is_busy(&self) -> Result<bool> {
        Ok(self.threads()?.iter().flat_map(Task::stat).any(|stat| stat.state == 'R'))
    }

    /// Returns once no thread has been busy at two looks in a row.
    pub(crate) async fn settled(&self) -> Result<()> {
        let mut was_busy = true;
        loop {
            let is_busy = self.is_busy()?;
            if !(std::mem::replace(&mut was_busy, is_busy) || is_busy) {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    /// The proportional set size, which counts a page shared by a master and its worker once.
    pub(crate) fn mebibytes(&self) -> Result<f64> {
        let mut bytes = 0;
        for (process, _) in self.members()? {
            let maps = process.smaps_rollup()?.memory_map_rollup;
            bytes += maps.iter().filter_map(|map| map.extension.map.get("Pss")).sum::<u64>();
        }
        Ok(float(bytes) / float(1 << 20))
    }

    fn threads(&self) -> Result<Vec<Task>> {
        // A worker that has just exited has no threads to list.
        let members = self.members()?;
        let tasks = members.iter().flat_map(|(process, _)| process.tasks()).flatten().flatten();
        Ok(tasks.collect())
    }

    /// The group, and the children of its leader that have left it, as Drawbridge's supervisors
    /// do. The stdio server, which is this very program, is no part of any bridge.
    fn members(&self) -> Result<Vec<(Process, Stat)>> {
        let (leader, server) = (self.pid().as_raw_pid(), std::env::current_exe()?);
        // Unrelated processes may exit while the list is read.
        let all = all_processes()?.flatten();
        Ok(all
            .filter_map(|process| process.stat().ok().map(|stat| (process, stat)))
            .filter(|(_, stat)| (stat.pgrp == leader || stat.ppid == leader) && stat.state != 'Z')
            .filter(|(process, _)| !process.exe().is_ok_and(|program| program == server))
            .collect())
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // Both fail only if the group is already gone.
        let _ = kill_process_group(self.pid(), Signal::KILL);
        let _ = self.leader.wait();
    }
}

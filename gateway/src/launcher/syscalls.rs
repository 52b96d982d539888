//! A seccomp filter for the few ways around Landlock. All other system calls pass.

use std::collections::BTreeMap;

use rustix::process::{Pid, getppid};
use seccompiler::SeccompCmpOp::{Eq, MaskedEq, Ne};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter, SeccompRule,
};

/// The bits of a socket's type that are not flags.
const SOCKET_TYPE: u64 = 0xf;
/// A kernel for x86-64 may take each call under a second number, with this bit set.
const X32: i64 = 0x4000_0000;

pub(super) fn restrict() -> anyhow::Result<()> {
    let when = |argument, comparison, value: i32| {
        let value = u64::from(value.cast_unsigned());
        SeccompRule::new(vec![SeccompCondition::new(
            argument,
            SeccompCmpArgLen::Dword,
            comparison,
            value,
        )?])
    };
    let supervisor = getppid().map_or(1, Pid::as_raw_pid);
    let refused = [
        // Landlock does not stop a connection to a socket's path. That would reach the admin
        // socket, or a service that starts programs outside of any confinement.
        (libc::SYS_socket, vec![when(0, Eq, libc::AF_UNIX)?]),
        // One of a pair of datagram sockets can still send to a path. Raw means the same here.
        (
            libc::SYS_socketpair,
            vec![
                when(1, MaskedEq(SOCKET_TYPE), libc::SOCK_DGRAM)?,
                when(1, MaskedEq(SOCKET_TYPE), libc::SOCK_RAW)?,
            ],
        ),
        // It opens sockets without a system call that this filter would see.
        (libc::SYS_io_uring_setup, Vec::new()),
        // The kernel's keyrings, and the limits of the gateway and the supervisor.
        (libc::SYS_keyctl, Vec::new()),
        (libc::SYS_add_key, Vec::new()),
        (libc::SYS_request_key, Vec::new()),
        (libc::SYS_prlimit64, vec![when(0, Ne, 0)?]),
        // Before Linux 6.12 Landlock does not stop signals. These would end the supervisor.
        (
            libc::SYS_kill,
            vec![when(0, Eq, -1)?, when(0, Eq, supervisor)?, when(0, Eq, -supervisor)?],
        ),
    ];
    let mut rules = BTreeMap::new();
    for (call, conditions) in refused {
        if cfg!(target_arch = "x86_64") {
            rules.insert(call | X32, conditions.clone());
        }
        rules.insert(call, conditions);
    }
    let refusal = SeccompAction::Errno(libc::EPERM.cast_unsigned());
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        refusal,
        std::env::consts::ARCH.try_into()?,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}

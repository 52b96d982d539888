//! How much memory the process may use, and so how much of it each kind of client gets.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

/// The process can grow by two and a half times the estimate, and agents need the rest.
const ANONYMOUS_SHARE: u64 = 8;
/// About 16,000 handshakes or 6,000 open streams.
const MAX_DEFAULT: u64 = 256 << 20;
/// Every agent is anonymous during its handshake, so less would lock agents out.
pub(crate) const MIN_ANONYMOUS_MEMORY: u64 = 4 << 20;

pub(crate) fn default_anonymous_memory() -> u64 {
    (cap() / ANONYMOUS_SHARE).clamp(MIN_ANONYMOUS_MEMORY, MAX_DEFAULT)
}

/// The lowest limit on the process's memory, or `u64::MAX`.
pub(super) fn cap() -> u64 {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let caps = [
        getrlimit(Resource::Data).current,
        getrlimit(Resource::As).current,
        cgroup_cap(Path::new("/sys/fs/cgroup"), &membership),
    ];
    caps.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// The lowest cap of the process's control group and those above it, in version 2 or 1.
fn cgroup_cap(mount: &Path, membership: &str) -> Option<u64> {
    let groups =
        membership.lines().filter_map(|line| match line.split_once(':')?.1.split_once(":/")? {
            ("", group) => Some((mount.to_owned(), group, "memory.max")),
            ("memory", group) => Some((mount.join("memory"), group, "memory.limit_in_bytes")),
            _ => None,
        });
    let files = groups.flat_map(|(root, group, name)| {
        Path::new(group).ancestors().map(move |group| root.join(group).join(name))
    });
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_cap_above_the_process_counts() {
        let mount = std::env::temp_dir().join(drawbridge_certs::Serial::random().to_string());
        for (file, cap) in [
            ("a/memory.max", "900\n"),
            ("a/b/memory.max", "max\n"),
            ("a/b/c/memory.max", "1000\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ] {
            fs::create_dir_all(mount.join(file).parent().unwrap()).unwrap();
            fs::write(mount.join(file), cap).unwrap();
        }
        let caps = ["0::/a/b/c\n", "3:cpu:/a\n2:memory:/unseen\n", "0::/\n", ""]
            .map(|membership| cgroup_cap(&mount, membership));
        fs::remove_dir_all(mount).unwrap();
        assert_eq!(caps, [Some(900), Some(700), None, None]);
    }
}

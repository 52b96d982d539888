//! A mount namespace, for what Landlock does not cover: the names in a hidden directory, and the
//! modes, times and attributes of files that the server must not change.

use std::ffi::OsString;
use std::fs;
use std::os::fd::{AsRawFd as _, OwnedFd};
use std::os::unix::ffi::OsStringExt as _;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use rustix::fs::{Mode, OFlags, StatVfsMountFlags, statvfs};
use rustix::io::Errno;
use rustix::mount::{self, MountFlags, MountPropagationFlags};
use rustix::process::{getegid, geteuid};
use rustix::thread::UnshareFlags;

use super::files::Access;

/// Python's locks between processes live here.
const SHARED_MEMORY: &str = "/dev/shm";

/// Covers hidden directories with empty ones, and makes all but the writable paths read-only.
pub(super) fn isolate(access: &mut Access) -> anyhow::Result<()> {
    let (user, group) = (geteuid().as_raw(), getegid().as_raw());
    #[expect(deprecated, reason = "only unsharing the table of descriptors is unsound")]
    rustix::thread::unshare(UnshareFlags::NEWUSER | UnshareFlags::NEWNS)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    mount::mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;

    // Opened first, because the home is about to be covered.
    let open = |path| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let sources: Vec<OwnedFd> = access.writable.iter().map(open).collect::<Result<_, _>>()?;
    for directory in access.hidden.iter().filter(|path| path.is_dir()) {
        // It can be passed through on the way to the home, but not listed.
        cover(directory, c"mode=0100")?;
    }
    for (path, source) in access.writable.iter().zip(sources) {
        if !path.exists() {
            fs::create_dir_all(path)?;
        }
        mount::mount_bind_recursive(format!("/proc/self/fd/{}", source.as_raw_fd()), path)
            .with_context(|| path.display().to_string())?;
    }
    for point in mount_points()? {
        if !access.writable.iter().any(|path| point.starts_with(path)) {
            make_read_only(&point).with_context(|| point.display().to_string())?;
        }
    }
    let shared = Path::new(SHARED_MEMORY);
    let is_in_use =
        access.hidden.iter().chain(&access.writable).any(|path| path.starts_with(shared));
    if !is_in_use && cover(shared, c"mode=0700,size=64m").is_ok() {
        access.writable.push(shared.to_owned());
    }
    Ok(())
}

fn cover(directory: &Path, options: &std::ffi::CStr) -> anyhow::Result<()> {
    mount::mount("tmpfs", directory, "tmpfs", MountFlags::NOSUID | MountFlags::NODEV, options)
        .with_context(|| directory.display().to_string())
}

fn make_read_only(point: &Path) -> Result<(), Errno> {
    // A namespace may not drop the restrictions that a mount came with.
    const KEPT: [(StatVfsMountFlags, MountFlags); 3] = [
        (StatVfsMountFlags::NOSUID, MountFlags::NOSUID),
        (StatVfsMountFlags::NODEV, MountFlags::NODEV),
        (StatVfsMountFlags::NOEXEC, MountFlags::NOEXEC),
    ];
    // What we cannot reach, the server cannot either.
    let Ok(present) = statvfs(point) else { return Ok(()) };
    let kept = KEPT.iter().filter(|(flag, _)| present.f_flag.contains(*flag));
    let flags = kept.fold(MountFlags::BIND | MountFlags::RDONLY, |flags, (_, flag)| flags | *flag);
    match mount::mount_remount(point, flags, "") {
        // It lies under another mount.
        Err(Errno::INVAL) => Ok(()),
        outcome => outcome,
    }
}

fn mount_points() -> std::io::Result<Vec<PathBuf>> {
    let table = fs::read("/proc/self/mountinfo")?;
    let lines = table.split(|byte| *byte == b'\n').filter(|line| !is_automount(line));
    Ok(lines.filter_map(|line| line.split(|byte| *byte == b' ').nth(4)).map(unescape).collect())
}

/// Looking at one would mount it, or wait for its server.
fn is_automount(line: &[u8]) -> bool {
    line.windows(10).any(|part| part == b" - autofs ")
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        path.push(digits.iter().fold(0, |byte: u8, digit| (byte << 3) | (digit & 7)));
        path.extend_from_slice(rest);
    }
    OsString::from_vec(path).into()
}

//! Finds the system service, so that `sudo drawbridge revoke` needs no flag.

use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::data_dir::{self, DataDir};

/// Where the systemd unit keeps its data.
const DATA_DIR: &str = "/var/lib/drawbridge";

/// The service's data directory, if a gateway there lets this user in. A local data directory
/// wins even while its gateway is down: a command meant for a trial must not reach the service.
pub(super) fn running() -> Option<DataDir> {
    if Path::new(data_dir::DEFAULT).symlink_metadata().is_ok() {
        return None;
    }
    let service = DataDir::new(Path::new(DATA_DIR)).ok()?;
    UnixStream::connect(service.socket()).is_ok().then_some(service)
}

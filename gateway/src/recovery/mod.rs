//! Getting a gateway back: the files of a backup, restoring one, and audit checkpoints.

pub(crate) mod checkpoints;
mod files;
mod pause;
mod restore;
mod swap;

pub(crate) use self::files::files_to_back_up;
pub(crate) use self::pause::Pause;
pub(crate) use self::restore::{Restored, Source, restore};
pub(crate) use self::swap::finish_restore;

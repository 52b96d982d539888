//! A git repository, read and written through the `git` command.

mod commit;
mod history;

use std::ffi::OsStr;
use std::io::Write as _;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use drawbridge_certs::signing::{Repository, RepositoryError};

pub use self::commit::Commit;
pub use self::history::{Resigning, Step};

/// The repository around the working directory.
pub struct Git {
    /// `.git`, or that of the main work tree.
    directory: PathBuf,
}

#[derive(Debug, thiserror::Error)]
pub enum GitError {
    #[error("git cannot be run: {0}")]
    Spawn(#[from] std::io::Error),
    #[error("git {command}: {message}")]
    Failed { command: String, message: String },
    #[error("the repository has no remote called origin; add it, or give --repository")]
    NoOrigin,
    #[error("the URL of origin names no repository; give --repository")]
    Origin(#[from] RepositoryError),
    #[error("{0}; write the name in full, like refs/heads/main")]
    Ambiguous(String),
    #[error("the history is cut off at {0}, so commits may be hidden; run `git fetch --unshallow`")]
    Shallow(String),
    #[error("the commit {0} is larger than {limit} MiB", limit = commit::MAX_BYTES >> 20)]
    TooLarge(String),
    #[error("the commit {0} cannot be read")]
    Unreadable(String),
    #[error("the range must end at HEAD and nowhere else; check out the branch to re-sign")]
    NotAtHead,
}

impl Git {
    pub fn open() -> Result<Self, GitError> {
        let path = run(&["rev-parse", "--path-format=absolute", "--git-common-dir"], &[])?;
        Ok(Self { directory: OsStr::from_bytes(line(&path.stdout)).into() })
    }

    /// `None` outside any repository. One that git refuses to open is an error.
    pub fn find() -> Result<Option<Self>, GitError> {
        match Self::open() {
            Err(GitError::Failed { message, .. }) if message.contains("not a git repository") => {
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }

    /// A place for our own files, which no commit can write to.
    pub fn private_path(&self, name: &str) -> PathBuf {
        self.directory.join("drawbridge").join(name)
    }

    /// From the repository's own configuration file alone.
    pub fn setting(&self, key: &str) -> Result<Option<String>, GitError> {
        let value = text(&["config", "--local", "--default", "", "--get", key])?;
        Ok(Some(value).filter(|value| !value.is_empty()))
    }

    /// An empty value counts as none.
    pub fn set(&self, key: &str, value: impl AsRef<OsStr>) -> Result<(), GitError> {
        let words = ["config", "--local", "--replace-all", "--", key].map(OsStr::new);
        run(&[&words[..], &[value.as_ref()]].concat(), &[]).map(drop)
    }

    /// The name that the `origin` remote gives the repository.
    pub fn origin(&self) -> Result<Repository, GitError> {
        let url = text(&["remote", "get-url", "origin"]).map_err(|_| GitError::NoOrigin)?;
        let is_bare = self.directory.file_name().is_none_or(|name| name != ".git");
        let top: &Path = self.directory.parent().filter(|_| !is_bare).unwrap_or(&self.directory);
        Ok(Repository::of_remote(&url, top)?)
    }

    /// The id of the commit that a revision names.
    pub fn resolve(&self, revision: &str) -> Result<String, GitError> {
        text(&["rev-parse", "--verify", "--end-of-options", &format!("{revision}^{{commit}}")])
    }
}

/// Replacements, grafts and the commit graph could each show a history that is not the one stored.
fn command() -> Command {
    let mut git = Command::new("git");
    git.arg("--no-replace-objects").env("GIT_GRAFT_FILE", "/dev/null").env("LC_ALL", "C");
    for setting in [
        "core.useReplaceRefs=false",
        "core.commitGraph=false",
        // Committed files can make a folder look like a bare repository, with settings of its own.
        "safe.bareRepository=explicit",
        "core.warnAmbiguousRefs=true",
        "advice.graftFileDeprecated=false",
    ] {
        git.args(["-c", setting]);
    }
    git.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    git
}

/// For commands that read all their input before they write much.
fn run(words: &[impl AsRef<OsStr>], input: &[u8]) -> Result<Output, GitError> {
    let mut child = command().args(words).spawn()?;
    // If git has gone, its own message says why.
    let _ = child.stdin.take().map(|mut pipe| pipe.write_all(input));
    let output = child.wait_with_output()?;
    let message = String::from_utf8_lossy(&output.stderr);
    if !output.status.success() {
        let command = words.first().map(|word| word.as_ref().to_string_lossy().into_owned());
        let message = message.lines().take(3).collect::<Vec<_>>().join(" ");
        return Err(GitError::Failed { command: command.unwrap_or_default(), message });
    }
    // A tag called `origin/main`, which anyone who can push may make, would win over the branch.
    match message.lines().find(|line| line.ends_with("is ambiguous.")) {
        Some(warning) => Err(GitError::Ambiguous(
            warning.trim_start_matches("warning: ").trim_end_matches('.').to_owned(),
        )),
        None => Ok(output),
    }
}

fn text(words: &[&str]) -> Result<String, GitError> {
    Ok(String::from_utf8_lossy(line(&run(words, &[])?.stdout)).into_owned())
}

fn line(output: &[u8]) -> &[u8] {
    output.strip_suffix(b"\n").unwrap_or(output)
}

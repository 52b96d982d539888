//! Reading a range of commits, and writing it again with new signatures.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::process::{Child, ChildStdout, Stdio};

use super::commit::{self, Commit};
use super::{Git, GitError, command, line, run, text};

/// The commits of a range, parents first. One is in memory at a time.
struct Commits {
    /// Each id, and the parents that git gave it.
    listed: std::vec::IntoIter<(String, Vec<String>)>,
    reader: Child,
    objects: BufReader<ChildStdout>,
}

/// Rewrites a range that ends at `HEAD`. Nothing moves until [`Self::finish`].
pub struct Resigning {
    head: String,
    replaced: BTreeMap<String, String>,
}

/// A commit that is about to be replaced.
pub struct Step<'a> {
    commit: &'a Commit,
    /// What has to be signed.
    pub payload: Vec<u8>,
}

impl Git {
    /// `range` is as `git rev-list` takes it, but holds no options.
    pub fn commits(
        &self,
        range: &[String],
    ) -> Result<impl Iterator<Item = Result<Commit, GitError>> + use<>, GitError> {
        let listed = list(range)?.into_iter();
        let mut reader = command().args(["cat-file", "--batch"]).stderr(Stdio::null()).spawn()?;
        let objects = reader.stdout.take().ok_or_else(|| std::io::Error::other("no pipe"))?;
        Ok(Commits { listed, reader, objects: BufReader::new(objects) })
    }

    pub fn begin_resigning(&self, range: &[String]) -> Result<Resigning, GitError> {
        let (head, listed) = (self.resolve("HEAD")?, list(range)?);
        let parents: BTreeSet<_> = listed.iter().flat_map(|(_, parents)| parents).collect();
        if listed.iter().any(|(id, _)| *id != head && !parents.contains(id)) {
            return Err(GitError::NotAtHead);
        }
        Ok(Resigning { head, replaced: BTreeMap::new() })
    }
}

impl Resigning {
    /// Whether a parent has been replaced, which breaks any signature.
    pub fn has_moved(&self, commit: &Commit) -> bool {
        commit.parents().iter().any(|parent| self.replaced.contains_key(parent))
    }

    pub fn prepare<'a>(&self, commit: &'a Commit) -> Step<'a> {
        Step { commit, payload: commit.payload(&self.replaced) }
    }

    /// Stores the new commit, and returns its id.
    pub fn replace(&mut self, step: &Step<'_>, signature: &str) -> Result<String, GitError> {
        let object = step.commit.signed(&step.payload, signature);
        let stored = run(&["hash-object", "-t", "commit", "-w", "--stdin"], &object)?;
        let id = String::from_utf8_lossy(line(&stored.stdout)).into_owned();
        self.replaced.insert(step.commit.id.clone(), id.clone());
        Ok(id)
    }

    /// Moves `HEAD`, unless someone else has meanwhile. The tree is the same, so no file changes.
    pub fn finish(self) -> Result<(), GitError> {
        let Some(new) = self.replaced.get(&self.head) else { return Ok(()) };
        text(&["update-ref", "-m", "drawbridge git resign", "HEAD", new, &self.head]).map(drop)
    }
}

impl Commits {
    fn read(&mut self, id: String, parents: &[String]) -> Result<Commit, GitError> {
        if let Some(requests) = &mut self.reader.stdin {
            requests.write_all(format!("{id}\n").as_bytes())?;
        }
        let mut head = String::new();
        self.objects.read_line(&mut head)?;
        let size = head.trim_end().strip_prefix(&format!("{id} commit "));
        let size = match size.and_then(|size| size.parse::<usize>().ok()) {
            Some(size) if size <= commit::MAX_BYTES => size,
            Some(_) => return Err(GitError::TooLarge(id)),
            None => return Err(GitError::Unreadable(id)),
        };
        let mut object = vec![0; size + 1];
        self.objects.read_exact(&mut object)?;
        object.pop();
        let commit = Commit { id, object };
        // A shallow clone gives its oldest commits no parents.
        if parents.is_empty() && !commit.parents().is_empty() {
            return Err(GitError::Shallow(commit.id));
        }
        Ok(commit)
    }
}

impl Iterator for Commits {
    type Item = Result<Commit, GitError>;

    fn next(&mut self) -> Option<Self::Item> {
        let (id, parents) = self.listed.next()?;
        Some(self.read(id, &parents))
    }
}

impl Drop for Commits {
    fn drop(&mut self) {
        let _ = self.reader.kill();
        let _ = self.reader.wait();
    }
}

fn list(range: &[String]) -> Result<Vec<(String, Vec<String>)>, GitError> {
    let options = ["rev-list", "--topo-order", "--reverse", "--parents", "--end-of-options"];
    let words = options.into_iter().chain(range.iter().map(String::as_str)).chain(["--"]);
    let listing = text(&words.collect::<Vec<_>>())?;
    let rows = listing.lines().filter_map(|row| {
        let mut ids = row.split(' ').map(str::to_owned);
        Some((ids.next()?, ids.collect()))
    });
    Ok(rows.collect())
}

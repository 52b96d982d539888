//! Where the access log's lines go: standard output, or a file that rotates itself.
//!
//! Rotation deletes the oldest file, and anyone can cause anonymous lines. So a full file that is
//! mostly anonymous is not rotated but split. Its anonymous lines replace `<path>.anonymous`, and
//! the others gather in `<path>.agents`, which enters the rotation once it is full itself.

use std::fs::{self, File};
use std::io::{self, BufRead as _, BufReader, BufWriter, Write as _};
use std::os::unix::fs::{FileExt as _, MetadataExt as _, OpenOptionsExt as _};
use std::path::{Path, PathBuf};

use drawbridge_revocation::calls::Batch;

use super::queue::Sink;

/// It follows the time, which has a fixed length.
const NO_AGENT: &[u8] = br#""agent":null,"sponsor":null,"serial":null"#;
const TIME_BYTES: usize = r#"{"time":"2000-01-01T00:00:00.000Z","#.len();

#[derive(Default)]
pub(super) struct StandardOutput {
    may_be_torn: bool,
}

pub(super) struct RotatingFile {
    path: PathBuf,
    max_size: u64,
    keep: u16,
    file: File,
    /// Whether the file may end in half a line, as after a crash or a failed write.
    may_be_torn: bool,
    /// How much of the file is known to name a credential.
    named_bytes: u64,
    /// Whether any of the files may. Until then, rotation can displace nothing of an agent's.
    has_named_lines: bool,
}

impl Sink for StandardOutput {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        let mut output = io::stdout().lock();
        if std::mem::replace(&mut self.may_be_torn, true) {
            output.write_all(b"\n")?;
        }
        output.write_all(batch.text())?;
        self.may_be_torn = false;
        Ok(())
    }
}

impl RotatingFile {
    pub(super) fn open(path: PathBuf, max_size: u64, keep: u16) -> io::Result<Self> {
        let file = open(&path)?;
        let has_named_lines = file.metadata()?.len() > 0 || path.with_added_extension("1").exists();
        Ok(Self { path, max_size, keep, file, may_be_torn: true, named_bytes: 0, has_named_lines })
    }

    /// Returns the length of the file that is then open.
    fn make_room(&mut self, bytes: u64) -> io::Result<u64> {
        let current = self.file.metadata()?;
        let length = current.len();
        let is_full = current.is_file() && length > 0 && length + bytes > self.max_size;
        // An outside tool may have moved or removed the file.
        if fs::metadata(&self.path).is_ok_and(|named| named.ino() == current.ino()) {
            if !is_full {
                return Ok(length);
            } else if self.has_named_lines && self.named_bytes < length / 2 {
                self.split()?;
            } else {
                self.rotate_in(&self.path)?;
            }
        }
        (self.file, self.named_bytes, self.may_be_torn) = (open(&self.path)?, 0, true);
        Ok(self.file.metadata()?.len())
    }

    /// Makes `newest` the file numbered 1, and deletes the oldest.
    fn rotate_in(&self, newest: &Path) -> io::Result<()> {
        let numbered = |number: u16| match number {
            0 => newest.to_owned(),
            _ => self.path.with_added_extension(number.to_string()),
        };
        for number in (0..self.keep).rev().filter(|number| numbered(*number).exists()) {
            fs::rename(numbered(number), numbered(number + 1))?;
        }
        if self.keep == 0 { fs::remove_file(newest) } else { Ok(()) }
    }

    fn split(&self) -> io::Result<()> {
        let [anonymous, agents] =
            ["anonymous", "agents"].map(|it| self.path.with_added_extension(it));
        if agents.metadata().is_ok_and(|file| file.len() >= self.max_size) {
            self.rotate_in(&agents)?;
        }
        let (anonymous, agents) = (open(&anonymous)?, open(&agents)?);
        anonymous.set_len(0)?;
        append_whole(&agents, agents.metadata()?.len(), |agents| {
            self.copy_lines(agents, |line| !is_anonymous(line))
        })?;
        // On a full disk these are given up, so that the log can go on.
        let _ = append_whole(&anonymous, 0, |anonymous| self.copy_lines(anonymous, is_anonymous));
        fs::remove_file(&self.path)
    }

    fn copy_lines(&self, output: &File, is_wanted: impl Fn(&[u8]) -> bool) -> io::Result<()> {
        let mut output = BufWriter::new(output);
        for line in BufReader::new(File::open(&self.path)?).split(b'\n') {
            let line = line?;
            if is_wanted(&line) {
                output.write_all(&line)?;
                output.write_all(b"\n")?;
            }
        }
        output.flush()
    }

    fn ends_in_half_a_line(&self, length: u64) -> bool {
        let mut last = [0];
        length > 0 && self.file.read_exact_at(&mut last, length - 1).is_ok() && last != *b"\n"
    }
}

impl Sink for RotatingFile {
    fn write(&mut self, batch: &Batch) -> io::Result<()> {
        let length = self.make_room(batch.text().len() as u64)?;
        let is_torn =
            std::mem::replace(&mut self.may_be_torn, true) && self.ends_in_half_a_line(length);
        append_whole(&self.file, length, |mut file| {
            if is_torn {
                file.write_all(b"\n")?;
            }
            file.write_all(batch.text())
        })?;
        self.may_be_torn = false;
        self.named_bytes += batch.named_bytes();
        self.has_named_lines |= self.named_bytes > 0;
        Ok(())
    }
}

/// Also opened for reading, so that opening a named pipe does not wait for its reader.
fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).read(true).append(true).mode(0o600).open(path)
}

/// Takes back what a failed write has left in a file that had this `length`.
fn append_whole(
    file: &File,
    length: u64,
    write: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<()> {
    write(file).inspect_err(|_| _ = file.set_len(length))
}

fn is_anonymous(line: &[u8]) -> bool {
    line.get(TIME_BYTES..).is_some_and(|fields| fields.starts_with(NO_AGENT))
}

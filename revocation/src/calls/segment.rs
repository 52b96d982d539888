//! One file of the store, named `SERIES-NUMBER.calls`. Numbers are little-endian.
//!
//! | Part | Bytes |
//! |---|---|
//! | Header | `DBCALLS1`; the oldest and the newest end of a call (8 each), or zeros until sealed |
//! | Caller | 1; length (2); JSON fields |
//! | Action | 2; length (2); JSON fields |
//! | Call | 3; length (2); end in ms, duration in µs, bytes (6 each); caller, action (2 each); trace |
//!
//! Callers and actions are numbered from zero, and each precedes the first call that uses it. A
//! record that is cut short ends the file, so a crash costs only the calls that it tore.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read as _};
use std::os::unix::fs::{FileExt as _, MetadataExt as _};
use std::path::{Path, PathBuf};
use std::time::Duration;

use drawbridge_certs::Timestamp;

use super::line::{Measures, Series};

pub(super) const EMPTY_HEADER: &[u8; 24] = b"DBCALLS1\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
/// A query reads a segment whole. A segment is sealed once it has reached this size.
pub(super) const MAX_BYTES: u64 = 8 << 20;
const MAGIC_BYTES: usize = 8;
const CALLER: u8 = 1;
const ACTION: u8 = 2;
const CALL: u8 = 3;
const MAX_SIX_BYTES: u64 = (1 << 48) - 1;

#[derive(Clone, Copy, Debug)]
pub(super) struct Segment {
    pub(super) series: Series,
    pub(super) number: u64,
    pub(super) length: u64,
    /// In milliseconds. Calls are ordered by their end, since a stream may have begun long ago.
    pub(super) oldest: u64,
    pub(super) newest: u64,
    pub(super) is_damaged: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Record<'a> {
    Caller(&'a [u8]),
    Action(&'a [u8]),
    Call(Row<'a>),
}

#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub(super) ended: u64,
    pub(super) micros: u64,
    pub(super) bytes: u64,
    pub(super) caller: u16,
    pub(super) action: u16,
    pub(super) trace: &'a [u8],
}

/// Yields each record with the offset at which it ends.
pub(super) struct Records<'a> {
    contents: &'a [u8],
    offset: usize,
}

impl Segment {
    pub(super) fn new(series: Series, number: u64) -> Self {
        Self { series, number, length: 0, oldest: u64::MAX, newest: 0, is_damaged: false }
    }

    pub(super) fn path(&self, directory: &Path) -> PathBuf {
        directory.join(format!("{}-{:010}.calls", self.series.name(), self.number))
    }

    pub(super) fn include(&mut self, ended: u64) {
        self.oldest = self.oldest.min(ended);
        self.newest = self.newest.max(ended);
    }

    pub(super) fn read_into(&self, directory: &Path, contents: &mut Vec<u8>) -> io::Result<()> {
        // The last batch may take a segment past its size, but a foreign file could have any.
        let length = self.length.min(2 * MAX_BYTES);
        contents.resize(usize::try_from(length).map_err(io::Error::other)?, 0);
        File::open(self.path(directory))?.read_exact(contents)
    }

    /// Cuts off a torn record and fills in the header. If this fails, the next start does it.
    pub(super) fn seal(&self, file: &File) {
        let times = [self.oldest.to_le_bytes(), self.newest.to_le_bytes()].concat();
        let sealed = file.set_len(self.length);
        let _ = sealed.and_then(|()| file.write_all_at(&times, MAGIC_BYTES as u64));
    }

    fn named(path: &Path) -> Option<Self> {
        let (series, number) =
            path.file_name()?.to_str()?.strip_suffix(".calls")?.split_once('-')?;
        let series = Series::ALL.into_iter().find(|known| known.name() == series)?;
        // Far from overflow, whatever the file is called.
        Some(Self::new(series, number.parse::<u32>().ok()?.into()))
    }

    /// Learns the segment's length and times, and seals it if the last run did not.
    fn recover(&mut self, directory: &Path) -> io::Result<()> {
        let mut file = File::options().read(true).write(true).open(self.path(directory))?;
        self.length = file.metadata()?.len();
        if self.length <= EMPTY_HEADER.len() as u64 {
            return Ok(());
        }
        let mut header = [[0; 8]; 3];
        file.read_exact(header.as_flattened_mut())?;
        if header[0] != EMPTY_HEADER[..MAGIC_BYTES] {
            return Err(io::Error::other("it is not a segment of this version"));
        }
        let [_, oldest, newest] = header.map(u64::from_le_bytes);
        if newest > 0 && oldest <= newest {
            (self.oldest, self.newest) = (oldest, newest);
            return Ok(());
        }
        let mut contents = Vec::new();
        self.read_into(directory, &mut contents)?;
        for (record, end) in Records::of(&contents) {
            if let Record::Call(row) = record {
                self.include(row.ended);
                self.length = end as u64;
            }
        }
        self.seal(&file);
        Ok(())
    }
}

/// A damaged file must not keep the gateway from starting. It is reported, and ages out.
pub(super) fn find_all(directory: &Path) -> io::Result<BTreeMap<u64, Segment>> {
    let mut segments = BTreeMap::new();
    let entries = match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(segments),
        entries => entries?,
    };
    for entry in entries {
        let path = entry?.path();
        let Some(mut segment) = Segment::named(&path) else { continue };
        if let Err(error) = segment.recover(directory) {
            tracing::warn!("the calls in {} cannot be read: {error}", path.display());
            let changed = path.metadata().map_or(0, |file| file.mtime()).unsigned_abs();
            segment.include(Timestamp::from_seconds(changed).millis());
            segment.is_damaged = true;
        }
        if segment.oldest <= segment.newest {
            segments.insert(segment.number, segment);
        } else {
            // It holds no whole call.
            let _ = fs::remove_file(path);
        }
    }
    Ok(segments)
}

impl Record<'_> {
    pub(super) fn encode(self, output: &mut Vec<u8>) -> io::Result<()> {
        let (tag, text) = match self {
            Self::Caller(fields) => (CALLER, fields),
            Self::Action(fields) => (ACTION, fields),
            Self::Call(row) => (CALL, row.trace),
        };
        let [low, high] = u16::try_from(text.len()).map_err(io::Error::other)?.to_le_bytes();
        output.extend_from_slice(&[tag, low, high]);
        if let Self::Call(row) = self {
            for number in [row.ended, row.micros, row.bytes] {
                output.extend_from_slice(&number.min(MAX_SIX_BYTES).to_le_bytes()[..6]);
            }
            output.extend_from_slice(&row.caller.to_le_bytes());
            output.extend_from_slice(&row.action.to_le_bytes());
        }
        output.extend_from_slice(text);
        Ok(())
    }
}

impl Row<'_> {
    pub(super) fn measures(&self) -> Measures {
        Measures {
            began: Timestamp::from_millis(self.ended.saturating_sub(self.micros / 1000)),
            duration: Duration::from_micros(self.micros),
            bytes: self.bytes,
        }
    }
}

impl<'a> Records<'a> {
    pub(super) fn of(contents: &'a [u8]) -> Self {
        let is_known = contents.starts_with(&EMPTY_HEADER[..MAGIC_BYTES]);
        Self { contents, offset: if is_known { EMPTY_HEADER.len() } else { usize::MAX } }
    }

    /// Whether the records so far make up the whole file.
    pub(super) fn is_at_end(&self) -> bool {
        self.offset == self.contents.len()
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = (Record<'a>, usize);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let mut rest = self.contents.get(self.offset..)?;
        let [tag] = take(&mut rest)?;
        let length = usize::from(u16::from_le_bytes(take(&mut rest)?));
        let record = match tag {
            CALLER => Record::Caller(rest.split_off(..length)?),
            ACTION => Record::Action(rest.split_off(..length)?),
            CALL => Record::Call(Row {
                ended: six_bytes(&mut rest)?,
                micros: six_bytes(&mut rest)?,
                bytes: six_bytes(&mut rest)?,
                caller: u16::from_le_bytes(take(&mut rest)?),
                action: u16::from_le_bytes(take(&mut rest)?),
                trace: rest.split_off(..length)?,
            }),
            _ => return None,
        };
        self.offset = self.contents.len() - rest.len();
        Some((record, self.offset))
    }
}

#[inline]
fn take<const N: usize>(input: &mut &[u8]) -> Option<[u8; N]> {
    let (taken, rest) = input.split_first_chunk()?;
    *input = rest;
    Some(*taken)
}

#[inline]
fn six_bytes(input: &mut &[u8]) -> Option<u64> {
    let mut number = [0; 8];
    number[..6].copy_from_slice(&take::<6>(input)?);
    Some(u64::from_le_bytes(number))
}

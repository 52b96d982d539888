//! The backup file: a line that names its version, entries, and a checksum.
//!
//! An entry is CBOR after its length in four bytes, big-endian. A length of zero ends them, and the
//! SHA-256 of all that came before ends the file. The numbers on fields and variants are the format.

use std::io::{self, BufRead as _, BufReader, BufWriter, ErrorKind, Read, Write};
use std::path::Path;

use aws_lc_rs::digest::{Context, SHA256};
use drawbridge_certs::{Sha256, Timestamp};
use minicbor::{Decode, Encode};

use crate::audit::AuditHead;
use crate::store::{FORMAT_VERSION, Filling, Reader, Row, Store, StoreError, codec};

const VERSION: u64 = 1;
/// The magic words, any version and the line's end.
const MAX_FIRST_LINE: u64 = 40;
/// Far above any row or file. It bounds what a damaged length can make us allocate.
const MAX_ENTRY_BYTES: u32 = 64 << 20;
/// The files are held in memory. A CA is a few kilobytes.
const MAX_FILE_BYTES: usize = 64 << 20;
const BUFFER_BYTES: usize = 64 << 10;

/// What a whole and undamaged backup holds, but for its rows.
pub struct Backup {
    pub created_at: Timestamp,
    pub audit: AuditHead,
    pub credentials: u64,
    pub files: Vec<BackupFile>,
}

#[derive(Clone, PartialEq, Eq, Encode, Decode)]
pub struct BackupFile {
    /// Relative to the data directory. Whoever writes the file must check it.
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub is_private: bool,
    #[cbor(n(2), with = "minicbor::bytes")]
    pub content: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("it is not a Drawbridge backup; if it was compressed or encrypted, undo that first")]
    Foreign,
    #[error("the backup was made by a newer version ({0} {1}); upgrade")]
    Newer(&'static str, u64),
    #[error("the backup is damaged: {0}")]
    Damaged(&'static str),
    #[error("a row or the files are larger than 64 MiB")]
    TooLarge,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Encode, Decode)]
enum Entry {
    /// Always the first.
    #[n(0)]
    Manifest {
        #[cbor(n(0), with = "codec")]
        created_at: Timestamp,
        #[n(1)]
        store_format: u64,
    },
    #[n(1)]
    File(#[n(0)] BackupFile),
    #[n(2)]
    Row(#[n(0)] Row),
}

/// A stream, and the checksum of what has passed through it.
struct Summed<T> {
    stream: T,
    sum: Context,
}

impl Store {
    /// Writes the store as of one instant. Commits go on meanwhile. `files` is called after that
    /// instant, so that no row names a CA that the files lack.
    pub fn back_up(
        &self,
        files: impl FnOnce() -> io::Result<Vec<BackupFile>>,
        to: impl Write,
    ) -> Result<(), BackupError> {
        let mut to = Summed::new(BufWriter::with_capacity(BUFFER_BYTES, to));
        let created_at = Timestamp::now();
        let write = |reader: &Reader| -> Result<(), BackupError> {
            let files = files()?;
            to.put(format!("{}{VERSION}\n", Backup::MAGIC).as_bytes())?;
            to.put_entry(&Entry::Manifest { created_at, store_format: FORMAT_VERSION })?;
            files.into_iter().try_for_each(|file| to.put_entry(&Entry::File(file)))?;
            reader.each_row(|row| to.put_entry(&Entry::Row(row)))
        };
        self.read(|reader| Ok(write(reader)))??;
        to.put(&[0; 4])?;
        to.stream.write_all(to.sum.finish().as_ref())?;
        Ok(to.stream.flush()?)
    }

    /// Makes a new store of a backup's rows. After an error, what is at `path` must not be used.
    pub fn from_backup(from: impl Read, path: &Path) -> Result<(Self, Backup), BackupError> {
        let mut store = Filling::new(path)?;
        let backup = Backup::read(from, |row| store.add(row))?;
        Ok((store.finish()?, backup))
    }
}

impl Backup {
    /// How every version starts.
    pub const MAGIC: &str = "drawbridge-backup ";

    /// Reads a backup to its end.
    pub fn check(from: impl Read) -> Result<Self, BackupError> {
        Self::read(from, |_| Ok(()))
    }

    fn read(
        from: impl Read,
        mut take: impl FnMut(Row) -> Result<(), StoreError>,
    ) -> Result<Self, BackupError> {
        let mut from = Summed::new(BufReader::with_capacity(BUFFER_BYTES, from));
        from.first_line()?;
        let Some(Entry::Manifest { created_at, store_format }) = from.entry()? else {
            return Err(BackupError::Damaged("it has no manifest"));
        };
        if store_format > FORMAT_VERSION {
            return Err(BackupError::Newer("storage format", store_format));
        }
        let mut backup =
            Self { created_at, audit: AuditHead::default(), credentials: 0, files: Vec::new() };
        let mut file_bytes = 0;
        while let Some(entry) = from.entry()? {
            match entry {
                Entry::Manifest { .. } => return Err(BackupError::Damaged("it has two manifests")),
                Entry::File(file) => {
                    file_bytes += size_of::<BackupFile>() + file.name.len() + file.content.len();
                    if file_bytes > MAX_FILE_BYTES {
                        return Err(BackupError::TooLarge);
                    }
                    backup.files.push(file);
                }
                Entry::Row(row) => {
                    backup.count(&row);
                    take(row)?;
                }
            }
        }
        from.checksum().map(|()| backup)
    }

    fn count(&mut self, row: &Row) {
        match *row {
            Row::Record { .. } => self.credentials += 1,
            Row::Document { .. } => {}
            Row::Event { number, hash, .. } => {
                self.audit = AuditHead { number, hash: Sha256(hash) }
            }
        }
    }
}

impl<T> Summed<T> {
    fn new(stream: T) -> Self {
        Self { stream, sum: Context::new(&SHA256) }
    }
}

impl<W: Write> Summed<BufWriter<W>> {
    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.sum.update(bytes);
        self.stream.write_all(bytes)
    }

    fn put_entry(&mut self, entry: &Entry) -> Result<(), BackupError> {
        let cbor = minicbor::to_vec(entry).map_err(StoreError::new)?;
        let length = u32::try_from(cbor.len()).ok().filter(|length| *length <= MAX_ENTRY_BYTES);
        self.put(&length.ok_or(BackupError::TooLarge)?.to_be_bytes())?;
        Ok(self.put(&cbor)?)
    }
}

impl<R: Read> Summed<BufReader<R>> {
    fn first_line(&mut self) -> Result<(), BackupError> {
        let mut line = Vec::new();
        self.stream.by_ref().take(MAX_FIRST_LINE).read_until(b'\n', &mut line)?;
        self.sum.update(&line);
        let rest = line.strip_prefix(Backup::MAGIC.as_bytes()).ok_or(BackupError::Foreign)?;
        match str::from_utf8(rest).ok().and_then(|rest| rest.strip_suffix('\n')?.parse().ok()) {
            Some(VERSION) => Ok(()),
            Some(newer @ 2..) => Err(BackupError::Newer("backup format", newer)),
            _ => Err(BackupError::Damaged("its first line is altered; was it copied as text?")),
        }
    }

    fn entry(&mut self) -> Result<Option<Entry>, BackupError> {
        let mut length = [0; 4];
        self.fill(&mut length)?;
        let mut cbor = match u32::from_be_bytes(length) {
            0 => return Ok(None),
            length @ ..=MAX_ENTRY_BYTES => vec![0; length as usize],
            _ => return Err(BackupError::Damaged("an entry's length is wrong")),
        };
        self.fill(&mut cbor)?;
        minicbor::decode(&cbor).map(Some).map_err(|_| BackupError::Damaged("an entry is malformed"))
    }

    fn checksum(mut self) -> Result<(), BackupError> {
        let (expected, mut stated) = (self.sum.clone().finish(), [0; 32]);
        self.fill(&mut stated)?;
        if expected.as_ref() != stated {
            Err(BackupError::Damaged("its checksum is wrong"))
        } else if self.stream.fill_buf()?.is_empty() {
            Ok(())
        } else {
            Err(BackupError::Damaged("something follows its end"))
        }
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), BackupError> {
        self.stream.read_exact(bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => BackupError::Damaged("it is cut short"),
            _ => error.into(),
        })?;
        self.sum.update(bytes);
        Ok(())
    }
}

//! The client's input, one bounded line at a time.

use std::io;

use tokio::io::{AsyncBufReadExt as _, AsyncRead, AsyncReadExt as _, BufReader};

const READ_BUFFER: usize = 64 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) struct Lines<R> {
    input: BufReader<R>,
    limit: usize,
}

pub(super) enum Line {
    Whole(Vec<u8>),
    /// It has been skipped to its end.
    TooLong,
}

impl<R: AsyncRead + Unpin> Lines<R> {
    pub(super) fn new(input: R, limit: usize) -> Self {
        Self { input: BufReader::with_capacity(READ_BUFFER, input), limit }
    }

    /// Skips blank lines.
    pub(super) async fn next(&mut self) -> io::Result<Option<Line>> {
        let limit = self.limit;
        let is_cut = |piece: &[u8]| piece.len() > limit && !piece.ends_with(b"\n");
        loop {
            let line = self.piece().await?;
            if line.is_empty() {
                return Ok(None);
            }
            if is_cut(&line) {
                while is_cut(&self.piece().await?) {}
                return Ok(Some(Line::TooLong));
            }
            let text = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line).trim_ascii();
            if !text.is_empty() {
                return Ok(Some(Line::Whole(text.to_vec())));
            }
        }
    }

    async fn piece(&mut self) -> io::Result<Vec<u8>> {
        let mut piece = Vec::new();
        (&mut self.input)
            .take((self.limit as u64).saturating_add(1))
            .read_until(b'\n', &mut piece)
            .await?;
        Ok(piece)
    }
}

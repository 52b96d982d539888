//! The command line's end of the admin socket.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;

use anyhow::{Context as _, anyhow};
use bytes::Bytes;
use http::{Method, Request, header};
use http_body_util::{BodyExt as _, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::output::{self, Format, say};
use crate::admin::api::{ErrorBody, PAGE};
use crate::data_dir::DataDir;

const HUNG_UP: &str =
    "the gateway hung up before it answered, so the command may or may not have taken effect";

pub(super) struct Admin {
    pub(super) data_dir: DataDir,
    pub(super) format: Format,
}

#[derive(Debug, thiserror::Error)]
#[error("no gateway is running in {0}; start one with `drawbridge serve`, or check --data-dir")]
pub(super) struct NotRunning(String);

impl Admin {
    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &impl Serialize,
    ) -> anyhow::Result<T> {
        parse(self.send(Method::GET, path, query, Vec::new()).await?).await
    }

    pub(super) async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> anyhow::Result<T> {
        parse(self.send(Method::POST, path, &(), serde_json::to_vec(body)?).await?).await
    }

    /// Prints a list that comes in pages: as one JSON array, or as a table per page.
    pub(super) async fn print_pages<
        T: Serialize + DeserializeOwned,
        Q: Serialize,
        const N: usize,
    >(
        &self,
        path: &str,
        mut query: Q,
        after: impl Fn(&T) -> Q,
        (heading, row): ([&str; N], impl Fn(&T) -> [String; N]),
        when_empty: &str,
    ) -> anyhow::Result<()> {
        let mut printed = 0;
        loop {
            let page: Vec<T> = self.get(path, &query).await?;
            match self.format {
                Format::Text if page.is_empty() => {}
                Format::Text => output::headed(heading, page.iter().map(&row)),
                Format::Json => {
                    for (number, item) in (printed..).zip(&page) {
                        say!("{}{}", if number == 0 { '[' } else { ',' }, output::to_json(item));
                    }
                }
            }
            printed += page.len();
            match page.last() {
                Some(last) if page.len() == PAGE => query = after(last),
                _ => break,
            }
        }
        match (self.format, printed) {
            (Format::Text, 0) => say!("{when_empty}"),
            (Format::Text, _) => {}
            (Format::Json, 0) => say!("[]"),
            (Format::Json, _) => say!("]"),
        }
        Ok(())
    }

    /// Returns the body of a successful answer, unread.
    pub(super) async fn send(
        &self,
        method: Method,
        path: &str,
        query: &impl Serialize,
        body: Vec<u8>,
    ) -> anyhow::Result<Incoming> {
        let stream = self.data_dir.at_socket(|path| UnixStream::connect(path)).map_err(
            |error| match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                    NotRunning(self.data_dir.path().display().to_string()).into()
                }
                _ => anyhow!(
                    "{}: {error}; only the gateway's own user and root may use it",
                    self.data_dir.socket().display()
                ),
            },
        )?;
        stream.set_nonblocking(true)?;
        let stream = TokioIo::new(tokio::net::UnixStream::from_std(stream)?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let request = Request::builder()
            .method(method)
            .uri(format!("{path}?{}", serde_urlencoded::to_string(query)?))
            .header(header::HOST, "localhost")
            .header(header::CONTENT_TYPE, "application/json")
            .body(Full::new(Bytes::from(body)))?;
        let response = sender.send_request(request).await.context(HUNG_UP)?;
        if response.status().is_success() {
            Ok(response.into_body())
        } else {
            Err(parse::<ErrorBody>(response.into_body()).await?.error.into())
        }
    }
}

/// Reads an endless answer until `print` says that its own reader has gone.
pub(super) async fn each_line(
    mut body: Incoming,
    mut print: impl FnMut(&[u8]) -> anyhow::Result<bool>,
) -> anyhow::Result<()> {
    let mut pending = Vec::new();
    while let Some(Ok(frame)) = body.frame().await {
        pending.extend(frame.into_data().unwrap_or_default());
        let whole = pending.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1);
        for line in pending.drain(..whole).as_slice().split_inclusive(|byte| *byte == b'\n') {
            if !print(line)? {
                return Ok(());
            }
        }
    }
    Err(anyhow!("the gateway has stopped"))
}

pub(super) async fn parse<T: DeserializeOwned>(body: Incoming) -> anyhow::Result<T> {
    let json = body.collect().await.context(HUNG_UP)?.to_bytes();
    serde_json::from_slice(&json)
        .context("the gateway's answer is not understood; is it another version?")
}

//! Codex's `config.toml`.

use anyhow::{Context as _, anyhow};
use toml_edit::{Array, DocumentMut, Item, Table, value};

use super::Entry;

const KEY: &str = "mcp_servers";

pub(super) fn add(text: &str, entries: &[Entry]) -> anyhow::Result<String> {
    // The parser's own message quotes the line, which may hold a key.
    let mut document: DocumentMut = text.parse().map_err(|error: toml_edit::TomlError| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message())
    })?;
    let mut implicit = Table::new();
    implicit.set_implicit(true);
    let servers = document.entry(KEY).or_insert(implicit.into());
    let is_inline = servers.is_inline_table();
    let servers = servers.as_table_like_mut().context("its mcp_servers is not a table")?;
    for entry in entries {
        let name = entry.place(|name| servers.get(name).map(args));
        let new =
            if is_inline { value(Table::new().into_inline_table()) } else { Table::new().into() };
        let server = servers.entry(&name).or_insert(new);
        if server.get("command").and_then(Item::as_str) != Some(&entry.command) {
            server["command"] = value(&entry.command);
        }
        // Flags that the user has added stay.
        if !args(server).starts_with(&entry.args) {
            server["args"] = value(entry.args.iter().collect::<Array>());
        }
    }
    // The editor writes every line end as a line feed.
    let edited = document.to_string();
    Ok(if text.contains("\r\n") {
        edited.replace("\r\n", "\n").replace('\n', "\r\n")
    } else {
        edited
    })
}

fn args(server: &Item) -> Vec<String> {
    let args = server.get("args").and_then(Item::as_array).into_iter().flatten();
    args.filter_map(|arg| arg.as_str().map(str::to_owned)).collect()
}

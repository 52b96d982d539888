//! A client's JSON file, which may hold comments and trailing commas.

use anyhow::Context as _;
use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstInputValue, CstNode, CstObject, CstRootNode};

use super::Entry;

/// Puts the entries into the object `key`. `is_typed` says whether they name their transport.
pub(super) fn add(
    text: &str,
    key: &str,
    is_typed: bool,
    entries: &[Entry],
) -> anyhow::Result<String> {
    let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
    let root = CstRootNode::parse(text, &options)?;
    let top = root.object_value_or_create().context("it is not a JSON object")?;
    let servers = top.object_value_or_create(key);
    let servers = servers.with_context(|| format!("its {key} is not an object"))?;
    for entry in entries {
        let args_of = |name: &str| Some(args(servers.get(name)?.object_value().as_ref()));
        let server = servers.object_value_or_set(&entry.place(args_of));
        if is_typed && server.get("type").is_none() {
            server.append("type", "stdio".into());
        }
        let command = server.get("command").and_then(|property| string(&property.value()?));
        if command.as_ref() != Some(&entry.command) {
            set(&server, "command", entry.command.clone().into());
        }
        // Flags that the user has added stay.
        if !args(Some(&server)).starts_with(&entry.args) {
            set(&server, "args", entry.args.clone().into());
        }
    }
    Ok(root.to_string())
}

fn set(object: &CstObject, name: &str, value: CstInputValue) {
    match object.get(name) {
        Some(property) => property.set_value(value),
        None => _ = object.append(name, value),
    }
}

fn args(server: Option<&CstObject>) -> Vec<String> {
    let args = server.and_then(|server| server.array_value("args"));
    args.map(|args| args.elements().iter().filter_map(string).collect()).unwrap_or_default()
}

fn string(node: &CstNode) -> Option<String> {
    node.as_string_lit()?.decoded_value().ok()
}

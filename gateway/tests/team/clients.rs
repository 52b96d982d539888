//! `join --client`: the files of five MCP clients.

use std::fs;
use std::os::unix::fs::{PermissionsExt as _, symlink};

use serde_json::{Value, json};

use super::steps::{IDENTITY, Laptop, invite, stage};
use crate::kit::{as_people_save_it, assert_contains};

const APPLICATIONS: &str =
    if cfg!(target_os = "macos") { "Library/Application Support" } else { ".config" };
const JSONC: &str = r#"// Mine.
{
    "theme": "dark", /* kept */
    "KEY": {
        // The one I use daily.
        "drawbridge-git": { "command": "mine", "env": { "KEY": "é" } },
    },
}
"#;
const TOML: &str = "# Mine.
model = 'o3'   # kept

[mcp_servers.drawbridge-git]
command = 'mine'

[profiles.fast]
model = 'mini'
";

/// Each client's name, its file, and the key of its servers.
fn clients() -> [(&'static str, String, &'static str); 5] {
    [
        ("claude-code", ".claude.json".into(), "mcpServers"),
        (
            "claude-desktop",
            format!("{APPLICATIONS}/Claude/claude_desktop_config.json"),
            "mcpServers",
        ),
        ("cursor", ".cursor/mcp.json".into(), "mcpServers"),
        ("vscode", format!("{APPLICATIONS}/Code/User/mcp.json"), "servers"),
        ("codex", ".codex/config.toml".into(), "mcp_servers"),
    ]
}

fn is_subsequence(part: &str, whole: &str) -> bool {
    let mut rest = whole.chars();
    part.chars().all(|wanted| rest.any(|found| found == wanted))
}

#[test]
fn each_client_gets_a_new_file_that_starts_connect() {
    let (_origin, gateway) = stage("");
    let laptop = Laptop::joined(&gateway, "kim --scope read");
    let url = format!("https://localhost:{}/git/mcp", gateway.address.port());
    for (client, file, key) in clients() {
        laptop.run(&format!("join --client {client}")).succeeds();
        let text = laptop.0.read(&file);
        let read: Value = match client {
            "codex" => toml::from_str(&text).unwrap(),
            _ => serde_json::from_str(&text).unwrap(),
        };
        let entry = &read[key]["drawbridge-git"];
        assert_eq!(entry["args"], json!(["connect", url, "--identity", laptop.0.path(IDENTITY)]));
        let command = fs::canonicalize(env!("CARGO_BIN_EXE_drawbridge")).unwrap();
        assert_eq!(entry["command"], json!(command));
    }
}

#[test]
fn the_rest_of_a_file_stays_and_a_backup_is_made_once() {
    let (_origin, gateway) = stage("");
    let laptop = Laptop::joined(&gateway, "kim --scope read");
    for (client, file, key) in clients() {
        let clean = if client == "codex" { TOML.to_owned() } else { JSONC.replacen("KEY", key, 1) };
        let [windows, utf16, _] = as_people_save_it(&clean);
        for (saved, kept) in [
            (clean.clone().into_bytes(), clean.clone()),
            (windows.clone(), String::from_utf8(windows).unwrap()),
            (utf16, clean.clone()),
        ] {
            laptop.0.write(&file, &saved);
            let done = laptop.json(&format!("join --client {client}"))["clients"][0].take();
            assert_eq!(fs::read(done["backup"].as_str().unwrap()).unwrap(), saved);
            let edited = laptop.0.read(&file);
            assert!(is_subsequence(&kept, &edited), "{edited}");
            assert_contains(&edited, "drawbridge-git-2");

            let again = laptop.json(&format!("join --client {client}"))["clients"][0].take();
            assert_eq!((&again["changed"], &again["backup"]), (&json!(false), &Value::Null));
            assert_eq!(laptop.0.read(&file), edited);
        }
    }
}

#[test]
fn a_link_stays_a_link_and_the_mode_stays() {
    let (_origin, gateway) = stage("");
    let laptop = Laptop::joined(&gateway, "kim --scope read");
    let (real, link) = (laptop.0.path("dotfiles/claude.json"), laptop.0.path(".claude.json"));
    laptop.0.write("dotfiles/claude.json", "");
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    symlink(&real, &link).unwrap();
    laptop.run("join --client claude-code").succeeds();
    assert!(link.is_symlink());
    assert_contains(&laptop.0.read("dotfiles/claude.json"), "drawbridge-git");
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_broken_file_is_left_alone_and_costs_no_invitation() {
    let (_origin, gateway) = stage("");
    let (laptop, word) = (Laptop::new(), invite(&gateway, "kim --scope read"));
    for (client, file, broken) in [
        ("cursor", ".cursor/mcp.json", "{ \"mcpServers\": "),
        ("cursor", ".cursor/mcp.json", "{ \"mcpServers\": [] }"),
        ("cursor", ".cursor/mcp.json", "[]"),
        ("codex", ".codex/config.toml", "key = hunter2"),
        ("codex", ".codex/config.toml", "mcp_servers = 1"),
    ] {
        laptop.0.write(file, broken);
        let refused = laptop.run(&format!("join {word} --client {client}"));
        assert!(!refused.fails("was not changed").stderr.contains("hunter2"), "{refused:?}");
        assert_eq!(laptop.0.read(file), broken);
    }
    laptop.run(&format!("join {word} --client emacs")).is_misuse("claude-desktop");
    Laptop::new().run(&format!("join {word}")).succeeds();
}

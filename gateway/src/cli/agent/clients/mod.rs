//! Adding servers to the configuration of an MCP client. All else in its file stays as it is.

mod json;
mod toml;

use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context as _, bail};
use drawbridge_agent::Server;
use drawbridge_certs::files::{self, FileError, LARGE_FILE, Readers};
use drawbridge_certs::text;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::identity::{config_home, path_variable};

/// The user's own entries keep their names, so ours start with this.
const PREFIX: &str = "drawbridge";
/// Earlier backups are never written over.
const MAX_BACKUPS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Client {
    #[value(alias = "claude")]
    ClaudeCode,
    ClaudeDesktop,
    Codex,
    Cursor,
    #[value(aliases = ["vs-code", "code"])]
    Vscode,
}

/// How a client starts `connect` for one server.
pub(super) struct Entry {
    name: String,
    url: String,
    command: String,
    args: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct Configured {
    pub(super) client: Client,
    pub(super) file: PathBuf,
    pub(super) backup: Option<PathBuf>,
    #[serde(rename = "changed")]
    pub(super) is_changed: bool,
}

/// A client's file as it was found.
struct Original {
    /// A link is followed, so that it stays a link to the user's dotfiles.
    path: PathBuf,
    bytes: Option<Vec<u8>>,
}

impl Client {
    pub(super) const NAMES: &str = "claude-code, claude-desktop, codex, cursor or vscode";

    /// Whether the file could be edited.
    pub(super) fn check(self) -> anyhow::Result<()> {
        self.edit(&Original::read(&self.file()?)?, &[]).map(drop)
    }

    pub(super) fn add(self, entries: &[Entry]) -> anyhow::Result<Configured> {
        let file = self.file()?;
        let original = Original::read(&file)?;
        let Some(edited) = self.edit(&original, entries)?.filter(|_| !entries.is_empty()) else {
            return Ok(Configured { client: self, file, backup: None, is_changed: false });
        };
        Ok(Configured { client: self, file, backup: original.replace(&edited)?, is_changed: true })
    }

    /// `None` if nothing changes.
    fn edit(self, original: &Original, entries: &[Entry]) -> anyhow::Result<Option<String>> {
        let attempt = || {
            let bytes = original.bytes.as_deref().unwrap_or_default();
            // A byte-order mark and line ends stay. UTF-16, which no client reads, becomes UTF-8.
            let whole = match str::from_utf8(bytes) {
                Ok(whole) if !whole.contains('\0') => whole.to_owned(),
                _ => text::decode(bytes)?,
            };
            let before = whole.trim_start_matches('\u{feff}');
            let after = match self {
                Self::Codex => toml::add(before, entries)?,
                Self::Vscode => json::add(before, "servers", true, entries)?,
                Self::ClaudeCode | Self::Cursor => json::add(before, "mcpServers", true, entries)?,
                Self::ClaudeDesktop => json::add(before, "mcpServers", false, entries)?,
            };
            let mark = &whole[..whole.len() - before.len()];
            anyhow::Ok((after != before).then(|| format!("{mark}{after}")))
        };
        attempt().with_context(|| {
            format!("{} was not changed; mend it, or leave out --client", original.path.display())
        })
    }

    /// The file that counts in all of the user's projects.
    fn file(self) -> anyhow::Result<PathBuf> {
        let home = std::env::home_dir().context("you have no home directory")?;
        let applications = match config_home() {
            Some(directory) if !cfg!(target_os = "macos") => directory,
            _ => home.join("Library/Application Support"),
        };
        Ok(match self {
            Self::ClaudeCode => {
                path_variable("CLAUDE_CONFIG_DIR").unwrap_or(home).join(".claude.json")
            }
            Self::ClaudeDesktop => applications.join("Claude/claude_desktop_config.json"),
            Self::Codex => {
                path_variable("CODEX_HOME").unwrap_or(home.join(".codex")).join("config.toml")
            }
            Self::Cursor => home.join(".cursor/mcp.json"),
            Self::Vscode => applications.join("Code/User/mcp.json"),
        })
    }
}

impl fmt::Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::ClaudeCode => "Claude Code",
            Self::ClaudeDesktop => "Claude Desktop",
            Self::Codex => "Codex",
            Self::Cursor => "Cursor",
            Self::Vscode => "VS Code",
        })
    }
}

impl Entry {
    /// Paths are absolute, since a desktop client has neither the shell's `PATH` nor its variables.
    pub(super) fn all(servers: &[Server], identity: &Path) -> anyhow::Result<Vec<Self>> {
        let text = |path: &Path| {
            let text = path.to_str().map(str::to_owned);
            text.with_context(|| format!("{} is not UTF-8, as clients need it", path.display()))
        };
        let (command, identity) = (text(&std::env::current_exe()?)?, text(identity)?);
        let entry = |server: &Server| {
            let is_plain = |c: &char| c.is_ascii_alphanumeric() || "-_".contains(*c);
            let name: String = server.name.chars().filter(is_plain).collect();
            Self {
                name: if name == "mcp" { PREFIX.to_owned() } else { format!("{PREFIX}-{name}") },
                url: server.url.clone(),
                command: command.clone(),
                args: ["connect", &server.url, "--identity", &identity].map(str::to_owned).into(),
            }
        };
        Ok(servers.iter().map(entry).collect())
    }

    pub(super) fn as_json(entries: &[Self]) -> String {
        let mut all = Map::new();
        for entry in entries {
            let name = entry.place(|name| all.contains_key(name).then(Vec::new));
            all.insert(name, json!({ "command": entry.command, "args": entry.args }));
        }
        format!("{:#}", json!({ "mcpServers": Value::Object(all) }))
    }

    /// The name under which it goes in: its own, numbered if that is another server's.
    /// `args_of` gives the arguments of an entry that is in the file.
    fn place(&self, args_of: impl Fn(&str) -> Option<Vec<String>>) -> String {
        let (mut name, mut number) = (self.name.clone(), 1);
        while args_of(&name).is_some_and(|args| !args.contains(&self.url)) {
            number += 1;
            name = format!("{}-{number}", self.name);
        }
        name
    }
}

impl Original {
    fn read(path: &Path) -> Result<Self, FileError> {
        match fs::canonicalize(path) {
            Ok(path) => Ok(Self { bytes: Some(files::read(&path, LARGE_FILE)?), path }),
            Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => {
                Ok(Self { path: path.to_owned(), bytes: None })
            }
            Err(error) => Err(FileError::new(path, error)),
        }
    }

    /// Returns where the old content is now.
    fn replace(&self, text: &str) -> anyhow::Result<Option<PathBuf>> {
        let Some(bytes) = &self.bytes else {
            self.path.parent().map(files::create_private_directory).transpose()?;
            files::write(&self.path, text.as_bytes(), Readers::Owner)?;
            return Ok(None);
        };
        let named = |error| FileError::new(&self.path, error);
        let permissions = fs::metadata(&self.path).map_err(named)?.permissions();
        let backup = self.back_up(bytes)?;
        files::write(&self.path, text.as_bytes(), Readers::Owner)?;
        fs::set_permissions(&self.path, permissions).map_err(named)?;
        Ok(Some(backup))
    }

    /// For the owner alone, since these files hold other servers' keys.
    fn back_up(&self, bytes: &[u8]) -> anyhow::Result<PathBuf> {
        for number in 1..=MAX_BACKUPS {
            let suffix = if number == 1 { "bak".to_owned() } else { format!("{number}.bak") };
            let path = self.path.with_added_extension(suffix);
            let created = fs::File::options().write(true).create_new(true).mode(0o600).open(&path);
            match created.and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
            {
                Ok(()) => return Ok(path),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(FileError::new(&path, error).into()),
            }
        }
        bail!("{} has {MAX_BACKUPS} backups; remove some", self.path.display())
    }
}

//! What differs between the programs that are compared.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tokio::process::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Drawbridge,
    Nginx,
    Haproxy,
    Envoy,
    /// These three take part only in the stdio scenario, which starts them itself.
    #[value(skip)]
    Supergateway,
    #[value(skip)]
    McpProxyNpm,
    #[value(skip)]
    McpProxyPypi,
}

macro_rules! templates {
    ($($name:literal),+) => { &[$(($name, include_str!(concat!("../../config/", $name)))),+] };
}

impl Kind {
    pub(crate) const BRIDGES: [Self; 4] =
        [Self::Drawbridge, Self::Supergateway, Self::McpProxyNpm, Self::McpProxyPypi];

    /// The names and templates of the configuration files.
    pub(super) fn files(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Drawbridge => templates!("drawbridge.toml"),
            Self::Nginx => templates!("nginx.conf"),
            Self::Haproxy => templates!("haproxy.cfg"),
            Self::Envoy => templates!("envoy.yaml", "envoy-trust.yaml"),
            Self::Supergateway | Self::McpProxyNpm | Self::McpProxyPypi => &[],
        }
    }

    /// Arguments for a process started in the directory that holds those files.
    pub(super) fn arguments(self) -> &'static str {
        match self {
            Self::Drawbridge => "serve --config drawbridge.toml --data-dir data",
            Self::Nginx => "-p . -c nginx.conf",
            Self::Haproxy => "-W -db -f haproxy.cfg",
            Self::Envoy => "-c envoy.yaml --concurrency 1 --disable-hot-restart --log-level warn",
            Self::Supergateway | Self::McpProxyNpm | Self::McpProxyPypi => "",
        }
    }

    /// The signal that makes the proxy read its CRL again, if it needs one.
    pub(super) fn reload_signal(self) -> Option<Signal> {
        match self {
            Self::Nginx => Some(Signal::HUP),
            Self::Haproxy => Some(Signal::USR2),
            _ => None,
        }
    }

    /// The program's name and version, with those of its TLS library if it tells.
    pub(crate) async fn version(self, program: &Path) -> Result<String> {
        let flag = match self {
            Self::Nginx => "-V",
            Self::Haproxy => "-vv",
            _ => "--version",
        };
        let output = Command::new(program).arg(flag).output().await;
        let output = output.with_context(|| format!("running {}", program.display()))?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        // The path, which some print first, may hold a version number of its own.
        let text = text.replace(&*program.to_string_lossy(), "");
        let number = first_version(&text).with_context(|| format!("{self} gave no version"))?;
        Ok(match text.split_once("OpenSSL").and_then(|(_, rest)| first_version(rest)) {
            Some(openssl) => format!("{self} {number} (OpenSSL {openssl})"),
            None => format!("{self} {number}"),
        })
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Drawbridge => "Drawbridge",
            Self::Nginx => "nginx",
            Self::Haproxy => "HAProxy",
            Self::Envoy => "Envoy",
            Self::Supergateway => "supergateway",
            Self::McpProxyNpm => "mcp-proxy (npm)",
            Self::McpProxyPypi => "mcp-proxy (PyPI)",
        })
    }
}

fn first_version(text: &str) -> Option<&str> {
    text.split([' ', '\n', '/'])
        .find(|word| word.starts_with(|first: char| first.is_ascii_digit()) && word.contains('.'))
}

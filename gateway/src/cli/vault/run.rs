//! `vault run`: this process becomes the command, so signals and the exit status are its own.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::process::CommandExt as _;
use std::path::Path;
use std::process::Command;

use anyhow::{Context as _, bail, ensure};
use drawbridge_agent::vault::Secrets;
use drawbridge_certs::vault::{FieldName, Label};

use super::agent::Place;

/// Variables that make a loader, shell, runtime or common tool run other code, or trust or reach
/// other servers. No list is complete; with `--field`, only what is named is passed.
const STEERING: &str = "
    LD_* DYLD_* GLIBC_* GCONV_PATH LOCPATH NLSPATH MALLOC_* HOSTALIASES RES_OPTIONS TMPDIR
    PATH HOME SHELL SHELLOPTS BASHOPTS BASH_* ENV IFS CDPATH PS4 PROMPT_COMMAND ZDOTDIR XDG_*
    EDITOR VISUAL PAGER BROWSER LESSOPEN LESSCLOSE *_ASKPASS
    PYTHON* NODE_OPTIONS NODE_PATH NODE_EXTRA_CA_CERTS NODE_TLS_* NPM_CONFIG_* PERL5* PERLLIB
    RUBYOPT RUBYLIB GEM_HOME GEM_PATH BUNDLE_GEMFILE *JAVA_OPTIONS JAVA_TOOL_OPTIONS CLASSPATH
    DOTNET_STARTUP_HOOKS CORECLR_* PHPRC PHP_INI_* LUA_INIT* LUA_PATH LUA_CPATH
    GIT_SSH* GIT_SSL_* GIT_CONFIG* GIT_EXEC_PATH GIT_EXTERNAL_DIFF GIT_PAGER GIT_EDITOR GIT_PROXY_*
    OPENSSL_* SSL_CERT_* SSLKEYLOGFILE *_CA_BUNDLE HTTP_PROXY HTTPS_PROXY ALL_PROXY DRAWBRIDGE_*";

#[derive(Debug, clap::Args)]
pub(super) struct RunArgs {
    #[command(flatten)]
    place: Place,
    /// Read this vault; repeat for more [default: all that are granted]
    #[arg(long = "vault", value_name = "VAULT")]
    vaults: Vec<Label>,
    /// Pass only this field, under its own name or as VARIABLE; repeat for more [default: all]
    #[arg(long = "field", value_name = "[VARIABLE=]FIELD", value_parser = selection)]
    fields: Vec<(FieldName, FieldName)>,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub(super) async fn run(args: &RunArgs, key_dir: Option<&Path>) -> anyhow::Result<()> {
    let (program, arguments) = args.command.split_first().context("name a command")?;
    let vaults = read(args, key_dir).await?;
    let mut selected = args.fields.clone();
    if selected.is_empty() {
        for name in vaults.values().flat_map(Secrets::keys) {
            ensure!(
                !is_steering(name),
                "the field {name} could change what the command runs or trusts; if that is meant, name each field to pass with --field"
            );
            selected.push((name.clone(), name.clone()));
        }
    }
    let mut command = Command::new(program);
    for (variable, field) in &selected {
        let mut found = vaults.iter().filter_map(|(vault, all)| Some((vault, all.get(field)?)));
        let (vault, value) =
            found.next().with_context(|| format!("no vault has a field {field}"))?;
        if let Some((other, _)) = found.next() {
            bail!(
                "the vaults {vault} and {other} both have a field {field}; choose with --vault or --field"
            );
        }
        ensure!(
            !value.contains(&0),
            "the field {field} holds a zero byte, which no variable can; use `vault get`"
        );
        command.env(variable.as_str(), OsStr::from_bytes(value));
    }
    let failure = command.args(arguments).exec();
    Err(failure).with_context(|| format!("cannot run {}", program.display()))
}

async fn read(args: &RunArgs, key_dir: Option<&Path>) -> anyhow::Result<BTreeMap<Label, Secrets>> {
    let client = args.place.open(key_dir).await?;
    let mut names = args.vaults.clone();
    if names.is_empty() {
        names.extend(client.vaults().await?.into_iter().map(|vault| vault.name));
        ensure!(!names.is_empty(), "no vault is granted to {}", client.name());
    }
    let mut vaults = BTreeMap::new();
    for name in names {
        let secrets = client.read(&name).await?;
        vaults.insert(name, secrets);
    }
    Ok(vaults)
}

/// The variable, and the field.
fn selection(text: &str) -> Result<(FieldName, FieldName), drawbridge_certs::NameError> {
    let (variable, field) = text.split_once('=').unwrap_or((text, text));
    Ok((variable.parse()?, field.parse()?))
}

/// In any case, since some tools read `https_proxy` or `npm_config_registry`.
fn is_steering(name: &FieldName) -> bool {
    let name = name.as_str().to_ascii_uppercase();
    STEERING.split_whitespace().any(|pattern| match pattern.split_once('*') {
        Some((start, end)) => name.starts_with(start) && name.ends_with(end),
        None => name == pattern,
    })
}

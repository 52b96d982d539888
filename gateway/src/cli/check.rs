//! `check-config`: all that `serve` does with a file, short of using it.

use std::path::{Path, PathBuf};

use drawbridge_certs::{Authority, Timestamp};
use drawbridge_edge::settings::Access;
use drawbridge_edge::{Config, Lasting, Metrics};

use super::Usage;
use super::output::{self, Format, joined, say};
use crate::config::{Overrides, Settings};

#[derive(Debug, clap::Args)]
pub(super) struct CheckArgs {
    /// The file to check, if --config does not name it
    file: Option<PathBuf>,
}

pub(super) fn run(args: &CheckArgs, config: Option<&Path>, format: Format) -> anyhow::Result<()> {
    let path = args
        .file
        .as_deref()
        .or(config)
        .ok_or_else(|| Usage("name the file to check, with --config FILE".to_owned()))?;
    crate::serve::log_to_standard_error();
    let settings = Settings::load(Some(path), &Overrides::default())?;
    settings.load_oidc(None)?;
    crate::fleet::check(&settings)?;
    // A throw-away CA stands in for the real one, which may not exist yet or be readable.
    let scratch = tempfile::tempdir()?;
    let authority = Authority::create(
        &scratch.path().join("ca"),
        settings.authority.key_type,
        Timestamp::now(),
    )?;
    let lasting = Lasting::new(Metrics::register(&prometheus::Registry::new())?)?;
    Config::check(&settings.inputs(&authority, Timestamp::now())?, &lasting)?;

    format.print(&serde_json::json!({ "valid": true, "routes": settings.route.len() }), |_| {
        say!("{} is valid", path.display());
        let rows = settings.route.iter().map(|route| {
            let access = if route.access == Access::Public { "public" } else { "protected" };
            [route.path.to_string(), access.to_owned(), joined(&route.origin).unwrap_or_default()]
        });
        output::table("  ", rows);
    });
    Ok(())
}

//! The commands that run beside an agent, not beside the gateway.

use super::output::Format;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {}

#[expect(clippy::unused_async, reason = "there is no command yet")]
pub(super) async fn run(command: Command, _format: Format) -> anyhow::Result<()> {
    match command {}
}

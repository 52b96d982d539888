//! Man pages and shell completions, both made from the definition of the command line.

use std::path::PathBuf;

use clap::CommandFactory as _;
use clap_complete::Shell;
use clap_mangen::Man;
use drawbridge_certs::files::{self, FileError, Readers};

use super::Cli;
use super::output::{Format, counted, say};

const PROGRAM: &str = "drawbridge";
/// What the first page says beyond the options.
const APPENDIX: &str = include_str!("manual.roff");

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Print the completion script for a shell
    Completions {
        /// The shell that will read the script
        shell: Shell,
    },
    /// Write a man page for every command
    Man {
        /// The directory to write, like ~/.local/share/man/man1
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
}

pub(super) fn run(command: Command, format: Format) -> anyhow::Result<()> {
    match command {
        Command::Completions { shell } => {
            // The generator panics if a write fails, as one to a closed pipe would.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), PROGRAM, &mut script);
            let script = String::from_utf8(script)?;
            format.print(&serde_json::json!({ "script": script }), |_| say!("{}", script.trim()));
        }
        Command::Man { out } => {
            std::fs::create_dir_all(&out).map_err(|error| FileError::new(&out, error))?;
            let mut root = Cli::command().disable_help_subcommand(true);
            root.build();
            let mut pages = Vec::new();
            for command in with_descendants(&root) {
                let (name, page) = render(command)?;
                files::write(&out.join(&name), &page, Readers::Anyone)?;
                pages.push(name);
            }
            format.print(&serde_json::json!({ "pages": pages }), |_| {
                say!("Wrote {} to {}", counted(pages.len(), "man page"), out.display());
            });
        }
    }
    Ok(())
}

fn with_descendants(command: &clap::Command) -> Vec<&clap::Command> {
    let shown = command.get_subcommands().filter(|child| !child.is_hide_set());
    std::iter::once(command).chain(shown.flat_map(with_descendants)).collect()
}

/// Returns the page's file name and its text.
fn render(command: &clap::Command) -> std::io::Result<(String, Vec<u8>)> {
    // The generator's own synopsis leaves out the options' values.
    let usage = command.clone().render_usage().to_string().replace("Usage:", "");
    let man = Man::new(command.clone().override_usage(usage))
        // A date would make builds differ, and an empty one would shift the fields after it.
        .date(r#""""#)
        .source(concat!("Drawbridge ", env!("CARGO_PKG_VERSION")))
        .manual("Drawbridge manual");
    let mut page = Vec::new();
    man.render(&mut page)?;
    let ending =
        if command.get_name() == PROGRAM { APPENDIX } else { ".SH SEE ALSO\n.BR drawbridge (1)\n" };
    page.extend(ending.as_bytes());
    Ok((man.get_filename(), page))
}

//! Runs Drawbridge, nginx, HAProxy and Envoy in turn on the same work.
//! The method is in `docs/performance.md`.

mod client;
mod lab;
mod load;
mod machine;
mod options;
mod origin;
mod pki;
mod proxy;
mod report;
mod scenario;
mod stats;
mod wire;

use anyhow::{Context, Result, bail};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::lab::{Lab, repository};
use crate::options::Options;
use crate::report::Results;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// The load generator and the origin share one core, so a second thread would only add switches.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    if options.stdio_server {
        return scenario::stdio::server::serve();
    }
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    // Dropping the run stops the proxies and removes their files.
    tokio::select! {
        result = run(&options) => result,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

async fn run(options: &Options) -> Result<()> {
    let file = repository().join("target/bench/results.json");
    let docs = repository().join("docs");
    if options.write_docs {
        let results = Results::load(&file)?;
        println!("{}", results.markdown());
        return results.write_docs(&docs);
    }

    let lab = Lab::new(options).await?;
    let mut results = Results::default();
    for scenario in options.scenarios() {
        eprintln!("{scenario}");
        let sheet = scenario.run(&lab).await.with_context(|| format!("scenario {scenario}"))?;
        if options.keeps_results() {
            let mut kept = Results::load(&file)?;
            kept.insert(scenario, sheet.clone());
            kept.save(&file)?;
        }
        results.insert(scenario, sheet);
    }
    println!("{}", results.markdown());
    if options.keeps_results() && options.only.is_empty() {
        Results::load(&file)?.write_docs(&docs)?;
    }
    Ok(())
}

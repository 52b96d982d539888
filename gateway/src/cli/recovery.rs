//! `restore`, and `recovery` for what follows it.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use drawbridge_certs::files::{self, LARGE_FILE};
use drawbridge_certs::text;
use drawbridge_revocation::{AuditEvent, Backup, Mention, RecoveryStage, Replayed};
use serde_json::Value;

use super::client::Admin;
use super::output::{self, counted, joined, or_dash, say};
use super::progress::Progress;
use crate::admin::recovery::{RecoveryStatus, Released};
use crate::recovery::{self, Pause, Restored, Source};

/// How long a restarted gateway is given to answer, and how often it is asked.
const START_TIMEOUT: Duration = Duration::from_mins(1);
const START_POLL: Duration = Duration::from_millis(20);
const STILL_DOWN: &str = "the gateway has not started again; see its log";

#[derive(Debug, clap::Args)]
pub(super) struct RestoreArgs {
    /// A file from `backup`
    file: PathBuf,
    /// Only check that the file is whole
    #[arg(long)]
    check: bool,
    /// Hold every credential even if the directory's store is sound, since it may be out of date; also lets another gateway's backup replace a running one
    #[arg(long, conflicts_with = "check")]
    hold: bool,
}

#[derive(Debug, clap::Args)]
pub(super) struct RecoveryArgs {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Repeat what an audit log shows was revoked, suspended, banned, narrowed or spent
    Replay {
        /// The output of `audit --json` or `watch --json`, or the bodies of webhooks
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Admit all that is still held, though it may have been revoked after the backup
    Release,
}

pub(super) async fn restore(args: RestoreArgs, admin: &Admin) -> anyhow::Result<()> {
    let RestoreArgs { file, check, hold } = args;
    let task = if check { "Checking" } else { "Restoring" };
    let progress = Progress::start(format!("{task} {}", file.display()));
    progress.note("reading the backup");
    if check {
        let checked = File::open(&file).map_err(Into::into).and_then(Backup::check);
        let backup = checked.with_context(|| file.display().to_string())?;
        super::backup::describe(&file, &backup, admin.format);
        return Ok(());
    }
    let caller = crate::admin::unix_caller(rustix::process::geteuid().as_raw());
    let source = Source::check(&file, &admin.data_dir)?;
    let is_foreign = !hold && source.is_foreign_to(&admin.data_dir);
    progress.note("waiting for the gateway to drain");
    let pause = pause_gateway(admin, is_foreign).await.context("nothing was restored")?;
    let was_running = pause.is_some();
    let distrust = match &pause {
        _ if hold => Some("--hold was given"),
        Some(pause) if !pause.is_handed_over() => {
            Some("the gateway did not close its store in good order")
        }
        _ => None,
    };
    progress.note("rebuilding the store, and carrying later revocations into it");
    let restored = recovery::restore(source, &admin.data_dir, distrust, caller.into()).await;
    drop(pause);
    for warning in restored.iter().flat_map(|restored| &restored.warnings) {
        output::complain("warning", warning);
    }
    progress.note("waiting for the gateway to start");
    if was_running && !has_started(admin).await {
        restored.context(STILL_DOWN)?;
        bail!("the backup was restored, but {STILL_DOWN}");
    }
    let restored = restored?;
    admin.format.print(&restored, |restored| print_restored(restored, was_running));
    Ok(())
}

/// Has a running gateway drain and start again, and holds it in between.
async fn pause_gateway(admin: &Admin, is_foreign: bool) -> anyhow::Result<Option<Pause>> {
    if admin.data_dir.at_socket(|socket| UnixStream::connect(socket)).is_err() {
        return Ok(None);
    }
    ensure!(
        !admin.data_dir.fleet_id().exists(),
        "the gateway is running as a node of a fleet, which a restore takes it out of; stop it first"
    );
    // A slip in --data-dir must not take a working gateway's CA away.
    ensure!(
        !is_foreign,
        "the backup is of another gateway than the one running in {}; add --hold to replace that one's CA and store",
        admin.data_dir.path().display()
    );
    let pause = Pause::begin(&admin.data_dir)?;
    admin.post::<Value>("/v1/restart", &()).await.context("the running gateway refused")?;
    output::complain("note", "the restore begins once the gateway has drained");
    pause.wait_for_gateway().await;
    Ok(Some(pause))
}

async fn has_started(admin: &Admin) -> bool {
    let answered = async {
        while admin.get::<Value>("/v1/status", &()).await.is_err() {
            tokio::time::sleep(START_POLL).await;
        }
    };
    tokio::time::timeout(START_TIMEOUT, answered).await.is_ok()
}

pub(super) async fn run(args: RecoveryArgs, admin: &Admin) -> anyhow::Result<()> {
    match args.action {
        None => admin.format.print(&admin.get("/v1/recovery", &()).await?, print_status),
        Some(Action::Replay { files }) => {
            let mut events = Vec::new();
            for path in &files {
                events.extend(events_in(path)?);
            }
            let _progress =
                Progress::start(format!("Replaying {}", counted(events.len(), "event")));
            admin.format.print(&admin.post("/v1/recovery/replay", &events).await?, print_replayed);
        }
        Some(Action::Release) => {
            let answer = admin.post("/v1/recovery/release", &()).await?;
            admin.format.print(&answer, |Released { released }| {
                say!("Released {}; the recovery is over", counted(*released, "credential"));
            });
        }
    }
    Ok(())
}

/// Arrays of events, single events and webhook bodies, one after another.
fn events_in(path: &Path) -> anyhow::Result<Vec<AuditEvent>> {
    let file = files::read(path, LARGE_FILE)?;
    let read = || -> anyhow::Result<_> {
        let mut events = Vec::new();
        for value in serde_json::Deserializer::from_str(&text::decode(&file)?).into_iter() {
            let items = match value? {
                Value::Array(items) => items,
                item => vec![item],
            };
            // `watch --json` ends with an error when its gateway stops.
            for mut item in items.into_iter().filter(|item| item.get("error").is_none()) {
                let event = item.get_mut("data").map(Value::take).unwrap_or(item);
                let event = serde_json::from_value(event);
                events.push(event.with_context(|| format!("item {}", events.len() + 1))?);
            }
        }
        ensure!(!events.is_empty(), "it holds no event");
        Ok(events)
    };
    read().with_context(|| format!("{} is not the output of `audit --json`", path.display()))
}

fn print_restored(restored: &Restored, is_serving: bool) {
    let Restored { recovery, held, doubt, kept_ca, replaced_files, .. } = restored;
    say!("Restored the backup of {}", recovery.backup_at);
    match doubt {
        None => say!(
            "The later store was sound, so it stays, with all that it has revoked, spent or destroyed."
        ),
        Some(doubt) => say!("What was revoked after the backup is unknown: {doubt}."),
    }
    if *kept_ca {
        say!("The files in ca/ stay. `drawbridge ca list` shows which authority issues.");
    }
    if let Some(directory) = replaced_files {
        say!("The files that were replaced are in {}", directory.display());
    }
    if is_serving {
        say!("The gateway is serving again.");
    }
    if recovery.stage != RecoveryStage::Released {
        let lead = if is_serving { "To go on" } else { "Start the gateway, and then" };
        print_next_steps(recovery.stage, *held, lead);
    }
}

fn print_status(RecoveryStatus { restore, held }: &RecoveryStatus) {
    let Some(recovery) = restore else { return say!("This gateway was never restored.") };
    say!("Restored at {} from the backup of {}", recovery.restored_at, recovery.backup_at);
    say!("The audit log is known up to event {}.", recovery.known_until.number);
    match recovery.stage {
        RecoveryStage::Released => say!("Nothing is held."),
        stage => print_next_steps(stage, *held, "To go on"),
    }
}

fn print_next_steps(stage: RecoveryStage, held: usize, lead: &str) {
    let held = counted(held, "credential");
    let steps = [
        ("recovery replay FILE", "repeats what an exported audit log withdrew"),
        ("import-crl FILE", "revokes what a CRL lists"),
        ("revoke --from-file FILE", "revokes a list of serials"),
        ("list --state suspended", "shows what is held"),
        ("resume SERIAL", "admits one credential again"),
        ("recovery release", "admits all the rest"),
    ];
    let first = if stage == RecoveryStage::Closed {
        say!(
            "\nHeld as suspended: {held}. Sign-ins, workloads and new outside certificates are refused."
        );
        0
    } else {
        say!("\nHeld as suspended: {held} issued after the backup.");
        2
    };
    say!("{lead}:");
    let row =
        |(command, effect): &(&str, &str)| [format!("drawbridge {command}"), (*effect).to_owned()];
    output::table("  ", steps.iter().skip(first).map(row));
}

fn print_replayed(replayed: &Replayed) {
    let Replayed { events, unbroken_until, last_event, repeated, skipped, missed } = replayed;
    let tally = |counts: &BTreeMap<String, usize>| {
        joined(
            &counts.iter().map(|(action, count)| format!("{action}={count}")).collect::<Vec<_>>(),
        )
    };
    output::fields([
        ("events after the backup", Some(events.to_string())),
        ("unbroken up to event", Some(unbroken_until.to_string())),
        ("repeated", tally(repeated).or(Some("nothing".to_owned()))),
    ]);
    if last_event > unbroken_until {
        let next = unbroken_until + 1;
        let gap = format!("event {next} is missing or altered, so withdrawals may be missing too");
        output::complain("warning", &gap);
    }
    if let Some(skipped) = tally(skipped) {
        output::complain("warning", &format!("these cannot be repeated; look them up: {skipped}"));
    }
    for (action, Mention { serial, issuer, agent, .. }) in missed {
        let who = format!("{serial} (issuer {issuer}, agent {})", or_dash(agent.as_ref()));
        output::complain(
            "warning",
            &format!("{who} is unknown, and can return without its `{action}`"),
        );
    }
}

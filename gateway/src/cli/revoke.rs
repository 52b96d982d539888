//! `revoke`, `import-crl`, `bans` and `unban`.

use std::io::IsTerminal as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use clap::ArgGroup;
use drawbridge_certs::files::{self, LARGE_FILE};
use drawbridge_certs::{
    AgentName, Certificate, Identity, Invitation, SecretKind, Serial, SerialError, Sha256, Span,
    Sponsor, TimeError, Timestamp, text,
};
use drawbridge_edge::internal::Stopped;
use drawbridge_revocation::{Ban, BanPolicy, Cause, Phase, Subject};
use http::Method;

use super::Usage;
use super::client::{self, Admin};
use super::credentials::{SerialOptions, may_be_prefix};
use super::output::{self, counted, or_dash, say};
use super::progress::Progress;
use crate::admin::api::{Failure, ImportQuery, RevokeRequest, RevokeResponse, Select, Status};

/// More than this are counted, and left to `--json` and the audit log.
const SHOWN: usize = 20;

#[derive(Debug, clap::Args)]
#[command(group(ArgGroup::new("target").required(true)))]
#[command(group(ArgGroup::new("by_serial").args(["issuer", "decimal", "ignore_unknown"]).multiple(true)
    .conflicts_with_all(["cert", "agent", "sponsor", "key", "token", "all"])))]
#[expect(clippy::struct_excessive_bools, reason = "they are flags")]
pub(super) struct RevokeArgs {
    /// Serials in hex, as any tool prints them
    #[arg(group = "target", value_name = "SERIAL")]
    serials: Vec<String>,
    /// The certificate in this file or identity directory, even if it has never been used
    #[arg(long, group = "target", value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The serials in this file, one a line; `-` is standard input
    #[arg(long, group = "target", value_name = "FILE")]
    from_file: Option<PathBuf>,
    /// All of an agent's credentials, and ban it
    #[arg(long, group = "target")]
    agent: Option<AgentName>,
    /// All that a person sponsors, and ban them
    #[arg(long, group = "target")]
    sponsor: Option<Sponsor>,
    /// All credentials of a public key, and ban it
    #[arg(long, group = "target", value_name = "SHA256")]
    key: Option<Sha256>,
    /// An enrollment token, by its id, and the agents that it enrolled
    #[arg(long, group = "target", value_name = "ID", value_parser = token_id)]
    token: Option<Serial>,
    /// With --token, leave the agents that it enrolled
    #[arg(long, requires = "token", conflicts_with_all = ["serials", "cert", "from_file", "agent", "sponsor", "key", "all"])]
    keep_agents: bool,
    /// Every credential
    #[arg(long, group = "target")]
    all: bool,
    /// With --all on a terminal, do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    options: SerialOptions,
    /// Revoke the serials that are known even if some are not
    #[arg(long)]
    ignore_unknown: bool,
    /// Revoke without a ban, so that new credentials can be issued
    #[arg(long)]
    no_ban: bool,
    /// Ban an agent, sponsor or key even though it has no credential yet
    #[arg(long, conflicts_with = "no_ban")]
    even_if_unknown: bool,
    /// With --reason key-compromise, void only the signatures since this time, or this long ago
    #[arg(long, value_name = "TIME", value_parser = time_or_age)]
    since: Option<Timestamp>,
    #[command(flatten)]
    manner: Manner,
}

#[derive(Debug, clap::Args)]
struct Manner {
    /// Why, for the audit log; key-compromise also voids what was signed
    #[arg(long)]
    reason: Option<String>,
    /// Show what would be revoked, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(Debug, clap::Args)]
pub(super) struct ImportArgs {
    /// One or more CRLs, as PEM or DER
    file: PathBuf,
    #[command(flatten)]
    manner: Manner,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
pub(super) struct UnbanArgs {
    /// An agent
    #[arg(long)]
    agent: Option<AgentName>,
    /// A sponsor
    #[arg(long)]
    sponsor: Option<Sponsor>,
    /// A public key
    #[arg(long, value_name = "SHA256")]
    key: Option<Sha256>,
    /// The outside certificates that `revoke --all` barred before their first use
    #[arg(long)]
    unseen: bool,
}

pub(super) async fn revoke(args: RevokeArgs, admin: &Admin) -> anyhow::Result<()> {
    let ban = match (args.no_ban, args.even_if_unknown) {
        (true, _) => BanPolicy::NoBan,
        (false, true) => BanPolicy::BanEvenIfUnknown,
        (false, false) => BanPolicy::Ban,
    };
    let reason = args.manner.reason.as_deref().unwrap_or_default();
    if !Cause::is_key_compromise(reason) {
        ensure!(args.since.is_none(), Usage("--since needs --reason key-compromise".to_owned()));
        if reason.to_lowercase().contains("compromis") {
            output::complain(
                "warning",
                "signatures stay good; only --reason key-compromise voids them",
            );
        }
    }
    let select = args.select()?;
    let request = RevokeRequest {
        select,
        reason: args.manner.reason,
        since: args.since,
        ban,
        dry_run: args.manner.dry_run,
    };
    if args.all && !args.yes && !request.dry_run && std::io::stdin().is_terminal() {
        confirm(admin).await?;
    }
    let is_cut_short = args.serials.iter().any(|serial| may_be_prefix(serial));
    let answer = admin.post("/v1/revoke", &request).await.map_err(|error| match error.downcast() {
        Ok(Failure { code, message }) if is_cut_short && code == "refused" => {
            let message =
                message + ". `revoke` takes only a whole serial, which `show` finds by its start";
            Failure { code, message }.into()
        }
        Ok(failure) => failure.into(),
        Err(other) => other,
    });
    admin.format.print(&answer?, print);
    Ok(())
}

async fn confirm(admin: &Admin) -> anyhow::Result<()> {
    let Status { credentials, url, .. } = admin.get("/v1/status", &()).await?;
    let live = credentials.iter().filter(|(phase, _)| phase.is_live()).map(|(_, count)| count);
    output::tell(&format!(
        "This revokes every credential of {url} for good: {} live, and those of offline agents. Type yes to go on.",
        live.sum::<u64>()
    ));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "yes" | "y"), "nothing was revoked");
    Ok(())
}

pub(super) async fn import_crl(args: ImportArgs, admin: &Admin) -> anyhow::Result<()> {
    let query = ImportQuery { reason: args.manner.reason, dry_run: args.manner.dry_run };
    let (file, name) = (files::read(&args.file, LARGE_FILE)?, args.file.display());
    let import = async {
        let answer = admin.send(Method::POST, "/v1/import-crl", &query, file).await;
        client::parse(answer.with_context(|| name.to_string())?).await
    };
    let revoked = async || {
        let status: Status = admin.get("/v1/status", &()).await.ok()?;
        Some(format!("{} credentials are revoked by now", status.credentials.get(&Phase::Revoked)?))
    };
    let progress = Progress::start(format!("Importing {name}"));
    admin.format.print(&progress.follow(import, revoked).await?, print);
    Ok(())
}

pub(super) async fn bans(admin: &Admin) -> anyhow::Result<()> {
    let row = |ban: &Ban| {
        [
            ban.subject.to_string(),
            ban.at.to_string(),
            ban.caller.as_str().to_owned(),
            or_dash(ban.reason.as_ref()),
        ]
    };
    admin.format.print(&admin.get::<Vec<Ban>>("/v1/bans", &()).await?, |bans| {
        match bans.as_slice() {
            [] => say!("No bans."),
            bans => output::headed(["BANNED", "SINCE", "BY", "REASON"], bans.iter().map(row)),
        }
    });
    Ok(())
}

pub(super) async fn unban(args: UnbanArgs, admin: &Admin) -> anyhow::Result<()> {
    let named = args
        .agent
        .map(Subject::Agent)
        .or(args.sponsor.map(Subject::Sponsor))
        .or(args.key.map(Subject::Key));
    let subject = named.unwrap_or(Subject::Unseen);
    let answer: serde_json::Value = admin.post("/v1/unban", &subject).await?;
    admin.format.print(&answer, |_| say!("Lifted the ban on {subject}"));
    Ok(())
}

impl RevokeArgs {
    fn select(&self) -> anyhow::Result<Select> {
        let serials = |serials| Select::Serials {
            serials,
            issuer: self.options.issuer,
            ignore_unknown: self.ignore_unknown,
        };
        Ok(match self {
            Self { cert: Some(path), .. } => {
                let path = if path.is_dir() { path.join(Identity::CHAIN) } else { path.clone() };
                Select::Certificates(
                    files::load(&path, Certificate::parse_all)?
                        .iter()
                        .map(Certificate::to_pem)
                        .collect(),
                )
            }
            Self { from_file: Some(path), .. } => serials(self.serials_in(path)?),
            Self { agent: Some(agent), .. } => Select::Agent(agent.clone()),
            Self { sponsor: Some(sponsor), .. } => Select::Sponsor(sponsor.clone()),
            Self { key: Some(key), .. } => Select::Key(*key),
            Self { token: Some(id), .. } => {
                Select::Token { id: *id, keep_agents: self.keep_agents }
            }
            Self { all: true, .. } => Select::All,
            Self { serials: texts, .. } => serials(
                texts
                    .iter()
                    .map(|text| self.options.parse_argument(text))
                    .collect::<Result<_, _>>()?,
            ),
        })
    }

    /// Blank lines and `#` comments are skipped, and a spreadsheet's quotes and trailing commas.
    fn serials_in(&self, path: &Path) -> anyhow::Result<Vec<Serial>> {
        let file = files::read(
            if path.as_os_str() == "-" { Path::new("/dev/stdin") } else { path },
            LARGE_FILE,
        )?;
        let text = text::decode(&file).with_context(|| path.display().to_string())?;
        let mut serials = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let cell = line
                .split('#')
                .next()
                .unwrap_or(line)
                .trim()
                .trim_end_matches([',', ';', '\u{1a}'])
                .trim_matches('"');
            if !cell.is_empty() {
                let place = || format!("nothing was revoked: {}, line {number}", path.display());
                serials.push(self.options.parse(cell).with_context(place)?);
            }
        }
        ensure!(!serials.is_empty(), "{} holds no serial", path.display());
        Ok(serials)
    }
}

/// Someone who has found a leaked token or invitation will paste all of it.
fn token_id(text: &str) -> Result<Serial, SerialError> {
    let invited = text.parse::<Invitation>().map(|invitation| invitation.token);
    SecretKind::EnrollmentToken
        .digest(invited.as_deref().unwrap_or(text.trim()))
        .map_or_else(|| text.parse(), |secret| Ok(secret.id))
}

fn time_or_age(text: &str) -> Result<Timestamp, TimeError> {
    text.parse::<Span>().map_or_else(|_| text.parse(), |age| Ok(Timestamp::now() - age.duration()))
}

fn print(response: &RevokeResponse) {
    let RevokeResponse { report, connections_closed, stopped, dry_run, warnings, fleet } = response;
    let (revoked, closed, banned) = if *dry_run {
        ("Would revoke", "close", "Would ban")
    } else {
        ("Revoked", "closed", "Banned")
    };
    let is_repeat = report.changed == 0 && report.already_revoked > 0;
    if is_repeat {
        say!("Already revoked: {}", report.already_revoked);
    } else {
        say!(
            "{revoked} {} and {closed} {}",
            counted(report.changed, "credential"),
            counted(*connections_closed, "connection")
        );
    }
    let rows = report.credentials.iter().take(SHOWN).map(|hit| {
        let agent = output::text(hit.agent.as_ref()).unwrap_or_else(|| "(never seen)".to_owned());
        [hit.serial.to_string(), agent, or_dash(hit.sponsor.as_ref())]
    });
    output::table("  ", rows);
    if let Some(more @ 1..) = (report.changed + report.already_revoked).checked_sub(SHOWN) {
        say!("  and {more} more");
    }
    if *stopped != Stopped::default() {
        let (calls, sessions) =
            (counted(stopped.calls, "call"), counted(stopped.sessions, "session"));
        let node = if fleet.is_some() { " through this node" } else { "" };
        say!(
            "Ended {calls} and {sessions} at the origins{node}; {} unconfirmed",
            stopped.unconfirmed
        );
    }
    if report.already_revoked > 0 && !is_repeat {
        say!("Already revoked: {}", report.already_revoked);
    }
    if report.never_seen > 0 {
        say!("Never seen by this gateway, and barred ahead of first use: {}", report.never_seen);
    }
    if let Some(subject) = &report.banned {
        say!("{banned} {subject}; `drawbridge unban` lifts that");
    }
    if let Some(window) = report.voided {
        say!("{} the signatures made {window}", if *dry_run { "Would void" } else { "Voided" });
    }
    super::fleet::print_confirmation(fleet.as_deref());
    for serial in &report.unknown {
        output::complain("warning", &format!("no credential has the serial {serial}"));
    }
    output::warn(warnings);
}

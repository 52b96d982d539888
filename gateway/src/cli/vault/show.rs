//! The gateway's account of vaults, grants and keys. Looking needs no operator key.

use drawbridge_authority::vault::{
    Access, AgentReport, KeyRecord, Reader, Report, Setup, Snapshot,
};
use drawbridge_certs::AgentName;
use drawbridge_certs::vault::{Grantee, Label, Policy};

use crate::admin::vault::ByName;
use crate::cli::client::Admin;
use crate::cli::output::{self, complain, joined, or_dash, say};

pub(super) async fn setup(admin: &Admin) -> anyhow::Result<Setup> {
    admin.get("/v1/vault/setup", &()).await
}

pub(super) async fn snapshot(admin: &Admin, name: &Label) -> anyhow::Result<Snapshot> {
    admin.get("/v1/vault", &ByName { name }).await
}

pub(super) async fn reports(admin: &Admin) -> anyhow::Result<Vec<Report>> {
    admin.get("/v1/vaults", &()).await
}

pub(super) async fn agent(admin: &Admin, name: &AgentName) -> anyhow::Result<AgentReport> {
    admin.get("/v1/vault/agent", &ByName { name }).await
}

pub(super) async fn list(admin: &Admin) -> anyhow::Result<()> {
    let reports = reports(admin).await?;
    admin.format.print(&reports, |reports| {
        let heading = ["VAULT", "ID", "PROJECT", "FIELDS", "AGENTS", "PENDING", "DATA KEY"];
        let rows = reports.iter().map(|report| {
            let flag = if report.flags.is_empty() { "" } else { ", flagged" };
            [
                report.name.to_string(),
                report.id.to_string(),
                or_dash(report.project.as_ref()),
                report.fields.len().to_string(),
                report.count(Access::Active).to_string(),
                report.count(Access::Pending).to_string(),
                format!("version {}{flag}", report.dek_version),
            ]
        });
        table_or(heading, rows, "No vaults.");
    });
    reports.iter().for_each(warn);
    Ok(())
}

/// After a change, people get only the sentence `done`.
pub(super) async fn vault(admin: &Admin, name: &Label, done: Option<String>) -> anyhow::Result<()> {
    let report = snapshot(admin, name).await?.report;
    admin.format.print(&report, |report| {
        if let Some(done) = done {
            return say!("{done}");
        }
        output::fields([
            ("Vault", Some(report.name.to_string())),
            ("Id", Some(report.id.to_string())),
            ("Project", output::text(report.project.as_ref())),
            ("Data key", Some(format!("version {}", report.dek_version))),
            ("Fields", Some(or_dash(joined(&report.fields).as_ref()))),
            ("Flagged", (!report.flags.is_empty()).then(|| report.flags.join("; "))),
        ]);
        print_readers(report.agents.iter().map(|reader| (report, reader)));
    });
    warn(&report);
    Ok(())
}

/// Says what a command has done, and where that leaves the agents that it concerns.
pub(super) async fn readers(
    admin: &Admin,
    vaults: &[Label],
    concerns: impl Fn(&AgentName) -> bool,
    done: &str,
) -> anyhow::Result<()> {
    let mut reports = Vec::new();
    for name in vaults {
        reports.push(snapshot(admin, name).await?.report);
    }
    reports.sort_by(|one, other| one.name.cmp(&other.name));
    admin.format.print(&reports, |reports| {
        say!("{done}");
        let all = reports.iter().flat_map(|it| it.agents.iter().map(move |reader| (it, reader)));
        print_readers(all.filter(|(_, reader)| concerns(&reader.agent)));
    });
    reports.iter().for_each(warn);
    Ok(())
}

pub(super) async fn grants(admin: &Admin) -> anyhow::Result<()> {
    let policy = setup(admin).await?.policy.map(|signed| signed.unverified()).transpose()?;
    admin.format.print(&policy.unwrap_or_default(), |policy: &Policy| {
        let of_vaults = policy.vaults.values().map(|it| (format!("vault {}", it.name), &it.grants));
        let of_projects =
            policy.projects.iter().map(|(name, all)| (format!("project {name}"), all));
        let mut rows = Vec::new();
        for (target, grantees) in of_vaults.chain(of_projects) {
            rows.extend(grantees.iter().map(|it: &Grantee| [target.clone(), it.to_string()]));
        }
        rows.sort();
        table_or(["ON", "GRANTED TO"], rows, "No grants.");
        say!("");
        let groups = policy.groups.iter().map(|(name, members)| {
            [name.to_string(), or_dash(joined(&members.iter().collect::<Vec<_>>()).as_ref())]
        });
        table_or(["GROUP", "MEMBERS"], groups, "No groups.");
    });
    Ok(())
}

/// Without a name, the last key of each agent.
pub(super) async fn keys(admin: &Admin, name: Option<AgentName>) -> anyhow::Result<()> {
    let mut agents = Vec::new();
    if let Some(name) = &name {
        agents.push(agent(admin, name).await?);
    } else {
        for name in admin.get::<Vec<AgentName>>("/v1/vault/agents", &()).await? {
            let mut report = agent(admin, &name).await?;
            report.keys = report.keys.pop().into_iter().collect();
            agents.push(report);
        }
    }
    admin.format.print(&agents, |agents| {
        let rows = agents.iter().flat_map(|report| {
            report.fates().map(|(KeyRecord { key, sponsor, registered_at, .. }, fate)| {
                [
                    report.agent.to_string(),
                    sponsor.to_string(),
                    fate.to_owned(),
                    registered_at.to_string(),
                    key.encryption_key_id.to_string(),
                    key.fingerprint.to_string(),
                ]
            })
        });
        let heading = ["AGENT", "SPONSOR", "STATE", "REGISTERED", "KEY ID", "KEY SHA-256"];
        table_or(heading, rows, "No keys.");
    });
    Ok(())
}

pub(super) fn table_or<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    when_empty: &str,
) {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_some() { output::headed(heading, rows) } else { say!("{when_empty}") }
}

fn print_readers<'a>(readers: impl Iterator<Item = (&'a Report, &'a Reader)>) {
    let rows = readers.map(|(report, Reader { agent, access, through, fingerprint })| {
        let next_step = match (access, fingerprint) {
            (Access::Pending, None) => ": it has not registered a key".to_owned(),
            (Access::Pending, Some(_)) => format!(": run `vault wrap --agent {agent}`"),
            (Access::Active | Access::Revoked, _) => String::new(),
        };
        let access = format!("{}{next_step}", access.name());
        [report.name.to_string(), agent.to_string(), through.join(", "), access]
    });
    let rows: Vec<_> = rows.collect();
    if !rows.is_empty() {
        say!("");
        output::headed(["VAULT", "AGENT", "THROUGH", "ACCESS"], rows);
    }
}

fn warn(Report { name, flags, .. }: &Report) {
    if let Some(first) = flags.first() {
        let more =
            if flags.len() > 1 { format!(", and {} more", flags.len() - 1) } else { String::new() };
        complain(
            "warning",
            &format!("{name} is flagged ({first}{more}); run `drawbridge vault rekey {name}`"),
        );
    }
}

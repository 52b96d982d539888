//! Fetching the gateway's CRLs, and giving it those that it cannot sign.

use std::path::PathBuf;

use anyhow::ensure;
use drawbridge_authority::pki::listing_of;
use drawbridge_certs::{
    Certificate, CrlReason, IssuerId, OFFLINE_CRL_LIFETIME, Span, Timestamp, text,
};
use drawbridge_revocation::Revocation;
use http::Method;
use http_body_util::BodyExt as _;

use super::{authorities, deliver, rotate, warn};
use crate::admin::ca::{CrlQuery, CrlsKept, Listed};
use crate::cli::client::{Admin, parse};
use crate::cli::output::say;

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct CrlArgs {
    /// Only the list of this CA
    id: Option<IssuerId>,
    /// Replace this file, in one step, instead of printing
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct SignArgs {
    /// The root's key, or a file with its PKCS#11 URI [default: ca/root.key in the data directory]
    #[arg(long, value_name = "FILE")]
    root_key: Option<PathBuf>,
    /// How long verifiers accept the list [default: 1 year]
    #[arg(long, value_name = "DURATION")]
    lifetime: Option<Span>,
}

pub(super) async fn export(CrlArgs { id, out }: CrlArgs, admin: &Admin) -> anyhow::Result<()> {
    let body = admin.send(Method::GET, "/v1/ca/crl", &CrlQuery { id }, Vec::new()).await?;
    let body = body.collect().await?.to_bytes();
    let pem = match id {
        Some(_) => text::to_pem("X509 CRL", &body),
        None => String::from_utf8(body.into())?,
    };
    warn(&admin.get::<Listed>("/v1/ca", &()).await?.warnings);
    deliver("crl_pem", &pem, out.as_deref(), admin)
}

pub(super) async fn publish(file: Vec<u8>, admin: &Admin) -> anyhow::Result<()> {
    let kept: CrlsKept = parse(admin.send(Method::POST, "/v1/ca/crl", &(), file).await?).await?;
    warn(&kept.warnings);
    admin.format.print(&kept, |kept| {
        for issuer in &kept.issuers {
            say!("Published the CRL of {issuer}");
        }
    });
    Ok(())
}

pub(super) async fn sign_for_root(args: SignArgs, admin: &Admin) -> anyhow::Result<()> {
    let all = authorities(admin).await?;
    let root = rotate::signer(args.root_key.as_deref(), None, &all, admin)?;
    // Any other CA has revocations of its own, which a list from here would deny.
    ensure!(
        all.first().is_some_and(|first| first.chain_pem.ends_with(&root.certificate().to_pem())),
        "that is not the built-in root's key; let your own CA make its CRL, and use `ca add-crl`"
    );
    let mut listed = Vec::new();
    for authority in all {
        let certificate = Certificate::parse(authority.chain_pem.as_bytes())?;
        if let Some(at) = authority.revoked_at
            && certificate.is_issued_by(root.certificate())
        {
            let revocation = Revocation { at, reason: authority.reason };
            listed.push((certificate.serial(), listing_of(&revocation, CrlReason::CaCompromise)));
        }
    }
    let lifetime = args.lifetime.unwrap_or(OFFLINE_CRL_LIFETIME).duration();
    publish(root.sign_crl(listed, lifetime, Timestamp::now())?, admin).await
}

//! A rotation is a request, a signature and an import. `ca rotate` does all three, and signs in
//! this process, so the gateway never has to hold the root's key.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};
use drawbridge_certs::{
    Authority, AuthorityError, Certificate, Csr, INTERMEDIATE_LIFETIME, KeyError, KeyType,
    PrivateKey, SigningCa, Span, Timestamp, files,
};

use super::{TokenArgs, authorities, deliver, warn};
use crate::admin::ca::{BridgeAuthority, CsrRequest, CsrResponse, Imported, PemRequest};
use crate::cli::client::Admin;
use crate::cli::output::{self, say};

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct RotateArgs {
    /// The key of the CA that is to sign, or a file with its PKCS#11 URI [default: ca/root.key in the data directory]
    #[arg(long, value_name = "FILE")]
    root_key: Option<PathBuf>,
    /// That CA's certificate and those above it, unless the gateway knows them
    #[arg(long, value_name = "FILE", requires = "root_key")]
    root_cert: Option<PathBuf>,
    /// How long the new authority lives, if the CA above it lasts [default: 10 years]
    #[arg(long, value_name = "DURATION")]
    lifetime: Option<Span>,
    #[command(flatten)]
    key: KeyArgs,
}

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct CsrArgs {
    /// Write to this file instead of standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    key: KeyArgs,
}

#[derive(Debug, clap::Args)]
struct KeyArgs {
    /// ed25519, p256 or ml-dsa-65 [default: that of the present authority]
    #[arg(long, value_name = "TYPE")]
    key_type: Option<KeyType>,
    /// The common name [default: a new one]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    token: TokenArgs,
}

pub(super) async fn rotate(args: RotateArgs, admin: &Admin) -> anyhow::Result<()> {
    let RotateArgs { root_key, root_cert, lifetime, key } = args;
    let all = authorities(admin).await?;
    let signer = signer(root_key.as_deref(), root_cert.as_deref(), &all, admin)?;
    if let Some(present) = all.last().filter(|_| root_key.is_none())
        && !present.chain_pem.contains(&signer.certificate().to_pem())
    {
        bail!(
            "the present authority is under {}; give that CA's key with --root-key, or use `ca csr` and `ca import`",
            present.issuer
        );
    }
    let request = Csr::parse(key.request(admin).await?.as_bytes())?;
    let lifetime = lifetime.unwrap_or(INTERMEDIATE_LIFETIME).duration();
    let certificate = signer.certify_bridge_authority(&request, lifetime, Timestamp::now())?;
    install(certificate.to_pem() + &signer.chain_pem(), admin).await
}

pub(super) async fn csr(CsrArgs { out, key }: CsrArgs, admin: &Admin) -> anyhow::Result<()> {
    deliver("csr", &key.request(admin).await?, out.as_deref(), admin)
}

pub(super) async fn import(paths: &[PathBuf], admin: &Admin) -> anyhow::Result<()> {
    let mut pem = String::new();
    for path in paths {
        pem.extend(files::load(path, Certificate::parse_all)?.iter().map(Certificate::to_pem));
    }
    install(pem, admin).await
}

/// The CA with this key, among those of a file and those above the gateway's authorities.
pub(super) fn signer(
    key: Option<&Path>,
    certificates: Option<&Path>,
    authorities: &[BridgeAuthority],
    admin: &Admin,
) -> anyhow::Result<SigningCa> {
    let usual = admin.data_dir.authority().join(Authority::ROOT_KEY);
    if key.is_none() && !usual.exists() {
        bail!("{} is not there; give the root's key with --root-key", usual.display());
    }
    let path = key.unwrap_or(&usual);
    let given = certificates.map(|path| files::load(path, Certificate::parse_all));
    let mut known = given.transpose()?.unwrap_or_default();
    for authority in authorities {
        known.extend(Certificate::parse_all(authority.chain_pem.as_bytes())?.into_iter().skip(1));
    }
    match SigningCa::assemble(files::load(path, PrivateKey::parse)?, &known) {
        Err(AuthorityError::Key(KeyError::Mismatch)) if certificates.is_none() => {
            bail!("{} is not the key of a CA above a bridge authority", path.display())
        }
        outcome => outcome.with_context(|| path.display().to_string()),
    }
}

impl KeyArgs {
    async fn request(self, admin: &Admin) -> anyhow::Result<String> {
        let Self { key_type, name, token } = self;
        let request = CsrRequest { key_type, pkcs11: token.uri()?, name };
        Ok(admin.post::<CsrResponse>("/v1/ca/csr", &request).await?.csr)
    }
}

async fn install(pem: String, admin: &Admin) -> anyhow::Result<()> {
    let imported: Imported = admin.post("/v1/ca/import", &PemRequest { pem }).await?;
    warn(&imported.warnings);
    admin.format.print(&imported, |Imported { authority, replaced, .. }| {
        say!("The bridge authority {} has replaced {replaced}", authority.id);
        output::fields([
            ("Subject", Some(authority.subject.clone())),
            ("Issuer", Some(authority.issuer.clone())),
            ("Expires", Some(authority.not_after.to_string())),
        ]);
    });
    Ok(())
}

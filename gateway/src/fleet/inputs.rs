//! Turns `[fleet]` into a node's settings, by reading the files that it names.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, ensure};
use drawbridge_certs::{Certificate, PrivateKey, Sha256, Span, files, text};
use drawbridge_edge::KeyedChain;
use drawbridge_revocation::fleet::{self, Compaction, Settings, Tls};

use crate::config::{Compact, FleetSettings};
use crate::data_dir::DataDir;

const MIN_SECRET_BYTES: usize = 32;

pub(super) fn load(table: &FleetSettings, data_dir: &DataDir) -> anyhow::Result<Settings> {
    let is_loopback = |host: &str| {
        host == "localhost"
            || host.trim_matches(['[', ']']).parse().is_ok_and(|it: IpAddr| it.is_loopback())
    };
    if !table.uses_tls() && !table.etcd.iter().all(|url| url.0.host().is_some_and(is_loopback)) {
        tracing::warn!(
            "fleet.etcd is not https: whoever is on the network can hide a revocation from a node"
        );
    }
    let password = table.etcd_password_file.as_deref().map(password).transpose()?;
    Ok(Settings {
        endpoints: table.etcd.iter().map(|url| url.0.to_string()).collect(),
        prefix: table.prefix.clone(),
        secret: files::load(&table.secret_file, secret)?,
        tls: table.uses_tls().then(|| tls(table)).transpose()?,
        user: table.etcd_user.clone().zip(password),
        name: table.name.clone().unwrap_or_else(|| default_name(data_dir)),
        lease: table.lease.duration(),
        serve_stale: table.danger_serve_stale.map_or(Duration::ZERO, Span::duration),
        snapshot_after: table.snapshot_after.0,
        compaction: match table.compact {
            Compact::IfAlone => Compaction::IfAlone,
            Compact::Always => Compaction::Always,
            Compact::Never => Compaction::Never,
        },
    })
}

/// Text counts without the white space around it, however it was saved. Anything else is taken
/// as it is.
fn secret(file: &[u8]) -> Result<Vec<u8>, String> {
    let typed = text::decode(file).ok().filter(|text| text.is_ascii());
    let secret = typed.map_or_else(|| file.to_vec(), |text| text.trim().into());
    if secret.len() < MIN_SECRET_BYTES {
        return Err(format!(
            "the fleet's secret is at least {MIN_SECRET_BYTES} bytes; make one with `openssl rand -hex 32`"
        ));
    }
    Ok(secret)
}

fn password(path: &Path) -> anyhow::Result<String> {
    let password = files::load(path, text::decode)?.trim_matches('\n').to_owned();
    ensure!(!password.is_empty(), "{} holds no password", path.display());
    Ok(password)
}

fn tls(table: &FleetSettings) -> anyhow::Result<Tls> {
    let certificates = |path: &Path| -> anyhow::Result<String> {
        Ok(files::load(path, Certificate::parse_all)?.iter().map(Certificate::to_pem).collect())
    };
    let roots = if let Some(path) = &table.etcd_ca {
        certificates(path)?
    } else {
        let system = rustls_native_certs::load_native_certs().certs;
        system.first().context("the system has no CA certificates; set fleet.etcd_ca")?;
        system.iter().map(|der| text::to_pem("CERTIFICATE", der)).collect()
    };
    let identity = table.etcd_certificate.as_deref().zip(table.etcd_key.as_deref());
    let identity = identity.map(|(chain, key)| {
        // It checks that the two belong together, and finds the leaf.
        let leaf = KeyedChain::load(chain, key)?.leaf.to_pem();
        let rest = certificates(chain)?.replace(&leaf, "");
        anyhow::Ok((leaf + &rest, files::load(key, PrivateKey::parse)?.to_pem()))
    });
    Ok(Tls { roots, identity: identity.transpose()? })
}

/// The same at every start, and different for two gateways on one machine.
fn default_name(data_dir: &DataDir) -> String {
    let place = Sha256::of(data_dir.path().as_os_str().as_encoded_bytes());
    format!("{}-{}", fleet::host_name(), hex::encode(&place.0[..3]))
}

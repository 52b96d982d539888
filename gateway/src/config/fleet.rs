//! The `[fleet]` table.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use drawbridge_certs::Span;
use drawbridge_edge::settings::ByteSize;
use http::Uri;
use serde::Deserialize;

/// Below this, the margin is too short to cut the streams in. Above, `revoke` waits too long.
const LEASES: std::ops::RangeInclusive<Duration> = Duration::from_secs(2)..=Duration::from_mins(5);
/// As long as a bridge certificate can live.
const LONGEST_STALE: Duration = Duration::from_hours(24);
const SNAPSHOT_SIZES: std::ops::RangeInclusive<ByteSize> = ByteSize(4 << 10)..=ByteSize(1 << 30);
const MAX_NAME_BYTES: usize = 100;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [fleet] table with `etcd` and `secret_file`")]
pub(crate) struct FleetSettings {
    pub(crate) etcd: Vec<Endpoint>,
    pub(crate) secret_file: PathBuf,
    #[serde(default = "default_prefix")]
    pub(crate) prefix: String,
    pub(crate) name: Option<String>,
    #[serde(default = "default_lease")]
    pub(crate) lease: Span,
    pub(crate) danger_serve_stale: Option<Span>,
    pub(crate) etcd_ca: Option<PathBuf>,
    pub(crate) etcd_certificate: Option<PathBuf>,
    pub(crate) etcd_key: Option<PathBuf>,
    pub(crate) etcd_user: Option<String>,
    pub(crate) etcd_password_file: Option<PathBuf>,
    #[serde(default = "default_snapshot_after")]
    pub(crate) snapshot_after: ByteSize,
    #[serde(default)]
    pub(crate) compact: Compact,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Endpoint(pub(crate) Uri);

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Compact {
    #[default]
    IfAlone,
    Always,
    Never,
}

impl FleetSettings {
    pub(crate) fn uses_tls(&self) -> bool {
        self.etcd.iter().any(Endpoint::is_https)
    }

    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Self { etcd_ca, etcd_certificate, etcd_key, etcd_password_file, .. } = self;
        let optional = [etcd_ca, etcd_certificate, etcd_key, etcd_password_file];
        optional.into_iter().flatten().chain([&mut self.secret_file])
    }

    pub(super) fn validate(&self) -> anyhow::Result<()> {
        let is_word = |text: &str| {
            (1..=MAX_NAME_BYTES).contains(&text.len())
                && text.bytes().all(|it| it.is_ascii_graphic())
        };
        let faults = [
            (
                !cfg!(feature = "fleet"),
                "this build has no support for [fleet]; install protoc (Debian: protobuf-compiler and libprotobuf-dev) and build with `cargo build --release --features fleet`",
            ),
            (self.etcd.is_empty(), "fleet.etcd needs the URL of at least one member"),
            (
                self.uses_tls() && !self.etcd.iter().all(Endpoint::is_https),
                "fleet.etcd mixes http and https",
            ),
            (
                !self.uses_tls() && (self.etcd_ca.is_some() || self.etcd_certificate.is_some()),
                "fleet.etcd_ca and fleet.etcd_certificate need https URLs in fleet.etcd",
            ),
            (
                self.etcd_certificate.is_some() != self.etcd_key.is_some(),
                "fleet.etcd_certificate and fleet.etcd_key go together",
            ),
            (
                self.etcd_user.is_some() != self.etcd_password_file.is_some(),
                "fleet.etcd_user and fleet.etcd_password_file go together",
            ),
            (
                !is_word(&self.prefix) || !self.prefix.ends_with('/'),
                "fleet.prefix is up to 100 ASCII characters without spaces, and ends in /",
            ),
            (
                !self.name.as_deref().is_none_or(is_word),
                "fleet.name is 1 to 100 ASCII characters without spaces",
            ),
            (!LEASES.contains(&self.lease.duration()), "fleet.lease is between 2s and 5m"),
            (
                self.danger_serve_stale.is_some_and(|stale| stale.duration() > LONGEST_STALE),
                "fleet.danger_serve_stale is at most 24h",
            ),
            (
                !SNAPSHOT_SIZES.contains(&self.snapshot_after),
                "fleet.snapshot_after is between 4KiB and 1GiB",
            ),
        ];
        faults.iter().find(|(found, _)| *found).map_or(Ok(()), |(_, cause)| bail!(*cause))
    }
}

impl Endpoint {
    fn is_https(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    /// The text is not quoted, since it may hold a password.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.contains('@') {
            return Err("give etcd's user as etcd_user and etcd_password_file, not in the URL");
        }
        let url = text.trim().parse::<Uri>().ok().filter(|url| {
            matches!(url.scheme_str(), Some("http" | "https"))
                && url.port_u16().is_some()
                && url.path_and_query().is_none_or(|rest| rest == "/")
        });
        url.map(Self).ok_or("a member of etcd is a URL with a port, like https://etcd-1:2379")
    }
}

fn default_prefix() -> String {
    "/drawbridge/".to_owned()
}

fn default_lease() -> Span {
    Span::from_secs(5)
}

fn default_snapshot_after() -> ByteSize {
    ByteSize(16 << 20)
}

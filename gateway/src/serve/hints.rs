//! Warnings at start-up about what works, but is probably not what was meant.

use std::path::Path;

use drawbridge_certs::aauth::ServerId;

use crate::config::PublicUrl;

const USUAL_CONFIG: &str = "drawbridge.toml";

/// It is not read unasked, since whoever can write to this directory could then open routes.
pub(super) fn unused_file(config_file: Option<&Path>) {
    if config_file.is_none() && Path::new(USUAL_CONFIG).is_file() {
        tracing::warn!("{USUAL_CONFIG} is here but is not used; give `--config {USUAL_CONFIG}`");
    }
}

pub(super) fn aauth_issuer(url: &PublicUrl) {
    if url.to_string().parse::<ServerId>().is_ok_and(|it| it.has_port()) {
        tracing::warn!(
            "the AAuth issuer {url} has a port, which the drafts forbid; it works here, but strict \
             peers refuse its tokens. Set public_url to a name on port 443"
        );
    }
}

//! A token is good once.

use drawbridge_certs::jose::{base64url, from_base64url};
use rustix::process::Signal;
use serde_json::json;

use crate::kit::Gateway;
use crate::oidc::issuer::{Issuer, Key};
use crate::oidc::steps::{MAIN_OF_APP, config, exchange, key_and_csr, offer, rule, stage};

/// The order of P-256, in halves.
const ORDER: (u128, u128) =
    (0xffff_ffff_0000_0000_ffff_ffff_ffff_ffff, 0xbce6_faad_a717_9e84_f3b9_cac2_fc63_2551);

/// The other valid signature, (r, n - s), which takes no key to make.
fn malleated(token: &str) -> String {
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let signature = from_base64url(signature).unwrap();
    let half = |at: usize| u128::from_be_bytes(signature[at..at + 16].try_into().unwrap());
    let (low, borrow) = ORDER.1.overflowing_sub(half(48));
    let high = ORDER.0 - half(32) - u128::from(borrow);
    format!(
        "{signed}.{}",
        base64url(&[&signature[..32], &high.to_be_bytes(), &low.to_be_bytes()].concat())
    )
}

#[test]
fn one_of_many_concurrent_uses_succeeds() {
    let (issuer, gateway) = stage();
    let (token, mut connection) = (issuer.token(), gateway.anonymous().http2().connect());
    // They all wait for the issuer's keys, and then go on together.
    let stalled = issuer.stall();
    let begun: Vec<_> =
        (0..16).map(|_| connection.begin(offer(&token, &key_and_csr().1))).collect();
    drop(stalled);
    let replies = begun.into_iter().map(|reply| reply().unwrap().finish().unwrap());
    let refused: Vec<_> = replies.filter(|reply| reply.status != 200).collect();
    assert_eq!(refused.len(), 15);
    for reply in refused {
        reply.is_refused("id_token_replayed");
    }
    assert_eq!(gateway.json("list").as_array().unwrap().len(), 1);
}

#[test]
fn a_used_token_stays_used_after_a_crash() {
    let (issuer, mut gateway) = stage();
    let tokens = [issuer.token(), issuer.token_with(&json!({ "jti": null }))];
    for token in &tokens {
        exchange(&gateway, token).is_ok();
    }
    let _ = gateway.stop(Signal::KILL);
    gateway.start_again();
    for token in &tokens {
        exchange(&gateway, token).is_refused("id_token_replayed");
    }
    exchange(&gateway, &issuer.token_with(&json!({ "jti": null, "run_id": "10" }))).is_ok();
}

#[test]
fn a_jti_counts_once_for_each_issuer() {
    let (one, other) = (Issuer::start(), Issuer::with(Key::p256(), None));
    let gateway = Gateway::start(&(config(&one) + &rule(&other.url, MAIN_OF_APP)));
    exchange(&gateway, &one.token_with(&json!({ "jti": "1" }))).is_ok();
    exchange(&gateway, &one.token_with(&json!({ "jti": "1", "run_id": "10" })))
        .is_refused("id_token_replayed");
    exchange(&gateway, &other.token_with(&json!({ "jti": "1" }))).is_ok();
}

#[test]
fn another_spelling_is_not_another_token() {
    let issuer = Issuer::with(Key::p256(), None);
    let gateway = Gateway::start(&config(&issuer));
    let token = issuer.token_with(&json!({ "jti": null }));
    exchange(&gateway, &malleated(&token)).is_ok();
    exchange(&gateway, &token).is_refused("id_token_replayed");
    exchange(&gateway, &format!(" {token}\n")).is_refused("id_token_replayed");
    exchange(&gateway, &format!("{token}==")).is_refused("id_token_invalid");
}

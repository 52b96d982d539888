//! The part of [`crate::fuzzing`] that needs this module's insides.

use super::{Target, filter, message};

/// For each message of a body that is let through: its method, and the names that it uses.
pub fn inspect(body: &[u8]) -> Option<Vec<(Option<String>, Vec<String>)>> {
    let messages = message::parse(body).ok()?;
    let summaries = messages.iter().map(|message| {
        let names = message.targets().ok()?.into_iter().map(|target| target.name);
        Some((message.method().map(str::to_owned), names.collect()))
    });
    summaries.collect()
}

/// A response whose lists hold only the names that are allowed, or `None` if it has no list.
pub fn without_denied(json: &str, allows: fn(&str) -> bool) -> Option<String> {
    filter::without_denied(json, &|target: &Target| allows(&target.name))
}

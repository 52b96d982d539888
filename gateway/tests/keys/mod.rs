//! The CA: rotating and revoking it, putting it under another root, and what it publishes.

mod steps;

mod crl;
mod expiry;
mod ocsp;
mod own_root;
mod restoring;
mod revoking;
mod rotation;
mod signatures;
mod token_uris;

//! Several gateways on real members of etcd. It needs `etcd` and `etcdctl` on the path.

#![cfg(test)]
#![cfg(feature = "fleet")]

#[path = "../api/kit/mod.rs"]
mod kit;
#[path = "../enrollment/steps.rs"]
#[allow(dead_code, reason = "this suite takes a few of the steps")]
mod steps;

mod etcd;
mod fleet;
mod link;

mod access;
mod faults;
mod fencing;
mod joining;
mod restoring;
mod sharing;

//! What is said when a PKCS#11 URI leads nowhere. The interop tests have a real token.

use crate::keys::steps::{issuer_of, present};
use crate::kit::{Home, route, stage};

#[test]
fn a_pin_in_a_uri_is_refused_and_never_repeated() {
    const URI: &str = "pkcs11:token=a?module-path=/m.so&pin-value=s3cr3t";
    let home = Home::new();
    home.write("a.toml", format!("authority.pkcs11 = '{URI}'\n{}", route("/", "unix:unused.sock")));
    let from_file = home.run("check-config a.toml");
    from_file.fails("may not hold the PIN");
    let from_flag = home.run(&format!("issue bot --sponsor alice --out bot --pkcs11 {URI}"));
    from_flag.is_misuse("may not hold the PIN");
    assert!(!format!("{from_file:?}{from_flag:?}").contains("s3cr3t"));
}

#[test]
fn a_module_that_cannot_be_loaded_changes_nothing() {
    let (_origin, gateway, agent) = stage();
    gateway.write("text.so", "not a library");
    for module in ["absent.so", "text.so"] {
        let flag =
            format!("--pkcs11 pkcs11:token=a?module-path={}", gateway.path(module).display());
        for command in ["ca rotate", "issue bot --sponsor alice --out bot"] {
            gateway
                .run(&format!("{command} {flag}"))
                .fails("module cannot be loaded")
                .fails(module);
        }
    }
    assert_eq!(present(&gateway), issuer_of(&agent));
    assert!(!gateway.path("bot").exists());
}

#[test]
fn a_key_that_waits_on_disk_is_not_enrolled_in_place_of_the_tokens() {
    let (_origin, gateway, agent) = stage();
    gateway.write("bot/enrolling.key", &agent.key);
    let flags = "--ca data/ca.crt --out bot --token unused --pkcs11 pkcs11:?module-path=/m.so";
    gateway
        .run(&format!("enroll {} {flags}", crate::signing::steps::url(&gateway)))
        .fails("not in the token");
}

//! Turning it on, and mistakes in doing so.

use crate::aauth::steps::{METADATA, config, stage};
use crate::kit::{Gateway, Home, Origin, assert_contains, route};

#[test]
fn mistakes_are_named() {
    let (home, origin) = (Home::new(), Origin::start());
    let issuer = |url: &str| format!("[[aauth.issuer]]\nurl = '{url}'\nsponsor = 'a'\n");
    for (settings, cause) in [
        ("enabled = false".to_owned(), "[aauth] is not enabled"),
        ("token_lifetime = '25h'".to_owned(), "from 2s to 24h"),
        ("signature_window = '1h'".to_owned(), "from 2s to 5m"),
        ("legazy = true".to_owned(), "legazy"),
        (issuer("https://a.test/"), "final slash"),
        (issuer("http://a.test"), "https://"),
        (issuer("https://a.test").repeat(2), "twice"),
        (issuer("https://a.test") + "ca_file = 'absent.pem'", "absent.pem"),
        ("[[aauth.issuer]]\nurl = 'https://a.test'".to_owned(), "sponsor"),
    ] {
        home.write("bad.toml", config(&origin, &settings));
        home.run("check-config bad.toml").fails(cause);
    }
    home.write("bad.toml", format!("[aauth]\n{}", route("/agents", &origin.url)));
    home.run("check-config bad.toml").fails("would hide it");
}

#[test]
fn while_it_is_off_its_paths_are_the_origins() {
    let (origin, gateway, identity) = crate::kit::stage();
    gateway.client(&identity).get(METADATA).is_ok();
    assert_eq!(origin.last().target, METADATA);
    gateway.run("aauth rotate-key").fails("AAuth is off");
    let url = format!("https://localhost:{}", gateway.address.port());
    gateway.run(&format!("enroll {url} --ca data/ca.crt --out id --aauth")).fails("needs [aauth]");
}

#[test]
fn an_issuer_with_a_port_brings_a_warning() {
    let (origin, plain) = stage("");
    assert!(!plain.process.stderr().contains("port"));
    let gateway = Gateway::start(&format!("[aauth]\nenabled = true\n{}", origin.routes()));
    let issuer = format!("https://localhost:{}", gateway.address.port());
    assert_contains(&gateway.process.stderr(), &format!("{issuer} has a port"));
    assert_eq!(gateway.anonymous().get(METADATA).json()["issuer"], issuer);
}

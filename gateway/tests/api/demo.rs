//! The first run: `serve --demo` and `serve --origin`, by the commands that they print.

use std::collections::HashMap;
use std::process::Command;

use crate::kit::{
    Client, Gateway, Home, Identity, Origin, Outcome, Stream, assert_contains, get, post, wait_for,
};

/// The printed commands, as the words that a shell makes of them.
fn printed_commands(gateway: &Gateway) -> Vec<Vec<String>> {
    let text = wait_for("the welcome is complete", || {
        Some(gateway.process.stdout())
            .filter(|text| text.contains(" revoke ") && text.ends_with("\n\n"))
    });
    let words = |command| {
        let outcome =
            Outcome::of(Command::new("sh").arg("-c").arg(format!("printf '%s\\n' {command}")));
        outcome.succeeds().stdout.lines().map(str::to_owned).collect()
    };
    text.split("\n\n").filter(|paragraph| paragraph.starts_with("  ")).map(words).collect()
}

/// Does what curl would with these words.
fn curl(gateway: &Gateway, words: &[String]) -> Stream {
    assert_eq!(words[0], "curl");
    let url: http::Uri = words[2].parse().unwrap();
    assert_eq!(url.port_u16(), Some(gateway.address.port()));
    let pairs = || words[3..].chunks(2).map(|pair| (pair[0].as_str(), pair[1].as_str()));
    let options: HashMap<_, _> = pairs().collect();
    let file = |option| std::fs::read_to_string(options[option]).unwrap();
    let mut client = Client::new(gateway.address, &file("--cacert")).calling(url.host().unwrap());
    if options.contains_key("--cert") {
        client = client.presenting(&Identity::new(file("--cert"), file("--key")));
    }
    let mut call = options
        .get("-d")
        .map_or_else(|| get(url.path()), |body| post(url.path(), body.to_string()));
    for (_, header) in pairs().filter(|(option, _)| *option == "-H") {
        let (name, value) = header.split_once(": ").unwrap();
        call = call.header(name, value);
    }
    client.http2().connect().open(call)
}

fn run(words: &[String]) -> Outcome {
    Outcome::of(Command::new(&words[0]).args(&words[1..]))
}

#[test]
fn the_demos_commands_show_the_page_call_a_tool_and_revoke_a_stream() {
    // The name needs quoting in a shell.
    let gateway = Gateway::serve(Home::new(), "--demo --data-dir it's;$here");
    let [page, call, watch, revoke] = printed_commands(&gateway).try_into().unwrap();

    assert_contains(&curl(&gateway, &page).finish().unwrap().is_ok().text(), "Drawbridge");
    assert_contains(&curl(&gateway, &call).finish().unwrap().is_ok().text(), "agent=sample-agent");
    let mut stream = curl(&gateway, &watch);
    stream.read_through("notifications/progress");

    run(&revoke).succeeds().prints("Revoked 1 credential");
    stream.is_cut();
    curl(&gateway, &call).head.is_refused("certificate_revoked");
}

#[test]
fn the_demo_works_again_after_a_revocation_and_a_restart() {
    let mut gateway = Gateway::serve(Home::new(), "--demo");
    gateway.anonymous().send(post("/mcp", "{}")).is_refused("certificate_required");
    run(&printed_commands(&gateway)[3]).succeeds();
    gateway.restart();
    curl(&gateway, &printed_commands(&gateway)[1]).head.is_ok();
}

#[test]
fn an_own_origin_gets_a_sample_identity_once_and_no_new_one_after_its_revocation() {
    let origin = Origin::start();
    let mut gateway = Gateway::serve(Home::new(), &format!("--origin {}/v1/mcp", origin.url));
    let [call, revoke] = printed_commands(&gateway).try_into().unwrap();
    assert_contains(&curl(&gateway, &call).finish().unwrap().is_ok().text(), "initialize");
    assert_eq!(origin.last().target, "/v1/mcp");

    run(&revoke).succeeds();
    gateway.restart();
    assert_eq!(gateway.json("status")["credentials"]["active"], 0);
}

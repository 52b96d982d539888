//! `invite` and `join`.

use std::fs::File;

use drawbridge_certs::Invitation;
use serde_json::json;

use super::steps::{IDENTITY, Laptop, invite, stage};
use crate::enrollment::steps::{Asked, Token, new_key, post_json, text, tool};
use crate::kit::{
    Gateway, Home, Origin, Outcome, OutsideCa, as_people_save_it, assert_contains, column, route,
};

#[test]
fn one_line_enrolls_a_colleague_and_lists_only_their_servers() {
    let (origin, gateway) = stage("roles.developer = ['read']");
    let invited = gateway.run("invite Kim.Lee@example.com --role developer");
    let line = invited.succeeds().stdout.strip_prefix("drawbridge ").unwrap();
    assert_eq!(line.split_whitespace().count(), 2, "{line}");

    let laptop = Laptop::new();
    let joined = laptop.run(line);
    joined.succeeds().prints("You are the agent kim-lee").prints("\"drawbridge-git\"");
    assert!(!joined.stdout.contains("/db/mcp"), "{joined:?}");
    assert_eq!(laptop.0.read(&format!("{IDENTITY}/ca.crt")), gateway.read("data/ca.crt"));
    gateway.client(&laptop.identity()).send(post_json("/git/mcp", tool("log"))).is_ok();
    assert_eq!(origin.last().header("drawbridge-sponsor"), Some("Kim.Lee@example.com"));

    let serial = laptop.identity().serial;
    gateway.run(&format!("set-scopes {serial} --scope read --scope db")).succeeds();
    assert_eq!(column(&laptop.json("join")["servers"], "name"), ["git", "db"]);
}

#[test]
fn the_list_and_the_warning_follow_a_routes_scopes_host_and_lists() {
    let origin = Origin::start();
    let routes = [
        ("/a/mcp", "scope = ['x', 'y']"),
        ("/a", "scope = 'x'\ntool = [{ name = ['t', 'u'], scope = ['p', 'q'] }]"),
        ("/", "host = 'wiki.localhost'\nscope = 'w'"),
        ("/b", "host = '*.example.com'"),
    ];
    let routes = routes.map(|(path, keys)| format!("{}{keys}\n", route(path, &origin.url)));
    let gateway = Gateway::start(&routes.concat());
    let listed = |scopes: &str, field: &str| {
        let laptop = Laptop::joined(&gateway, &format!("kim {scopes}"));
        column(&laptop.json("join")["servers"], field).join(" ")
    };
    assert_eq!(listed("--scope q", "name"), "");
    assert_eq!(listed("--scope y --scope q", "name"), "a");
    assert_eq!(listed("--scope x --scope q", "name"), "a a-2");
    let wiki = listed("--scope w", "url");
    assert!(wiki.starts_with("https://wiki.localhost:") && wiki.ends_with("/mcp"), "{wiki}");
    let warnings = gateway.json("invite lee --scope y --scope q --scope z")["warnings"].take();
    assert_eq!(warnings.to_string().matches("uses the scope").count(), 1, "{warnings}");
}

#[test]
fn agent_commands_then_need_neither_identity_nor_url() {
    let (origin, gateway) = stage("");
    for line in ["renew", "doctor", "connect", "vault get", "git setup"] {
        Laptop::new().run(line).is_misuse("drawbridge join");
    }
    let laptop = Laptop::joined(&gateway, "kim --scope read");
    laptop.run("renew").succeeds();
    laptop.run("doctor").succeeds();
    laptop.0.write("input", "{\"jsonrpc\":\"2.0\",\"method\":\"notifications/x\"}\n");
    let connect = |target: &str| {
        let input = File::open(laptop.0.path("input")).unwrap();
        Outcome::of(laptop.command(&format!("connect {target}")).stdin(input))
    };
    for (target, path) in [("", "/git/mcp"), ("/elsewhere", "/elsewhere"), ("git", "/git/mcp")] {
        connect(target).succeeds();
        assert_eq!(origin.last().target, path);
    }
    connect("db").fails("it may use git");
    let serial = laptop.identity().serial;
    gateway.run(&format!("set-scopes {serial} --scope read --scope db")).succeeds();
    connect("").is_misuse("git, db");
}

#[test]
fn an_invitation_works_once_and_only_for_a_key() {
    let (_origin, gateway) = stage("");
    let word = invite(&gateway, "kim");
    let token = Token { id: String::new(), secret: word.parse::<Invitation>().unwrap().token };
    token.ask_key(&gateway, "kim").is_error(422, "validation_failed");
    token.ask_certificate(&gateway, "other", &new_key()).is_refused("scope_denied");

    let laptop = Laptop::new();
    laptop.run(&format!("join {word}")).succeeds();
    let first = laptop.identity().serial;
    Laptop::new().run(&format!("join {word}")).fails("the invitation has been used");
    laptop.run(&format!("join {word}")).succeeds();
    assert_eq!(laptop.identity().serial, first);

    gateway.run(&format!("revoke --token {word}")).succeeds();
    gateway.client(&laptop.identity()).get("/x").is_refused("certificate_revoked");
    Laptop::new().run(&format!("join {word}")).fails("ask for a new one");
}

#[test]
fn the_invitation_is_not_sent_to_another_gateway() {
    let ((_origin, gateway), (_other_origin, other)) = (stage(""), stage(""));
    let mut invitation: Invitation = invite(&gateway, "kim").parse().unwrap();
    invitation.url = invite(&other, "kim").parse::<Invitation>().unwrap().url;
    Laptop::new().run(&format!("join {invitation}")).fails("not the gateway that made");
    other.anonymous().get("/public/last").is_ok();
    other.logged("/public/last");
    assert!(other.access_log().iter().all(|line| line["path"] != "/v1/enroll"));
}

#[test]
fn a_gateway_with_its_own_certificate_can_be_joined() {
    let root = OutsideCa::new("corporate root");
    for (server, needs_ca) in
        [(root.intermediate("issuing").server(), false), (root.server(), true)]
    {
        let (origin, home, laptop) = (Origin::start(), Home::new(), Laptop::new());
        home.write("server.crt", &server.chain);
        home.write("server.key", &server.key);
        let files = "tls.certificate = 'server.crt'\ntls.key = 'server.key'\n";
        let gateway = Gateway::start_in(home, &format!("{files}{}", origin.routes()));
        let mut line = format!("join {}", invite(&gateway, "kim"));
        if needs_ca {
            laptop.run(&line).fails("--ca");
            laptop.0.write("root.pem", &root.pem);
            line += " --ca root.pem";
        }
        assert_eq!(column(&laptop.json(&line)["servers"], "name"), ["mcp"]);
        assert_contains(
            &laptop.0.read(&format!("{IDENTITY}/ca.crt")),
            &gateway.read("data/ca.crt"),
        );

        // A root that the machine knows is kept, so the intermediate may change.
        let known = Laptop::new();
        known.0.write("system.pem", &root.pem);
        let mut join = known.command(&format!("join {}", invite(&gateway, "lee")));
        Outcome::of(join.env("SSL_CERT_FILE", "system.pem")).succeeds();
        assert!(known.0.read(&format!("{IDENTITY}/ca.crt")).starts_with(&root.pem));
    }
}

#[test]
fn a_refused_join_leaves_the_invitation_good_and_the_identity_alone() {
    let (_origin, gateway) = stage("");
    let (laptop, word) = (Laptop::joined(&gateway, "kim"), invite(&gateway, "lee"));
    let first = laptop.identity().serial;
    laptop.run(&format!("join {word}")).fails("holds the agent kim");
    let cut = laptop.run(&format!("join {}", &word[..word.len() - 1]));
    assert!(!cut.is_misuse("cut short").stderr.contains("pk_enroll"));
    assert_eq!(laptop.identity().serial, first);
    assert_eq!(laptop.json(&format!("join {word} --out second"))["agent"], "lee");
}

#[test]
fn an_invitation_is_read_from_a_file_as_people_save_it() {
    let (_origin, gateway) = stage("");
    for way in 0..3 {
        let (laptop, line) = (Laptop::new(), gateway.run("invite kim").stdout);
        laptop.0.write("saved", &as_people_save_it(&line)[way]);
        Outcome::of(laptop.command("join -").stdin(File::open(laptop.0.path("saved")).unwrap()))
            .succeeds();
    }
}

#[test]
fn a_made_up_name_is_nobody_elses() {
    let (_origin, gateway) = stage("");
    gateway.issue("kim");
    let name = |person: &str| text(&gateway.json(&format!("invite {person}"))["agent"]);
    assert_eq!([name("kim@a.test"), name("KIM@b.test"), name("李")], ["kim-2", "kim-3", "agent"]);

    let word = invite(&gateway, "lee");
    Token::mint(&gateway, "").enroll(&gateway, "lee", &new_key());
    Laptop::new().run(&format!("join {word}")).fails("agent_handle_taken");
}

#[test]
fn a_grant_warns_of_an_unused_scope_and_of_another_sponsors_name() {
    let (_origin, gateway) = stage("roles.typo = ['wirte']");
    gateway.issue("bot");
    let asked = Asked::new(&gateway);
    for line in [
        "invite kim".to_owned(),
        "issue new --sponsor kim --out new".to_owned(),
        "token mint --label l --sponsor kim".to_owned(),
        format!("enrollments approve {} --agent asked", asked.id),
    ] {
        gateway.run(&format!("{line} --role nothing")).fails("there is no role nothing");
        let granted = gateway.run(&format!("{line} --scope read --scope raed --role typo"));
        for scope in ["raed", "wirte"] {
            assert_contains(&granted.succeeds().stderr, &format!("uses the scope {scope}"));
        }
        assert!(!granted.stderr.contains("scope read"), "{granted:?}");
    }
    for line in ["invite bob --name bot", "issue bot --sponsor bob --out bobs"] {
        assert_contains(&gateway.run(line).succeeds().stderr, "alice sponsors an agent called bot");
    }
    assert_eq!(gateway.run("issue new --sponsor KIM --out again").succeeds().stderr, "");
    let checked = gateway.run("check-config drawbridge.toml");
    assert_contains(&checked.succeeds().stderr, "wirte, a scope of the role typo");
}

#[test]
fn an_approval_can_name_the_sponsor_who_is_later_offboarded() {
    let (_origin, gateway) = stage("");
    let agent = Asked::new(&gateway).approve(&gateway, "bot --sponsor ada@example.com");
    assert_eq!(gateway.json("revoke --sponsor ada@example.com")["changed"], json!(1));
    gateway.client(&agent).get("/x").is_refused("certificate_revoked");
}

//! The configuration file, `check-config`, and where the data directory is.

use crate::kit::{Gateway, Home, Origin, Outcome, as_people_save_it, route, stage};

fn check(home: &Home, config: impl AsRef<[u8]>) -> Outcome {
    home.write("gateway.toml", config);
    home.run("check-config gateway.toml")
}

#[test]
fn a_file_is_checked_however_it_was_saved_and_nothing_is_created() {
    let home = Home::new();
    for file in as_people_save_it(&route("/mcp", "unix:mcp.sock")) {
        check(&home, file).succeeds().prints("/mcp  protected");
    }
    assert_eq!(home.json("check-config --config gateway.toml")["valid"], true);
    assert!(!home.path("data").exists());
    home.run("check-config").is_misuse("--config");
    home.run("check-config missing.toml").fails("missing.toml");
}

#[test]
fn each_mistake_is_named_and_where_it_can_be_by_its_line() {
    let (home, good) = (Home::new(), route("/mcp", "unix:mcp.sock"));
    let cases = [
        (format!("lisen = 1\n{good}"), "line 1: unknown key `lisen`"),
        (format!("{good}acess = 'public'"), "line 4: unknown key `acess`"),
        (format!("{good}access = 'open'"), "line 4: unknown variant `open`"),
        (format!("{good}[limits]\nidle_timeout = 'soon'"), "line 5: \"soon\" is not a duration"),
        (format!("{good}[limits]\nconnections = 0"), "line 5"),
        (format!("limits.header_size = 10\n{good}"), "header_size"),
        (format!("public_url = 'http://a.test'\n{good}"), "line 1"),
        (format!("allowed_origins = ['*']\n{good}"), "allowed_origins"),
        (format!("tls.key = 'a.key'\n{good}"), "go together"),
        (format!("client_ca.file = 'none.pem'\n{good}"), "none.pem"),
        (format!("{good}origin_ca = 'a.pem'"), "https origin"),
        (format!("{good}accept = []"), "accept"),
        (format!("{good}{good}"), "listed twice"),
        (route("/.drawbridge/x", "unix:a"), "would hide it"),
        (route("/mcp/*", "unix:a"), "line 2"),
        (route("/a/../b", "unix:a"), "dot segment"),
        (route("/", "ftp://a.test"), "line 3"),
        (route("/", "http://a.test/a/../mcp"), "the path of the origin http://a.test is refused"),
        (String::new(), "nothing to serve"),
    ];
    for (config, message) in cases {
        check(&home, config).fails(message);
    }
    let unreachable =
        check(&home, format!("tls.client_auth = 'required'\n{good}access = 'public'"));
    assert!(unreachable.succeeds().stderr.contains("route /mcp is public"));
    let with_password = check(&home, route("/", "http://user:hunter2@a.test"));
    assert!(!with_password.fails("password").stderr.contains("hunter2"));
}

#[test]
fn relative_paths_start_at_the_file() {
    let home = Home::new();
    home.write("etc/gateway.toml", format!("data_dir = 'state'\n{}", route("/", "unix:mcp.sock")));
    let _origin = Origin::unix(&home.path("etc/mcp.sock"));
    let gateway = Gateway::serve(home, "--config etc/gateway.toml");
    gateway.write("data/ca.crt", gateway.read("etc/state/ca.crt"));
    let agent = gateway.issue_with("agent --sponsor alice --config etc/gateway.toml");
    gateway.client(&agent).get("/").is_ok();
    gateway.run("status --data-dir etc/state").succeeds();
}

#[test]
fn a_mistake_elsewhere_in_the_file_does_not_block_a_revocation() {
    let (_origin, gateway, agent) = stage();
    gateway.configure("data_dir = 'data'\nlisen = 1");
    gateway.run(&format!("revoke {} --config drawbridge.toml", agent.serial)).succeeds();
}

#[cfg(target_os = "linux")]
#[test]
fn a_data_directory_too_deep_for_a_socket_address_works() {
    let flag = format!("--data-dir {}", "deep/".repeat(30));
    let gateway = Gateway::serve(Home::new(), &format!("--origin unix:unused.sock {flag}"));
    assert_eq!(gateway.json(&format!("status {flag}"))["ready"], true);
}

#[test]
fn serve_names_what_keeps_it_from_starting() {
    let (_origin, gateway, _) = stage();
    let home = Home::new();
    home.run("serve --listen 127.0.0.1:0").fails("nothing to serve");
    home.run("serve --origin unix:a --listen 9443").is_misuse("an address and a port");
    home.run(&format!("serve --origin unix:a --listen {}", gateway.address)).fails("cannot listen");
}

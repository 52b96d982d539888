//! Behind a TCP balancer: who may name the client, and where that address goes.

use std::net::{IpAddr, Shutdown};
use std::time::Duration;

use crate::kit::{
    Client, Gateway, Home, Origin, assert_contains, post, proxy_line, route, stage_with, wait_until,
};

const LISTED: &str = "proxy_protocol.from = ['192.0.2.1', '127.0.0.0/8']";
const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const LOCAL: u8 = 0x20;
const PROXY: u8 = 0x21;

/// A header of version 2, with a no-op extension of `padding` bytes.
fn binary(command: u8, client: &str, padding: u16) -> Vec<u8> {
    let (family, address) = match client.parse().unwrap() {
        IpAddr::V4(address) => (0x11, address.octets().to_vec()),
        IpAddr::V6(address) => (0x21, address.octets().to_vec()),
    };
    let (own, ports) = (vec![1; address.len()], vec![0, 80, 1, 187]);
    let extension = [&[4][..], &padding.to_be_bytes(), &vec![0; padding.into()]].concat();
    let rest = [address, own, ports, extension].concat();
    let length = u16::try_from(rest.len()).unwrap().to_be_bytes();
    [SIGNATURE, &[command, family], &length, &rest].concat()
}

fn handshakes(gateway: &Gateway, result: &str) -> u64 {
    gateway.metric(&format!(r#"drawbridge_handshakes_total{{result="{result}"}}"#))
}

#[track_caller]
fn address_seen(origin: &Origin, client: &Client) -> String {
    client.get("/public").is_ok();
    origin.last().header("x-forwarded-for").unwrap().to_owned()
}

#[test]
fn the_named_client_reaches_the_origin_and_the_log() {
    let (origin, gateway, agent) = stage_with(LISTED, "");
    let cases = [
        (proxy_line("198.51.100.7"), "198.51.100.7"),
        (b"PROXY TCP6 2001:db8::7 2001:db8::1 1 443\r\n".to_vec(), "2001:db8::7"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1"),
        (binary(PROXY, "198.51.100.8", 0), "198.51.100.8"),
        (binary(PROXY, "2001:db8::8", 4000), "2001:db8::8"),
        (binary(PROXY, "::ffff:198.51.100.9", 0), "198.51.100.9"),
        (binary(LOCAL, "198.51.100.10", 0), "127.0.0.1"),
        ([SIGNATURE, &[LOCAL, 0, 0, 0]].concat(), "127.0.0.1"),
    ];
    for (number, (header, address)) in cases.into_iter().enumerate() {
        for client in gateway.client(&agent).behind(&header).both_protocols() {
            let path = format!("/{number}");
            client.get(&path).is_ok();
            assert_eq!(origin.last().header("x-forwarded-for"), Some(address));
            assert_eq!(gateway.logged(&path)["address"], address);
        }
    }
}

#[test]
fn a_header_may_come_in_pieces_and_the_last_together_with_the_hello() {
    let (origin, gateway, _) = stage_with(LISTED, "");
    for header in [proxy_line("198.51.100.7"), binary(PROXY, "198.51.100.7", 3)] {
        let (early, last) = header.split_at(header.len() - 1);
        let mut tcp = gateway.tcp();
        for piece in early.chunks(5) {
            tcp.send(piece);
            std::thread::sleep(Duration::from_millis(10));
        }
        let mut raw = gateway.anonymous().raw_over(tcp.socket().try_clone().unwrap(), last);
        raw.request("GET /public", &[]);
        raw.reply().is_ok();
        assert_eq!(origin.last().header("x-forwarded-for"), Some("198.51.100.7"));
    }
}

#[test]
fn a_listed_address_must_send_one_good_header() {
    let (origin, gateway, _) = stage_with(LISTED, "");
    let bad = [
        Vec::new(),
        b"PROXY TCP4 198.51.100.7 127.0.0.1 1\r\n".to_vec(),
        b"PROXY TCP4 2001:db8::7 127.0.0.1 1 443\r\n".to_vec(),
        b"PROXY UNKNOWN \n".to_vec(),
        format!("PROXY UNKNOWN {}\r\n", "x".repeat(100)).into(),
        binary(0x22, "198.51.100.7", 0),
        binary(PROXY, "198.51.100.7", 4090),
    ];
    for header in &bad {
        assert!(gateway.anonymous().behind(header).try_connect().is_err(), "{header:?}");
    }
    wait_until("all count", || handshakes(&gateway, "bad_proxy_header") == bad.len() as u64);
    let twice = [proxy_line("198.51.100.7"), proxy_line("198.51.100.8")].concat();
    assert!(gateway.anonymous().behind(&twice).try_connect().is_err());
    assert!(origin.requests().is_empty());

    let log = gateway.process.stderr();
    assert_contains(&log, "127.0.0.1 is in proxy_protocol.from, but sent no PROXY header");
    assert_eq!(log.matches("proxy_protocol").count(), 1);
}

#[test]
fn no_other_address_may_send_one_and_a_reload_changes_the_list() {
    let (origin, gateway, _) = stage_with("", "");
    let headers = [proxy_line("198.51.100.7"), binary(PROXY, "198.51.100.7", 0)];
    let balanced = headers.map(|header| gateway.anonymous().behind(&header));
    for unlisted in ["", "proxy_protocol.from = ['127.0.0.2', '::1', '10.0.0.0/8']"] {
        gateway.reload(&format!("{unlisted}\n{}", origin.routes())).succeeds();
        assert!(balanced.iter().all(|client| client.try_connect().is_err()));
        assert_eq!(address_seen(&origin, &gateway.anonymous()), "127.0.0.1");
    }
    gateway.reload(&format!("{LISTED}\n{}", origin.routes())).succeeds();
    assert_eq!(balanced.map(|client| address_seen(&origin, &client)), ["198.51.100.7"; 2]);
}

#[test]
fn a_header_that_stalls_is_given_up() {
    let settings = format!("{LISTED}\nlimits.handshake_timeout = '200ms'");
    let (_origin, gateway, _) = stage_with(&settings, "");
    let mut tcp = gateway.tcp();
    tcp.send("PROXY TCP4 198.");
    assert_eq!(tcp.rest(), "");
    wait_until("it counts", || handshakes(&gateway, "timeout") == 1);
}

#[test]
fn a_health_check_is_not_a_failed_handshake() {
    let (_origin, gateway, _) = stage_with(LISTED, "");
    for header in [Vec::new(), b"PROXY UNKNOWN\r\n".to_vec(), binary(LOCAL, "0.0.0.0", 0)] {
        let mut tcp = gateway.tcp();
        tcp.send(header);
        tcp.socket().shutdown(Shutdown::Write).unwrap();
        assert_eq!(tcp.rest(), "");
    }
    wait_until("all count", || handshakes(&gateway, "health_check") == 3);
    assert!(!gateway.process.stderr().contains("proxy_protocol"));
}

#[test]
fn rates_are_counted_for_the_named_client() {
    let (_origin, gateway, _) =
        stage_with(&format!("{LISTED}\napproval.starts_per_minute = 1"), "");
    let is_limited = |address| {
        let call = post("/v1/enrollment/start", "{}").header("content-type", "application/json");
        gateway.anonymous().behind(&proxy_line(address)).send(call).status == 429
    };
    let addresses = ["198.51.100.1", "198.51.100.2", "198.51.100.1"];
    assert_eq!(addresses.map(is_limited), [false, false, true]);
}

#[test]
fn a_mistake_in_the_list_is_named() {
    let home = Home::new();
    for (entry, message) in [
        ("balancer.test", "is not an IP address, or a range"),
        ("10.0.0.0/33", "is not an IP address, or a range"),
        ("10.1.2.3/8", "write 10.1.2.3 or 10.0.0.0/8"),
    ] {
        let config = format!("proxy_protocol.from = ['{entry}']\n{}", route("/", "unix:unused"));
        home.write("gateway.toml", config);
        home.run("check-config gateway.toml").fails(message).fails("line 1");
    }
}

//! Handshakes and heads that never end.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::floods::siege::{ANONYMOUS_MEMORY, FEW_DESCRIPTORS, MANY_DESCRIPTORS, Siege};
use crate::kit::{PATIENCE, get, post, wait_until};

const HALF_A_HEAD: &str = "GET /public HTTP/1.1\r\nHost: localhost\r\nX-Slow: ";

/// Whole records with `length` bytes of a `ClientHello` that is a little longer.
fn unfinished_hello(length: usize) -> Vec<u8> {
    let mut message = vec![1, 0, 0xff, 0];
    message.resize(length, 0);
    let record = |part: &[u8]| {
        [&[0x16, 3, 1][..], &u16::try_from(part.len()).unwrap().to_be_bytes(), part].concat()
    };
    message.chunks(16 << 10).flat_map(record).collect()
}

#[test]
fn slow_handshakes_and_heads_time_out() {
    const EACH: u64 = 40;
    let siege = Siege::start(FEW_DESCRIPTORS, "");
    siege.reconfigure("limits.header_timeout = '1s'");
    let mut heads: Vec<_> = (0..EACH).map(|_| siege.anonymous().raw()).collect();
    wait_until("the drips are cut off", || {
        heads.retain_mut(|raw| raw.try_send("A").is_ok());
        heads.is_empty()
    });
    assert_eq!(siege.cut("header_timeout"), EACH);

    siege.reconfigure("limits.handshake_timeout = '300ms'");
    let mut hellos: Vec<_> = (0..EACH).map(|_| siege.tcp()).collect();
    for tcp in &mut hellos {
        let _ = tcp.try_send(unfinished_hello(10));
    }
    assert!(hellos.iter_mut().all(|tcp| tcp.rest().is_empty()));
    wait_until("all count", || {
        siege.metric(r#"drawbridge_handshakes_total{result="timeout"}"#) == EACH
    });
    siege.reconfigure("");
    siege.holds();
}

#[test]
fn at_the_connection_limit_the_oldest_anonymous_connection_gives_way() {
    const LIMIT: usize = 20;
    let siege = Siege::start(FEW_DESCRIPTORS, &format!("limits.connections = {LIMIT}"));
    let stall = |_| {
        let mut raw = siege.anonymous().raw();
        raw.send(HALF_A_HEAD);
        raw
    };
    let mut crowd: Vec<_> = (0..3 * LIMIT).map(stall).collect();
    // One seat is the agent's.
    let (oldest, newest) = crowd.split_at_mut(2 * LIMIT + 1);
    assert!(oldest.iter_mut().all(|raw| raw.rest().is_empty()));
    for raw in newest {
        raw.send("done\r\n\r\n");
        raw.reply().is_ok();
    }
    assert_eq!(siege.metric("drawbridge_connections_refused_total"), 0);
    siege.holds();
}

#[test]
fn large_unfinished_handshakes_stay_within_the_memory_budget() {
    const SIZE: usize = 1000;
    const BYTES: usize = 60 << 10;
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    let hello = unfinished_hello(BYTES);
    let mut crowd: Vec<_> = (0..SIZE).map(|_| siege.tcp()).collect();
    for tcp in &mut crowd {
        let _ = tcp.try_send(&hello);
    }
    siege.wait_evicted(SIZE, ANONYMOUS_MEMORY / BYTES);
    siege.holds();
}

#[test]
fn silent_connections_stay_within_the_memory_budget() {
    const SIZE: usize = 2500;
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    let _crowd: Vec<_> = (0..SIZE).map(|_| siege.tcp()).collect();
    siege.wait_evicted(SIZE, ANONYMOUS_MEMORY / (16 << 10));
    siege.holds();
}

#[test]
fn large_unfinished_heads_stay_within_the_memory_budget() {
    const SIZE: usize = 300;
    const BYTES: usize = 900 << 10;
    let siege = Siege::start(MANY_DESCRIPTORS, "limits.header_size = '1MiB'");
    let (head, client) = (HALF_A_HEAD.to_owned() + &"a".repeat(BYTES), siege.anonymous());
    let _crowd: Vec<_> = (0..SIZE)
        .map(|_| client.try_raw().and_then(|mut raw| raw.try_send(&head).map(|()| raw)))
        .collect();
    siege.wait_evicted(SIZE, ANONYMOUS_MEMORY / BYTES);
    siege.holds();
}

#[test]
fn idle_connections_are_not_charged_for_what_they_once_sent() {
    const SIZE: usize = 300;
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    let (client, body) = (siege.anonymous(), vec![0; 200 << 10]);
    let upload = |number| {
        // Time for the earlier ones to be parked, which does not show from outside.
        if number % 50 == 0 {
            std::thread::sleep(Duration::from_millis(300));
        }
        let mut connection = client.connect();
        connection.send(post("/public", body.clone())).is_ok();
        connection
    };
    let _crowd: Vec<_> = (0..SIZE).map(upload).collect();
    assert_eq!(siege.cut("evicted"), 0);
    siege.holds();
}

#[test]
fn an_agent_gets_in_while_the_evicted_keep_coming_back() {
    let siege = Siege::start(FEW_DESCRIPTORS, "");
    let (is_served, gateway) = (AtomicBool::new(false), &*siege);
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| {
            let deadline = Instant::now() + 2 * PATIENCE;
            let mut crowd: VecDeque<_> = (0..FEW_DESCRIPTORS).map(|_| gateway.tcp()).collect();
            while !is_served.load(Ordering::Relaxed) && Instant::now() < deadline {
                crowd.push_back(gateway.tcp());
                crowd.pop_front().unwrap().rest();
            }
        });
        siege.wait_evicted(FEW_DESCRIPTORS, 0);
        // On a loaded machine a handshake can outlast its grace.
        wait_until("the agent is served", || {
            let reply = siege.agent().try_connect().map(|mut new| new.try_send(get("/mcp")));
            matches!(reply, Ok(Ok(reply)) if reply.status == 200)
        });
        assert!(!flood.is_finished());
        is_served.store(true, Ordering::Relaxed);
    });
    siege.holds();
}

//! What one HTTP/2 connection can ask for at little cost to itself.

use std::iter::{from_fn, repeat_with};

use crate::enrollment::steps::{post_json, tool};
use crate::floods::siege::{MANY_DESCRIPTORS, Siege};
use crate::kit::{Frame, Frames, wait_until};

const WINDOW: u32 = 1 << 16;
const STREAMS: usize = 256;

/// Reads to the end of the connection, which the gateway must bring about.
#[track_caller]
fn assert_ended(mut frames: Frames) {
    const NO_ERROR: [u8; 4] = [0; 4];
    let farewell = from_fn(|| frames.read()).filter(|frame| frame.kind == Frame::GOAWAY).last();
    assert!(farewell.is_none_or(|frame| frame.payload[4..8] != NO_ERROR));
}

#[test]
fn streams_that_are_reset_at_once_end_the_connection() {
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    for client in [siege.anonymous(), siege.agent()] {
        let mut frames = Frames::open(&client, WINDOW);
        let pair = |id| [Frame::get(id, "/public/stall"), Frame::cancel(id)];
        siege.during(|| {
            let _ = frames.send(Frame::streams().take(5000).flat_map(pair));
            assert_ended(frames);
        });
    }
    assert!(siege.origin.requests().iter().filter(|seen| seen.target != "/mcp").count() < 2000);
    siege.holds();
}

#[test]
fn streams_that_are_reset_once_they_have_begun_end_the_connection() {
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    // The gateway waits for the body of the one, and for the origin's answer to the other.
    let heads: [fn(u32) -> Frame; 2] =
        [|id| Frame::head(id, "POST", "/rules"), |id| Frame::get(id, "/stall")];
    let clients = [siege.anonymous(), siege.agent()];
    for ((earlier, client), head) in (0..).zip(clients).zip(heads) {
        let mut frames = Frames::open(&client, WINDOW);
        let ids: Vec<_> = Frame::streams().take(20_000).collect();
        let rounds = ids.chunks(100).take_while(|ids| {
            // The second ping finds all of them begun.
            frames.send(ids.iter().copied().map(head)).is_ok()
                && (0..2).all(|_| frames.answers_ping())
                && frames.send(ids.iter().copied().map(Frame::cancel)).is_ok()
                && frames.answers_ping()
        });
        let rounds = siege.during(|| rounds.count());
        assert!((5..200).contains(&rounds), "{rounds} rounds");
        assert_eq!(siege.cut("reset_flood"), earlier + 1);
    }
    siege.holds();
}

#[test]
fn a_head_that_is_continued_for_ever_ends_the_connection() {
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    let empty = || Frame::new(Frame::CONTINUATION, 0, 1, []);
    let pieces: [&dyn Fn() -> Frame; 2] = [&empty, &|| empty().header("x-more", &"a".repeat(100))];
    for piece in pieces {
        let mut frames = Frames::open(&siege.anonymous(), WINDOW);
        frames.send([Frame { flags: 0, ..Frame::get(1, "/public") }]).unwrap();
        let _ = frames.send(repeat_with(piece).take(5000));
        assert_ended(frames);
    }
    assert_eq!(siege.origin.requests().len(), 1);
    siege.holds();
}

#[test]
fn heads_that_grow_when_they_are_decompressed_stay_within_the_memory_budget() {
    const SIZE: usize = 20;
    /// `accept-language`, by its place in the static table.
    const ONE_BYTE_HEADER: u8 = 0x80 + 17;
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    let head = |id| {
        let mut head = Frame::head(id, "POST", "/rules");
        head.payload.extend([ONE_BYTE_HEADER; 1000]);
        head
    };
    let mut crowd: Vec<_> = (0..SIZE).map(|_| Frames::open(&siege.anonymous(), WINDOW)).collect();
    for frames in &mut crowd {
        let _ = frames.send(Frame::streams().take(STREAMS / 4).map(head));
    }
    siege.wait_evicted(SIZE, 4);
    siege.holds();
}

#[test]
fn responses_that_are_never_read_stay_within_the_memory_budget() {
    const SIZE: usize = 12;
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    let mut crowd: Vec<_> = (0..SIZE).map(|_| Frames::open(&siege.anonymous(), 1)).collect();
    for frames in &mut crowd {
        let _ = frames.send(Frame::streams().take(64).map(|id| Frame::get(id, "/public/flood")));
    }
    siege.wait_evicted(SIZE, 3);
    wait_until("the origin is let go", || {
        siege.origin.requests().iter().filter(|seen| !seen.has_ended()).count() <= 3 * 64 + 1
    });
    siege.holds();
}

#[test]
fn more_mcp_headers_than_http1_could_carry_are_refused() {
    let siege = Siege::start(MANY_DESCRIPTORS, "");
    let send = |count| {
        let call = post_json("/rules", tool("ping"));
        let call = (0..count).fold(call, |call, n| call.header(&format!("mcp-param-{n}"), "x"));
        siege.anonymous().http2().send(call)
    };
    send(64).is_ok();
    send(101).is_error(400, "header_mismatch");
    siege.holds();
}

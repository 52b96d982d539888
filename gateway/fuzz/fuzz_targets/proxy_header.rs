//! A PROXY header reads the same however it arrives, and names the address that is written in it.

#![no_main]

use std::net::IpAddr;

use drawbridge_edge::fuzzing::{MAX_PROXY_HEADER_BYTES, proxy_header};

const STARTS: [&[u8]; 5] =
    [b"", b"PROXY ", b"PROXY TCP4 1.2.3.4 5.6.7.8 ", b"PROXY TCP6 ::1 ::", b"\r\n\r\n\0\r\nQUIT\n"];

/// Read by position, as the specification lays it out.
fn client_in(header: &[u8]) -> Option<IpAddr> {
    if header.starts_with(b"PROXY ") {
        let words: Vec<_> = str::from_utf8(header).expect("text").split(' ').collect();
        return words[1].starts_with("TCP").then(|| words[2].parse().expect("an address"));
    }
    match (header[12], header[13] >> 4) {
        (0x21, 1) => header[16..].first_chunk::<4>().copied().map(IpAddr::from),
        (0x21, 2) => header[16..].first_chunk::<16>().copied().map(IpAddr::from),
        _ => None,
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((choice, rest)) = input.split_first() else { return };
    let bytes = [STARTS[usize::from(*choice) % STARTS.len()], rest].concat();
    let whole = proxy_header(&bytes);
    // The reader takes bytes off the socket for as long as it is asked for more.
    let settled = (0..=bytes.len()).find(|end| proxy_header(&bytes[..*end]) != Ok(None));
    assert!(settled.unwrap_or(bytes.len() + 1) <= MAX_PROXY_HEADER_BYTES);
    assert_eq!(settled.map_or(Ok(None), |end| proxy_header(&bytes[..end])), whole);
    if let Ok(Some((length, client))) = whole {
        assert_eq!(settled, Some(length));
        assert_eq!(client, client_in(&bytes[..length]));
    }
});

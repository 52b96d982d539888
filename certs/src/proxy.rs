//! The way out through `HTTPS_PROXY`, chosen as curl chooses it. Connecting blocks.

use std::fmt;
use std::io::{self, Read as _, Write as _};
use std::net::{IpAddr, TcpStream, ToSocketAddrs as _};
use std::time::{Duration, Instant};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;

/// The first that is set counts.
const PROXY_VARIABLES: [&str; 4] = ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"];
const EXCEPTION_VARIABLES: [&str; 2] = ["no_proxy", "NO_PROXY"];
const DEFAULT_PORT: u16 = 1080;
/// Of the proxy's answer to CONNECT.
const MAX_HEAD: usize = 16 << 10;

/// A tunnel that is yet to be opened. It prints as the proxy's address, without any password.
pub struct Tunnel {
    /// As the variable has it.
    proxy: String,
    /// The host and port at the far end.
    target: String,
}

impl Tunnel {
    /// `None` if the environment names no proxy for this host.
    pub fn to(host: &str, port: u16) -> Option<Self> {
        let first = |names: &[&str]| {
            let mut values = names.iter().filter_map(|name| std::env::var(name).ok());
            values.find(|value| !value.trim().is_empty())
        };
        let proxy = first(&PROXY_VARIABLES)?.trim().to_owned();
        if first(&EXCEPTION_VARIABLES).is_some_and(|list| is_excepted(host, &list)) {
            return None;
        }
        let target =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        Some(Self { proxy, target })
    }

    /// Returns a non-blocking socket to the far end. An error names the proxy.
    pub fn open(&self, patience: Duration) -> io::Result<TcpStream> {
        self.try_open(Instant::now() + patience).map_err(|error| {
            let is_late =
                matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut);
            let cause = if is_late { "it does not answer".to_owned() } else { error.to_string() };
            io::Error::other(format!("the proxy {self} failed: {cause}"))
        })
    }

    fn try_open(&self, deadline: Instant) -> io::Result<TcpStream> {
        let left = || match deadline.saturating_duration_since(Instant::now()) {
            Duration::ZERO => Err(io::Error::from(io::ErrorKind::TimedOut)),
            left => Ok(left),
        };
        let (scheme, user, address) = self.parts();
        if !scheme.eq_ignore_ascii_case("http") {
            return Err(io::Error::other("only an http:// proxy can be used"));
        }
        let has_port = address.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
        let address =
            if has_port { address.to_owned() } else { format!("{address}:{DEFAULT_PORT}") };
        let mut connected = Err(io::Error::other("it has no address"));
        for address in address.to_socket_addrs()? {
            connected = connected.or_else(|_| TcpStream::connect_timeout(&address, left()?));
        }
        let mut tcp = connected?;

        let login = user.map(|user| {
            let user = if user.contains(':') { user.to_owned() } else { format!("{user}:") };
            let encoded = STANDARD.encode(percent_decode_str(&user).collect::<Vec<_>>());
            format!("Proxy-Authorization: Basic {encoded}\r\n")
        });
        let (target, login) = (&self.target, login.unwrap_or_default());
        tcp.write_all(
            format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{login}\r\n").as_bytes(),
        )?;
        // A byte at a time, since whatever follows the head belongs to the tunnel.
        let (mut head, mut byte) = (Vec::new(), [0]);
        while !head.ends_with(b"\r\n\r\n") && !head.ends_with(b"\n\n") {
            tcp.set_read_timeout(Some(left()?))?;
            if head.len() == MAX_HEAD || tcp.read(&mut byte)? == 0 {
                return Err(io::Error::other("its answer is not HTTP"));
            }
            head.extend(byte);
        }
        let status =
            String::from_utf8_lossy(&head).split_whitespace().nth(1).map(str::parse::<u16>);
        match status {
            Some(Ok(200..300)) => tcp.set_nonblocking(true).map(|()| tcp),
            Some(Ok(407)) => Err(io::Error::other("it wants a user and password (407)")),
            Some(Ok(status)) => Err(io::Error::other(format!("it answered {status}"))),
            _ => Err(io::Error::other("its answer is not HTTP")),
        }
    }

    /// The scheme, the user with the password, and the address.
    fn parts(&self) -> (&str, Option<&str>, &str) {
        let (scheme, rest) = self.proxy.split_once("://").unwrap_or(("http", &self.proxy));
        let (user, rest) =
            rest.rsplit_once('@').map_or((None, rest), |(it, rest)| (Some(it), rest));
        (scheme, user, rest.split('/').next().unwrap_or_default())
    }
}

impl fmt::Display for Tunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.parts().2)
    }
}

/// A name covers its subdomains, and an address or a range covers only hosts written as addresses.
fn is_excepted(host: &str, list: &str) -> bool {
    let bare = |name: &str| name.trim_matches(['.', '[', ']']).to_ascii_lowercase();
    let host = bare(host);
    let covers = |entry: String| match host.parse::<IpAddr>() {
        Ok(address) => {
            entry.parse() == Ok(address)
                || entry.parse::<IpNet>().is_ok_and(|it| it.contains(&address))
        }
        Err(_) => host == entry || host.ends_with(&format!(".{entry}")),
    };
    list.trim() == "*" || list.split([',', ' ']).filter(|it| !it.is_empty()).map(bare).any(covers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exceptions_are_read_as_curl_reads_them() {
        for (host, list, expected) in [
            ("mcp.example.com", "*", true),
            ("mcp.example.com", "other.test, EXAMPLE.com", true),
            ("example.com.", ".example.com", true),
            ("notexample.com", "example.com", false),
            ("example.com", "mcp.example.com,,", false),
            ("10.1.2.3", "10.0.0.0/8", true),
            ("11.1.2.3", "10.0.0.0/8,2.3", false),
            ("::1", "localhost,0::1", true),
            ("localhost", "127.0.0.1", false),
        ] {
            assert_eq!(is_excepted(host, list), expected, "{host} in {list}");
        }
    }
}

//! A browser at the console, and a look at what the gateway has stored.

use std::collections::BTreeMap;
use std::net::TcpStream;

use crate::kit::{Gateway, PATIENCE, Raw, Reply, wait_for};

#[derive(Clone, Default)]
pub(crate) struct Browser {
    pub(crate) cookies: BTreeMap<String, String>,
    /// The console's path, once logged in.
    base: String,
}

impl Browser {
    /// Logs in with a new link.
    #[track_caller]
    pub(crate) fn operator(gateway: &Gateway) -> Self {
        Self::open(gateway, &link(gateway)).unwrap()
    }

    /// `None` if the link is refused.
    #[track_caller]
    pub(crate) fn open(gateway: &Gateway, link: &str) -> Option<Self> {
        let mut browser = Self::default();
        let reply = browser.send(gateway, &format!("GET {}", target(link)), "");
        assert!(matches!(reply.status, 303 | 403), "{reply:?}");
        reply.header("location")?.clone_into(&mut browser.base);
        Some(browser)
    }

    pub(crate) fn get(&mut self, gateway: &Gateway, page: &str) -> Reply {
        self.send(gateway, &format!("GET {}{page}", self.base), "")
    }

    pub(crate) fn post(&mut self, gateway: &Gateway, page: &str, form: &str) -> Reply {
        self.send(gateway, &format!("POST {}{page}", self.base), form)
    }

    /// The field that each of the session's forms carries.
    #[track_caller]
    pub(crate) fn csrf(&mut self, gateway: &Gateway) -> String {
        format!("csrf={}", field(self.get(gateway, "agents").is_ok(), "csrf"))
    }

    fn send(&mut self, gateway: &Gateway, line: &str, body: &str) -> Reply {
        let address = wait_for("the console's address", || {
            let printed = gateway.process.stdout();
            Some(printed.split_once("console is at http://")?.1.split_once(';')?.0.to_owned())
        });
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let pairs: Vec<_> =
            self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let (cookie, length) =
            (format!("Cookie: {}", pairs.join("; ")), format!("Content-Length: {}", body.len()));
        let mut raw = Raw::new(socket);
        raw.request(line, &[&cookie, &length]);
        raw.send(body);
        let reply = raw.reply();
        for set in reply.headers.get_all("set-cookie") {
            let (name, value) =
                set.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.insert(name.to_owned(), value.to_owned());
        }
        self.cookies.retain(|_, value| !value.is_empty());
        reply
    }
}

#[track_caller]
pub(crate) fn link(gateway: &Gateway) -> String {
    crate::enrollment::steps::text(&gateway.json("console")["url"])
}

/// The path and the query, which is all of a URL that two nodes have in common here.
pub(crate) fn target(url: &str) -> String {
    url.parse::<http::Uri>().unwrap().path_and_query().unwrap().to_string()
}

/// The value of a form's hidden field.
#[track_caller]
pub(crate) fn field(page: &Reply, name: &str) -> String {
    let text = page.text();
    let (_, rest) = text.split_once(&format!(r#"name="{name}" value=""#)).unwrap();
    rest.split('"').next().unwrap().to_owned()
}

pub(crate) fn store(gateway: &Gateway) -> String {
    String::from_utf8_lossy(&std::fs::read(gateway.path("data/store.redb")).unwrap()).into_owned()
}

/// Runs `count` attempts at the same time, and returns what each gave.
pub(crate) fn at_once<T: Send>(count: usize, attempt: impl Fn() -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(&attempt)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

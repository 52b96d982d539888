//! A git repository beside a gateway.

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::kit::{Gateway, Identity, Outcome, column, route};

pub(crate) const NAME: &str = "example.test/acme/widgets";

pub(crate) struct Repo<'a> {
    gateway: &'a Gateway,
    directory: PathBuf,
}

/// No request goes to its origin.
pub(crate) fn gateway(settings: &str) -> Gateway {
    Gateway::start(&format!("{settings}\n{}", route("/", "unix:unused.sock")))
}

pub(crate) fn url(gateway: &Gateway) -> String {
    format!("https://localhost:{}", gateway.address.port())
}

/// Issues an identity that may sign for `acme`, into the directory of its name.
#[track_caller]
pub(crate) fn signer(gateway: &Gateway, agent: &str, flags: &str) -> Identity {
    let issue = format!("issue {agent} --sponsor alice --scope sign:acme/* --out {agent} {flags}");
    gateway.run(&issue).succeeds();
    Identity::load(&gateway.path(agent))
}

impl<'a> Repo<'a> {
    /// With an origin that is never contacted.
    pub(crate) fn new(gateway: &'a Gateway, init_flags: &str) -> Self {
        let repo = Self::open(gateway);
        std::fs::create_dir(&repo.directory).unwrap();
        repo.git(&format!("init -b main {init_flags}")).succeeds();
        repo.git("remote add origin git@Example.test:acme/widgets.git").succeeds();
        repo
    }

    pub(crate) fn open(gateway: &'a Gateway) -> Self {
        Self { gateway, directory: gateway.path("a repo") }
    }

    /// Set up to sign as a new agent called `bot`.
    pub(crate) fn signing(gateway: &'a Gateway) -> (Self, Identity) {
        let (repo, identity) = (Self::new(gateway, ""), signer(gateway, "bot", ""));
        repo.sign_as("bot");
        (repo, identity)
    }

    #[track_caller]
    pub(crate) fn sign_as(&self, directory: &str) {
        self.run(&format!("git setup --identity ../{directory}")).succeeds().prints(NAME);
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.directory.join(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.directory.join(name)).unwrap()
    }

    pub(crate) fn git(&self, line: &str) -> Outcome {
        Outcome::of(self.enter(Command::new("git").args(line.split_whitespace())))
    }

    pub(crate) fn run(&self, line: &str) -> Outcome {
        Outcome::of(self.enter(&mut self.gateway.command(line)))
    }

    #[track_caller]
    pub(crate) fn output(&self, line: &str) -> String {
        self.git(line).succeeds().stdout.trim_end().to_owned()
    }

    /// Makes a commit, and returns its id.
    #[track_caller]
    pub(crate) fn commit(&self, flags: &str) -> String {
        self.git(&format!("commit --allow-empty -m work {flags}")).succeeds();
        self.output("rev-parse HEAD")
    }

    /// Replaces `HEAD` with an edited copy of a commit.
    pub(crate) fn forge(&self, commit: &str, edit: impl FnOnce(&str) -> String) {
        let object = self.git(&format!("cat-file commit {commit}")).stdout;
        let forged = edit(&object);
        assert_ne!(forged, object);
        self.write(".git/forged", forged);
        let id = self.output("hash-object -t commit -w --literally .git/forged");
        self.git(&format!("update-ref HEAD {id}")).succeeds();
    }

    /// The gate's report. Its exit status must agree with it.
    #[track_caller]
    pub(crate) fn report(&self, arguments: &str) -> Value {
        let outcome = self.run(&format!("git verify --json {arguments}"));
        let report = outcome.json();
        assert!(report["commits"].is_array(), "{outcome:?}");
        let is_good = column(&report["commits"], "verdict").iter().all(|it| *it == "good");
        assert_eq!(outcome.status, Some(i32::from(!is_good)), "{outcome:?}");
        report
    }

    /// Oldest first, with spaces between.
    #[track_caller]
    pub(crate) fn verdicts(&self, arguments: &str) -> String {
        column(&self.report(arguments)["commits"], "verdict").join(" ")
    }

    /// Keeps out the machine's own git configuration, and any repository around the tests.
    fn enter<'c>(&self, command: &'c mut Command) -> &'c mut Command {
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("GIT_")) {
            command.env_remove(name);
        }
        for role in ["AUTHOR", "COMMITTER"] {
            command.env(format!("GIT_{role}_NAME"), "Tester");
            command.env(format!("GIT_{role}_EMAIL"), "tester@example.test");
        }
        command.env("GIT_CONFIG_GLOBAL", "/dev/null").env("GIT_CONFIG_NOSYSTEM", "1");
        command.current_dir(&self.directory)
    }
}

//! A stand-in for a container: a folder as its file system, and a loopback address of its own, on which its fixed ports are free.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use regex::{Captures, Regex};
use tempfile::TempDir;

use crate::process::{Process, eventually};

/// The address for each host name.
pub type Hosts = BTreeMap<String, String>;

/// An address that no other container has, in this run of the tests or in one beside it.
pub fn new_address() -> String {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let pid = std::process::id();
    format!("127.{}.{}.{}", 1 + pid / 256 % 254, pid % 256, NEXT.fetch_add(1, Relaxed))
}

/// The body of a successful answer.
pub fn curl(arguments: &[&str]) -> Option<String> {
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--fail", "--silent", "--noproxy", "*", "--max-time", "60"]).args(arguments);
    let output = curl.output().expect("curl is installed");
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into())
}

pub struct Container {
    /// Before `root`, so that the process ends before its files are removed.
    pub process: Option<Process>,
    pub address: String,
    pub variables: BTreeMap<String, String>,
    hosts: Hosts,
    root: TempDir,
}

impl Container {
    pub fn new(address: &str, hosts: &Hosts) -> Self {
        let mut hosts = hosts.clone();
        hosts.extend(["0.0.0.0", "127.0.0.1", ""].map(|own| (own.into(), address.into())));
        Self {
            process: None,
            address: address.into(),
            variables: BTreeMap::new(),
            hosts,
            root: tempfile::tempdir().unwrap(),
        }
    }

    /// Where a path within the container really is.
    pub fn path(&self, inside: &str) -> PathBuf {
        self.root.path().join(inside.trim_start_matches('/'))
    }

    /// Puts the real paths and addresses in place of those within the container. An unknown host fails the test, so
    /// nothing is sent beyond loopback.
    pub fn localize(&self, text: &str) -> String {
        let ports = Regex::new(r"([\w.-]*):(9\d\d\d|1\d\d\d\d)\b").unwrap();
        let text = ports.replace_all(text, |found: &Captures<'_>| {
            format!(
                "{}:{}",
                self.hosts.get(&found[1]).unwrap_or_else(|| panic!("no host has {}", &found[0])),
                &found[2]
            )
        });
        let paths = Regex::new(r#"(^|[ ="])(/(etc|var|data|prometheus)\b)"#).unwrap();
        let text = paths.replace_all(&text, format!("${{1}}{}${{2}}", self.root.path().display()));
        text.replace("/usr/local/bin/promtier", env!("CARGO_BIN_EXE_promtier"))
    }

    /// Adds or replaces a file, in one step.
    pub fn put(&self, inside: &str, text: &str) {
        let (path, draft) = (self.path(inside), self.path("draft"));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&draft, self.localize(text)).and_then(|()| fs::rename(draft, path)).unwrap();
    }

    /// Makes `program` a command within the container.
    pub fn command(&self, mut program: Command, arguments: &[impl AsRef<str>]) -> Command {
        program.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        program.envs(self.variables.iter().map(|(name, value)| (name, self.localize(value))));
        program.args(arguments.iter().map(|argument| self.localize(argument.as_ref()))).current_dir(&self.root);
        program
    }

    pub fn start(&mut self, program: Command, arguments: &[impl AsRef<str>]) {
        self.process = None;
        self.process = Some(Process::start(&mut self.command(program, arguments), self.path("log")));
    }

    pub fn log(&self) -> String {
        self.process.as_ref().unwrap().log()
    }

    /// Waits until a command within the container succeeds.
    pub fn wait_for(&self, words: &[impl AsRef<str>]) {
        let mut command = self.command(Command::new(words[0].as_ref()), &words[1..]);
        eventually(&format!("{command:?} to succeed"), || command.output().unwrap().status.success().then_some(()));
    }
}

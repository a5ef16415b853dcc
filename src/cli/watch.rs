//! `--watch-config`: reloads the settings when their files change, where nothing can send a signal, as in Kubernetes.
//!
//! The files are polled, since a mounted ConfigMap changes by a swap of links, and a network file system reports nothing.

use std::time::Duration;

use clap::ArgMatches;
use rustix::process::{Signal, getpid, kill_process};

use super::gather;
use super::sources::SettingTexts;
use crate::io::text_file;

/// The same as for the auth file and the TLS files, which the server watches itself.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// What a reload would read.
#[derive(Clone, PartialEq)]
struct Contents {
    settings: String,
    rules: Vec<Result<String, String>>,
}

impl Contents {
    fn of(texts: &SettingTexts) -> Self {
        let rules = texts.rule_files().into_iter().map(text_file::read_repeatably).collect();
        Self { settings: texts.to_toml(), rules }
    }
}

pub struct Watcher {
    matches: ArgMatches,
    at_start: Contents,
}

impl Watcher {
    pub fn new(matches: &ArgMatches, running: &SettingTexts) -> Self {
        Self { matches: matches.clone(), at_start: Contents::of(running) }
    }

    /// Watches for as long as the process lives.
    pub fn start(self) -> Result<(), String> {
        let thread = std::thread::Builder::new().name("watch-config".into()).spawn(|| self.run());
        thread.map(drop).map_err(|error| format!("cannot start threads: {error}"))
    }

    fn run(self) {
        let mut tried = Ok(self.at_start);
        let mut previous = tried.clone();
        loop {
            std::thread::sleep(POLL_INTERVAL);
            // A faulty file counts as a change too, so that the reload reports the fault.
            let current = gather(&self.matches).map(|texts| Contents::of(&texts));
            // Two reads in a row must agree, as a half-written file would set a part of the settings back.
            if current == previous && current != tried {
                tracing::info!("the config file or the relabelling rules have changed");
                if let Err(error) = kill_process(getpid(), Signal::HUP) {
                    tracing::error!("cannot begin a reload: {error}");
                }
                tried = current.clone();
            }
            previous = current;
        }
    }
}

//! Records how far an import has come, in a small text file that exists until the import has finished.
//!
//! The file only saves work: sending a sample again changes nothing, so an import continues if the file cannot be
//! written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

/// What stands between the time and the hash of the blocks.
const OF_BLOCKS: &str = " of the blocks ";

/// How far an import has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The time up to which all samples have been acknowledged.
    pub done_ms: i64,
    /// Stands for the blocks that began by that time, if the source is blocks.
    pub blocks_hash: Option<u64>,
}

impl Checkpoint {
    fn parse(text: &str) -> Option<Self> {
        let (time, blocks_hash) = match text.split_once(OF_BLOCKS) {
            Some((time, hash)) => (time, Some(u64::from_str_radix(hash, 16).ok()?)),
            None => (text, None),
        };
        Some(Self { done_ms: time.parse().ok()?, blocks_hash })
    }
}

/// The state file of one import.
pub struct StateFile {
    path: PathBuf,
    /// The text before the time. Its hash distinguishes this import from one of other servers, series or times.
    heading: String,
    is_failing: bool,
}

impl StateFile {
    /// `job` describes the import. Without a path, each job has its own file in the working directory.
    pub fn new(path: Option<PathBuf>, job: &str) -> Self {
        let job = format!("{:016x}", xxhash_rust::xxh3::xxh3_64(job.as_bytes()));
        let path = path.unwrap_or_else(|| format!("promtier-import-{job}.state").into());
        Self {
            path,
            heading: format!("promtier import {job} is done up to and including the millisecond "),
            is_failing: false,
        }
    }

    pub fn path(&self) -> std::path::Display<'_> {
        self.path.display()
    }

    /// `None` if there is no file.
    pub fn load(&self) -> Result<Option<Checkpoint>, String> {
        if !self.path.exists() {
            return Ok(None);
        }
        let text = crate::io::text_file::read(&self.path).map_err(|error| format!("{}: {error}", self.path()))?;
        let rest = text.strip_prefix(&self.heading).and_then(|rest| rest.strip_suffix('\n'));
        rest.and_then(|rest| Checkpoint::parse(rest.trim_end())).map(Some).ok_or_else(|| {
            format!(
                "{}: is not the state of an import with these URLs, selectors, times, labels and headers; name another file",
                self.path()
            )
        })
    }

    /// Replaces the file atomically. Returns a warning for the first of consecutive failures.
    pub fn save(&mut self, Checkpoint { done_ms, blocks_hash }: Checkpoint) -> Option<String> {
        let blocks = blocks_hash.map_or(String::new(), |hash| format!("{OF_BLOCKS}{hash:016x}"));
        let write = || -> io::Result<()> {
            let unfinished = self.path.with_added_extension("tmp");
            let mut file = File::create(&unfinished)?;
            writeln!(file, "{}{done_ms}{blocks}", self.heading)?;
            file.sync_data()?;
            fs::rename(unfinished, &self.path)
        };
        let error = write().err();
        let was_failing = std::mem::replace(&mut self.is_failing, error.is_some());
        error
            .filter(|_| !was_failing)
            .map(|error| format!("{}: {error}; a new run would repeat this work", self.path()))
    }

    pub fn remove(&self) -> Result<(), String> {
        match fs::remove_file(&self.path) {
            Err(error) if self.path.exists() => Err(format!("{}: cannot remove it: {error}", self.path())),
            _ => Ok(()),
        }
    }
}

//! A ledger: a small collection that lives in memory, and is made durable by one file of its changes.
//!
//! A change is made in memory first. [`Ledger::commit`] then fsyncs all pending changes of all threads as a group, and
//! costs one comparison if there are none. The file is only appended to or replaced whole, so a copy taken at any
//! moment is a sound ledger. The file is replaced when it has doubled, and whenever its end cannot be trusted: after a
//! failed write, and after a restart, since an fsync may have failed before the restart.

use std::sync::atomic::{AtomicU64, Ordering};

use super::format::{FileKind, HEADER_BYTES};
use super::records;
use crate::io::{File, Folder, Result};
use crate::model::varint::{Malformed, Reader};
use crate::sync::{MappedRwLockReadGuard, Mutex, Rank, RwLock, RwLockReadGuard, RwLockWriteGuard, rank};

/// Below this size, a file is not worth replacing.
const MIN_REWRITE_BYTES: u64 = 256 << 10;
/// A rewritten file is cut into records of about this size, which bounds what one damaged byte can destroy.
const RECORD_BYTES: usize = 16 << 10;

/// The state that a ledger holds in memory. The ledger's file is a sequence of self-contained entries.
pub trait Contents {
    /// The rank of the lock on the contents.
    type Rank: Rank;
    const FILE_NAME: &str;
    const KIND: FileKind;
    /// What an error calls a record of the file.
    const RECORD_NAME: &str;

    /// Reads one entry, and makes the change that it stands for.
    fn replay(&mut self, entry: &mut Reader<'_>) -> std::result::Result<(), Malformed>;

    /// Writes entries that bring empty contents to this state.
    fn dump(&self, entries: &mut Dump);
}

/// Builds the bytes of a rewritten ledger file.
pub struct Dump {
    file: Vec<u8>,
    record: Vec<u8>,
}

impl Dump {
    /// Returns the buffer to which the next entry is appended.
    pub fn entry(&mut self) -> &mut Vec<u8> {
        if self.record.len() >= RECORD_BYTES {
            self.end_record();
        }
        &mut self.record
    }

    fn end_record(&mut self) {
        records::put(&mut self.file, 0, &self.record);
        self.record.clear();
    }
}

/// Contents in memory whose changes are appended to a log file, and committed in groups.
pub struct Ledger<C: Contents> {
    folder: Folder,
    state: RwLock<State<C>, C::Rank>,
    /// How many changes have been made, and how many of them are durable.
    changes: AtomicU64,
    committed: AtomicU64,
    /// The file to append to. `None` if the next commit must replace the file.
    log: Mutex<Option<OpenLog>, rank::LedgerFile>,
}

struct State<C> {
    contents: C,
    /// The entries that no commit has taken yet.
    unlogged: Vec<u8>,
}

/// A ledger's file whose end can be trusted, so that it can be appended to.
struct OpenLog {
    file: File,
    size_bytes: u64,
    rewrite_at_bytes: u64,
}

impl<C: Contents> Ledger<C> {
    /// Creates an empty file if there is none, so that a missing file means data loss from then on. With `is_expected`,
    /// the file should exist already, and its absence is reported.
    pub fn create_if_missing(folder: &Folder, is_expected: bool) -> Result<()> {
        if folder.list()?.iter().any(|name| name == C::FILE_NAME) {
            return Ok(());
        }
        if is_expected {
            folder.existing(C::FILE_NAME).report_fault("is missing", "its entries are lost, and no sample is");
        }
        // A full disk should not stop queries.
        let made = folder.replace(C::FILE_NAME, &C::KIND.header());
        made.or_else(|error| if is_expected && error.is_disk_full() { Ok(()) } else { Err(error) })
    }

    /// Replays the file, if there is one, into `contents`. Only the damaged records are lost.
    pub fn open(folder: Folder, mut contents: C) -> Result<Self> {
        let has_entries = match folder.open(C::FILE_NAME) {
            Ok(file) => {
                replay(&file, &mut contents)?;
                file.size()? > HEADER_BYTES as u64
            }
            Err(error) if error.is_not_found() => false,
            Err(error) => return Err(error),
        };
        let state = RwLock::new(State { contents, unlogged: Vec::new() });
        Ok(Self { folder, state, changes: u64::from(has_entries).into(), committed: 0.into(), log: Mutex::new(None) })
    }

    /// The contents, with any changes that are not durable yet.
    pub fn read(&self) -> MappedRwLockReadGuard<'_, C> {
        RwLockReadGuard::map(self.state.read(), |state| &state.contents)
    }

    /// Changes the contents. `change` appends an entry to its second argument for each change that must survive a
    /// restart.
    pub fn change<T>(&self, change: impl FnOnce(&mut C, &mut Vec<u8>) -> T) -> T {
        let State { contents, unlogged } = &mut *self.state.write();
        let before = unlogged.len();
        let outcome = change(contents, unlogged);
        self.changes.fetch_add(u64::from(unlogged.len() > before), Ordering::SeqCst);
        outcome
    }

    /// Makes durable every change that was visible before this call.
    pub fn commit(&self) -> Result<()> {
        self.commit_first(self.changes())
    }

    /// How many changes have been made.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    /// Makes at least the first `wanted` changes durable.
    pub fn commit_first(&self, wanted: u64) -> Result<()> {
        let is_done = || self.committed.load(Ordering::SeqCst) >= wanted;
        if is_done() {
            return Ok(());
        }
        let log = &mut *self.log.lock();
        if is_done() { Ok(()) } else { self.write(log) }
    }

    /// Replaces the file with the contents in memory, so that the file also has the changes for which no entry was
    /// made.
    pub fn rewrite(&self) -> Result<()> {
        let log = &mut *self.log.lock();
        *log = None;
        if self.changes.load(Ordering::SeqCst) == 0 {
            return Ok(());
        }
        // Should this fail, the next commit tries again.
        self.changes.fetch_add(1, Ordering::SeqCst);
        self.write(log)
    }

    /// Writes the file again if it has been removed since [`Self::create_if_missing`].
    pub fn rewrite_if_missing(&self) -> Result<()> {
        let log = &mut *self.log.lock();
        match self.folder.open(C::FILE_NAME) {
            Err(error) if error.is_not_found() => *log = None,
            opened => return opened.map(drop),
        }
        // Should this fail, the next commit tries again.
        self.changes.fetch_add(1, Ordering::SeqCst);
        self.write(log)?;
        self.folder.existing(C::FILE_NAME).report_fault("was removed", "nothing is lost: it has been written again");
        Ok(())
    }

    fn write(&self, slot: &mut Option<OpenLog>) -> Result<()> {
        let mut state = self.state.write();
        let unlogged = std::mem::take(&mut state.unlogged);
        let changes = self.changes.load(Ordering::SeqCst);
        let state = RwLockWriteGuard::downgrade(state);
        let appendable = slot.take().filter(|log| log.size_bytes + (unlogged.len() as u64) < log.rewrite_at_bytes);
        let log = match appendable {
            Some(log) => {
                drop(state);
                log.append(&unlogged)?
            }
            None => {
                let mut dump = Dump { file: C::KIND.header(), record: Vec::new() };
                state.contents.dump(&mut dump);
                drop(state);
                dump.end_record();
                self.folder.replace(C::FILE_NAME, &dump.file)?;
                let size_bytes = dump.file.len() as u64;
                let file = self.folder.open_writable(C::FILE_NAME)?;
                OpenLog { file, size_bytes, rewrite_at_bytes: MIN_REWRITE_BYTES.max(2 * size_bytes) }
            }
        };
        *slot = Some(log);
        self.committed.store(changes, Ordering::SeqCst);
        Ok(())
    }
}

impl OpenLog {
    fn append(mut self, entries: &[u8]) -> Result<Self> {
        let mut record = Vec::new();
        records::put(&mut record, self.size_bytes, entries);
        self.file.write_at(self.size_bytes, &record)?;
        self.file.sync()?;
        self.size_bytes += record.len() as u64;
        Ok(self)
    }
}

fn replay<C: Contents>(file: &File, contents: &mut C) -> Result<()> {
    let mut malformed = None;
    let scan = records::scan(file, C::KIND, |offset, record| {
        let mut entries = Reader(record);
        while !entries.is_empty() {
            if contents.replay(&mut entries).is_err() {
                malformed.get_or_insert(offset);
                break;
            }
        }
        Ok(())
    })?;
    if let Some(offset) = scan.hole.or(malformed) {
        file.report_damage(C::RECORD_NAME, offset, "its entries are lost, and the other records are kept");
    }
    Ok(())
}

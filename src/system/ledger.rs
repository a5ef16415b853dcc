//! A ledger: a small collection that lives in memory, and is made durable by one file of its changes.
//!
//! A change is made in memory first, and [`Ledger::commit`] then syncs all that are waiting, whoever made them. When
//! nothing waits, a commit costs one comparison. The file only ever grows at its end or is replaced whole, so a copy
//! taken at any moment is a sound ledger. It is replaced when it has doubled, and whenever its end cannot be trusted:
//! after a failed write, and after a restart, since a sync may have failed before it.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::format::{FileKind, HEADER_BYTES};
use super::{File, Folder, Result, records};
use crate::model::varint::{Malformed, Reader};

/// Below this a file is not worth replacing.
const MIN_REWRITE_BYTES: u64 = 256 << 10;
/// A rewritten file is cut into records of about this size, which is what a damaged byte costs.
const RECORD_BYTES: usize = 16 << 10;

/// What a ledger holds. Its file is a run of entries, each of which stands alone.
pub trait Contents {
    const FILE_NAME: &str;
    const KIND: FileKind;
    /// What an error calls a record of the file.
    const RECORD_NAME: &str;

    /// Reads one entry, and makes the change that it stands for.
    fn replay(&mut self, entry: &mut Reader<'_>) -> std::result::Result<(), Malformed>;

    /// Writes entries that bring empty contents to this state.
    fn dump(&self, entries: &mut Dump);
}

/// A file in the making.
pub struct Dump {
    file: Vec<u8>,
    record: Vec<u8>,
}

impl Dump {
    /// Where to append the next entry.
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

pub struct Ledger<C> {
    folder: Folder,
    state: RwLock<State<C>>,
    /// How many changes have been made, and how many of them are durable.
    changes: AtomicU64,
    committed: AtomicU64,
    /// `None` if the next commit must replace the file. Locked before `state`.
    tail: Mutex<Option<Tail>>,
}

struct State<C> {
    contents: C,
    unlogged: Vec<u8>,
}

struct Tail {
    file: File,
    size_bytes: u64,
    rewrite_at_bytes: u64,
}

impl<C: Contents> Ledger<C> {
    /// Puts an empty file in place if there is none, so that its absence means something from then on: with
    /// `is_expected`, a loss.
    pub fn provide(folder: &Folder, is_expected: bool) -> Result<()> {
        if folder.list()?.iter().any(|name| name == C::FILE_NAME) {
            return Ok(());
        }
        if is_expected {
            folder.existing(C::FILE_NAME).refusal("is missing").report("its entries are lost, and no sample is");
        }
        // A full disk should not stop queries.
        let made = folder.replace(C::FILE_NAME, &C::KIND.header());
        made.or_else(|error| if is_expected && error.is_disk_full() { Ok(()) } else { Err(error) })
    }

    /// Replays the file, if there is one, into `contents`. Damage costs the records that it touches.
    pub fn open(folder: Folder, mut contents: C) -> Result<Self> {
        let found = match folder.open(C::FILE_NAME) {
            Ok(file) => replay(&file, &mut contents).and_then(|()| file.size())? > HEADER_BYTES as u64,
            Err(error) if error.is_not_found() => false,
            Err(error) => return Err(error),
        };
        let state = RwLock::new(State { contents, unlogged: Vec::new() });
        Ok(Self { folder, state, changes: u64::from(found).into(), committed: 0.into(), tail: Mutex::new(None) })
    }

    /// The contents, with any changes that are not durable yet.
    pub fn read(&self) -> MappedRwLockReadGuard<'_, C> {
        RwLockReadGuard::map(self.state.read(), |state| &state.contents)
    }

    /// Changes the contents. `change` appends an entry to its second argument for all that must survive a restart.
    pub fn change<T>(&self, change: impl FnOnce(&mut C, &mut Vec<u8>) -> T) -> T {
        let State { contents, unlogged } = &mut *self.state.write();
        let before = unlogged.len();
        let outcome = change(contents, unlogged);
        self.changes.fetch_add(u64::from(unlogged.len() > before), Ordering::SeqCst);
        outcome
    }

    /// Makes all that could be read before this call durable.
    pub fn commit(&self) -> Result<()> {
        self.commit_first(self.changes())
    }

    /// How many changes have been made.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    /// Makes at least that many durable.
    pub fn commit_first(&self, wanted: u64) -> Result<()> {
        let is_done = || self.committed.load(Ordering::SeqCst) >= wanted;
        if is_done() {
            return Ok(());
        }
        let tail = &mut *self.tail.lock();
        if is_done() { Ok(()) } else { self.write(tail) }
    }

    /// Replaces the file with the contents as they are, so that it also has the changes for which no entry was made.
    pub fn rewrite(&self) -> Result<()> {
        let tail = &mut *self.tail.lock();
        *tail = None;
        if self.changes.load(Ordering::SeqCst) == 0 {
            return Ok(());
        }
        // Should this fail, the next commit tries again.
        self.changes.fetch_add(1, Ordering::SeqCst);
        self.write(tail)
    }

    /// Writes the file again if it has been removed since `provide`.
    pub fn put_back(&self) -> Result<()> {
        let tail = &mut *self.tail.lock();
        match self.folder.open(C::FILE_NAME) {
            Err(error) if error.is_not_found() => *tail = None,
            opened => return opened.map(drop),
        }
        // Should this fail, the next commit tries again.
        self.changes.fetch_add(1, Ordering::SeqCst);
        self.write(tail)?;
        self.folder.existing(C::FILE_NAME).refusal("was removed").report("nothing is lost: it has been written again");
        Ok(())
    }

    fn write(&self, slot: &mut Option<Tail>) -> Result<()> {
        let mut state = self.state.write();
        let (unlogged, changes) = (std::mem::take(&mut state.unlogged), self.changes.load(Ordering::SeqCst));
        let state = RwLockWriteGuard::downgrade(state);
        *slot =
            Some(match slot.take().filter(|tail| tail.size_bytes + (unlogged.len() as u64) < tail.rewrite_at_bytes) {
                Some(tail) => {
                    drop(state);
                    tail.append(&unlogged)?
                }
                None => {
                    let mut dump = Dump { file: C::KIND.header(), record: Vec::new() };
                    state.contents.dump(&mut dump);
                    drop(state);
                    dump.end_record();
                    self.folder.replace(C::FILE_NAME, &dump.file)?;
                    let size_bytes = dump.file.len() as u64;
                    let file = self.folder.open_writable(C::FILE_NAME)?;
                    Tail { file, size_bytes, rewrite_at_bytes: MIN_REWRITE_BYTES.max(2 * size_bytes) }
                }
            });
        self.committed.store(changes, Ordering::SeqCst);
        Ok(())
    }
}

impl Tail {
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
        file.damage(C::RECORD_NAME, offset).report("its entries are lost, and the other records are kept");
    }
    Ok(())
}

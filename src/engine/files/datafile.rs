//! A datafile as readers see it: its index, and the extents that the index points to.
//!
//! ```text
//! datafile: header | a record that holds the tier's step in ms, u64, 0 for raw samples | extents
//! ```
//!
//! A datafile that has been dropped from its tier stays on disk until its last reader lets go. One that compaction
//! replaces is pinned first: held open and mapped, since its names will lead to other bytes. A cold one is read
//! from the cold store, through the same caches.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock, RwLockWriteGuard};

use super::extent::Extent;
use super::index::{INDEX_JOURNAL, Index, IndexJournal, OpenIndex, Span};
use super::journal::{self, JOURNAL, Summary};
use super::stub::Stub;
use crate::engine::cache::{Caches, FileKey, PageKey, Source};
use crate::engine::page::Points;
use crate::model::varint::Malformed;
use crate::model::{SeriesId, Step};
use crate::system::cold::ColdStore;
use crate::system::format::{FileKind, HEADER_BYTES};
use crate::system::{File, Folder, Result, StorageError, records};

const DATAFILE: FileKind = FileKind { magic: *b"PTIERNDF", version: 1 };
pub const FIRST_EXTENT: u64 = (HEADER_BYTES + records::FRAME_BYTES + 8) as u64;

/// Gives the bytes of a cold extent, or `None` to have them read on their own.
pub type Fetch<'a> = &'a mut dyn FnMut() -> Result<Option<Bytes>>;

/// The names of a datafile, its journals and its stub.
pub struct Names {
    pub datafile: String,
    pub journal: String,
    pub index_journal: String,
    pub stub: String,
}

impl Names {
    const PARTS: [(&str, &str); 4] =
        [("datafile-1-", ".ndf"), ("journalfile-1-", ".njf"), ("journalfile-1-", ".njfv2"), ("datafile-1-", ".stub")];

    pub fn of(number: u64) -> Self {
        let [datafile, journal, index_journal, stub] =
            Self::PARTS.map(|(prefix, suffix)| format!("{prefix}{number:010}{suffix}"));
        Self { datafile, journal, index_journal, stub }
    }

    /// The numbers of a folder's datafiles, local or cold, rising.
    pub fn datafiles(folder: &Folder) -> Result<Vec<u64>> {
        let local = folder.numbered(Self::PARTS[0].0, Self::PARTS[0].1)?;
        Ok(BTreeSet::from_iter(local.into_iter().chain(Self::stubs(folder)?)).into_iter().collect())
    }

    pub fn stubs(folder: &Folder) -> Result<Vec<u64>> {
        folder.numbered(Self::PARTS[3].0, Self::PARTS[3].1)
    }

    /// The numbers of the stubs that have no datafile beside them.
    pub fn cold(folder: &Folder) -> Result<Vec<u64>> {
        let (mut stubs, local) = (Self::stubs(folder)?, folder.numbered(Self::PARTS[0].0, Self::PARTS[0].1)?);
        stubs.retain(|number| local.binary_search(number).is_err());
        Ok(stubs)
    }

    /// The numbers that any of these kinds of file has in a folder.
    pub fn in_use(folder: &Folder) -> Result<BTreeSet<u64>> {
        let lists = Self::PARTS.iter().map(|(prefix, suffix)| folder.numbered(prefix, suffix));
        Ok(lists.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Removes the files, the journals last: on their own they mean nothing.
    pub fn remove(&self, folder: &Folder) -> Result<()> {
        [&self.stub, &self.datafile, &self.journal, &self.index_journal].iter().try_for_each(|name| folder.remove(name))
    }

    /// Refuses files from a newer release. Returns the sizes of the journal and the index journal, 0 if missing.
    pub fn admit(&self, folder: &Folder) -> Result<[u64; 2]> {
        let size = |name: &str, kind: FileKind| match folder.open(name) {
            Err(error) if error.is_not_found() => Ok(0),
            file => file.and_then(|file| kind.admit(&file).and_then(|_| file.size())),
        };
        size(&self.datafile, DATAFILE)?;
        Ok([size(&self.journal, JOURNAL)?, size(&self.index_journal, INDEX_JOURNAL)?])
    }
}

/// The bytes before a datafile's first extent.
pub fn preamble(step: Option<Step>) -> Vec<u8> {
    let mut bytes = DATAFILE.header();
    records::put(&mut bytes, 0, &step.map_or(0, Step::ms).to_le_bytes());
    bytes
}

/// The step in a datafile's preamble, if that is sound: 0 for raw samples.
pub fn read_step_ms(file: &File) -> Result<Option<i64>> {
    let bytes = file.read_up_to(HEADER_BYTES as u64, FIRST_EXTENT as usize)?;
    Ok(records::parse(&bytes, HEADER_BYTES as u64).and_then(|step| step.try_into().ok()).map(i64::from_le_bytes))
}

/// What the datafiles of one tier share.
pub struct Home {
    pub folder: Folder,
    pub tier: usize,
    pub step: Option<Step>,
    pub caches: Arc<Caches>,
    pub cold: Option<Arc<ColdStore>>,
    /// Those of its files, and of the dropped ones that are still being read.
    pub stubs: Mutex<Vec<Weak<Stub>>>,
}

impl Home {
    pub fn cold_store(&self) -> Result<&Arc<ColdStore>> {
        self.cold.as_ref().ok_or_else(|| needs_cold_store(&self.folder))
    }
}

pub fn needs_cold_store(folder: &Folder) -> StorageError {
    folder.refusal("has datafiles that are only in a cold store; name it with --cold-store")
}

pub enum IndexState {
    Open(OpenIndex),
    /// Sealed, of this summary, and perhaps mapped.
    Sealed(Summary, Option<Box<IndexJournal>>),
}

pub struct DataFile {
    pub home: Arc<Home>,
    pub number: u64,
    pub key: FileKey,
    /// A cold one is pinned without a handle.
    pinned: OnceLock<Option<Arc<File>>>,
    stub: Mutex<Option<Arc<Stub>>>,
    is_cold: AtomicBool,
    pub index: RwLock<IndexState>,
    /// The bytes in both journals.
    pub journal_bytes: AtomicU64,
    /// Whether the index journal's checksum has been checked since start-up.
    verified: AtomicBool,
    /// Calls of `unmap_if_idle` since the index was last used.
    idle_checks: AtomicU32,
    /// The offsets of the damaged extents that have been logged.
    reported: Mutex<BTreeSet<u32>>,
    dropped: AtomicBool,
}

impl DataFile {
    pub fn new(home: &Arc<Home>, number: u64, index: IndexState, journal_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            home: home.clone(),
            number,
            key: home.caches.new_key(home.tier),
            pinned: OnceLock::new(),
            stub: Mutex::default(),
            is_cold: false.into(),
            index: RwLock::new(index),
            journal_bytes: journal_bytes.into(),
            verified: false.into(),
            idle_checks: 0.into(),
            reported: Mutex::default(),
            dropped: false.into(),
        })
    }

    /// Where the cold store has it, if it has been uploaded.
    pub fn stub(&self) -> Option<Arc<Stub>> {
        self.stub.lock().clone()
    }

    pub fn set_stub(&self, stub: Option<Stub>) {
        let (stub, all) = (stub.map(Arc::new), &mut *self.home.stubs.lock());
        all.retain(|stub| stub.strong_count() > 0);
        all.extend(stub.as_ref().map(Arc::downgrade));
        *self.stub.lock() = stub;
    }

    pub fn is_cold(&self) -> bool {
        self.is_cold.load(SeqCst)
    }

    /// Its stub, if that is the only way to its bytes.
    pub fn cold_stub(&self) -> Option<Arc<Stub>> {
        if self.is_cold() { self.stub() } else { None }
    }

    /// To be set before the local file is removed, and cleared after it is back.
    pub fn set_cold(&self, is_cold: bool) {
        self.is_cold.store(is_cold, SeqCst);
        self.home.caches.handles.close(self.key);
    }

    /// Makes it independent of its names.
    pub fn pin(&self) -> Result<()> {
        let file = if self.is_cold() { None } else { Some(self.handle()?) };
        self.pinned.get_or_init(|| file);
        self.with_index(|_| ())
    }

    fn handle(&self) -> Result<Arc<File>> {
        let pinned = || self.pinned.get().cloned().flatten().map(Ok);
        pinned().unwrap_or_else(|| {
            let open = || self.home.folder.open(&Names::of(self.number).datafile);
            let by_name = self.home.caches.handles.get(self.key, open);
            // If it has been replaced meanwhile, it was pinned before that.
            pinned().unwrap_or(by_name)
        })
    }

    /// The error for damage at an offset.
    pub fn damage(&self, offset: u64) -> StorageError {
        let error = self.home.folder.damage(&Names::of(self.number).datafile, "extent", offset);
        if self.reported.lock().insert(offset as u32) {
            error.report("its pages cannot be read, and the rest of the file can");
        }
        error
    }

    /// Looks something up in the index, which is mapped, and rebuilt if need be, on first use.
    pub fn with_index<T>(&self, look: impl FnOnce(&dyn Index) -> T) -> Result<T> {
        if self.idle_checks.load(Relaxed) != 0 {
            self.idle_checks.store(0, Relaxed);
        }
        let counts = &self.home.caches.open;
        let mut state = self.index.read();
        counts.lookup(!matches!(*state, IndexState::Sealed(_, None)));
        loop {
            match &*state {
                IndexState::Open(index) => return Ok(look(index)),
                IndexState::Sealed(_, Some(journal)) => return Ok(look(&**journal)),
                IndexState::Sealed(_, None) => {
                    drop(state);
                    let mut writing = self.index.write();
                    if let IndexState::Sealed(summary, mapped @ None) = &mut *writing {
                        *mapped = Some(Box::new(self.map_index(*summary)?));
                    }
                    state = RwLockWriteGuard::downgrade(writing);
                }
            }
        }
    }

    fn map_index(&self, summary: Summary) -> Result<IndexJournal> {
        let (folder, names) = (&self.home.folder, Names::of(self.number));
        let damage = || folder.damage(&names.index_journal, "index journal", 0);
        match folder
            .map(&names.index_journal)
            .map(|map| IndexJournal::parse(map, summary.size, !self.verified.load(Relaxed)))
        {
            Ok(Ok(journal)) => {
                self.verified.store(true, Relaxed);
                return Ok(journal);
            }
            Ok(Err(Malformed)) => damage().report("rebuilding it"),
            Err(error) if error.is_not_found() => tracing::info!("{error}; rebuilding it"),
            Err(error) => return Err(error),
        }
        metrics::counter!("promtier_index_journal_rebuilds_total").increment(1);
        let datafile = match self.cold_stub() {
            Some(stub) => {
                self.home.cold_store()?.file(stub.datafile.clone(), folder.path().join(&names.datafile)).into()
            }
            None => self.handle()?,
        };
        let survey = journal::survey_file(folder, &names, &datafile, Some(summary))?;
        let bytes = survey.index.to_journal(summary.size);
        self.journal_bytes.store((survey.journal.len() + bytes.len()) as u64, Relaxed);
        let saved = if survey.journal_is_whole { Ok(()) } else { folder.replace(&names.journal, &survey.journal) };
        let map = saved
            .and_then(|()| folder.replace(&names.index_journal, &bytes))
            .and_then(|()| folder.map(&names.index_journal));
        // Reads go on when the disk is full.
        let map = map.inspect_err(|error| tracing::warn!("{error}; keeping the rebuilt index in memory"));
        IndexJournal::parse(map.unwrap_or_else(|_| Box::new(bytes)), summary.size, false).map_err(|Malformed| damage())
    }

    /// Unmaps the index journal if this is at least the `limit`th call since it was used.
    pub fn unmap_if_idle(&self, limit: u32) {
        if self.idle_checks.fetch_add(1, Relaxed) >= limit
            && let Some(mut state) = self.index.try_write()
            && self.pinned.get().is_none()
            && let IndexState::Sealed(_, mapped @ Some(_)) = &mut *state
        {
            *mapped = None;
            self.home.caches.open.evicted();
        }
    }

    /// The bytes of the index that are in memory or mapped.
    pub fn index_size(&self) -> usize {
        match &*self.index.read() {
            IndexState::Open(index) => index.size(),
            IndexState::Sealed(_, mapped) => mapped.as_ref().map_or(0, |journal| journal.size()),
        }
    }

    /// Reads a page through the caches.
    pub fn page(&self, series: SeriesId, span: Span, fetch: Fetch<'_>) -> Result<Arc<Points>> {
        self.home.caches.page(self.page_key(series, span), |source| self.decode_page(series, span, source, fetch))
    }

    pub fn page_key(&self, series: SeriesId, span: Span) -> PageKey {
        (self.key, span.offset, series, span.range.start_ms)
    }

    /// Reads a page through the extent cache, and sets `source` to where that found it.
    pub fn decode_page(&self, series: SeriesId, span: Span, source: &mut Source, fetch: Fetch<'_>) -> Result<Points> {
        self.with_columns(series, span, source, fetch, |times, values| Points::decode(self.home.step, times, values))
    }

    /// The same, for any use of the page's time and value columns.
    pub fn with_columns<T>(
        &self,
        series: SeriesId,
        span: Span,
        source: &mut Source,
        fetch: Fetch<'_>,
        read: impl FnOnce(&[u8], &[u8]) -> std::result::Result<T, Malformed>,
    ) -> Result<T> {
        let extent = self.home.caches.extent((self.key, span.offset), source, || self.read_extent(span, fetch))?;
        let columns = extent.page(series, span.range).ok_or(Malformed);
        columns.and_then(|(times, values)| read(times, values)).map_err(|Malformed| self.damage(span.offset.into()))
    }

    fn read_extent(&self, span: Span, fetch: Fetch<'_>) -> Result<Extent> {
        let (offset, len) = (u64::from(span.offset), (span.len as usize).min(super::extent::MAX_EXTENT_BYTES));
        let file = (!self.is_cold()).then(|| self.handle());
        // It may have been evicted meanwhile, and then the handle must not keep its bytes on the disk.
        if let Some(stub) = self.cold_stub() {
            self.home.caches.handles.close(self.key);
            let alone =
                || Ok(self.home.cold_store()?.read(&[(&stub.datafile, offset..offset + len as u64)])?.remove(0));
            return Extent::parse(&fetch()?.map_or_else(alone, Ok)?, offset).map_err(|Malformed| self.damage(offset));
        }
        let (file, mut bytes) = (file.unwrap_or_else(|| self.handle())?, vec![0; len]);
        // A second try tells a bad sector from a passing fault. Left as an error, it would fail every flush that needs it.
        file.read_at(offset, &mut bytes).or_else(|_| file.read_at(offset, &mut bytes)).map_err(|error| {
            if error.is_damage() || error.is_medium_failure() { self.damage(offset) } else { error }
        })?;
        Extent::parse(&bytes, offset).map_err(|Malformed| self.damage(offset))
    }

    /// Has the files removed once nobody reads them any more.
    pub fn remove_when_unused(&self) {
        self.dropped.store(true, Relaxed);
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        self.home.caches.handles.close(self.key);
        if *self.dropped.get_mut()
            && let Err(error) = Names::of(self.number).remove(&self.home.folder)
        {
            tracing::warn!("{error}; the next start tries again");
        }
    }
}

//! A datafile as readers see it: its index, and the extents that the index points to.
//!
//! A datafile that has been dropped from its tier stays on disk until its last reader is done. A datafile that
//! compaction replaces is first *pinned*: held open and mapped, since its file names will lead to other bytes. A cold
//! datafile is read from the cold store, through the same caches.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;

use crate::engine::format::datafile::FileNames;
use crate::engine::format::extent::Extent;
use crate::engine::format::index::{DatafileIndex, ExtentSpan, IndexJournal, OpenIndex};
use crate::engine::format::journal::{self, DatafileSummary};
use crate::engine::format::page::Points;
use crate::engine::format::stub::Stub;
use crate::io::objects::ColdStore;
use crate::io::{File, Folder, MappedFile, Result, StorageError};
use crate::model::varint::Malformed;
use crate::model::{SeriesId, Step, TierId};
use crate::runtime::cache::{Caches, FileKey, PageKey};
use crate::sync::{Mutex, RwLock, RwLockWriteGuard, rank};

/// A callback that supplies a cold extent from the read-ahead. After `None`, the extent is read in a request of its
/// own.
pub type ColdFetch<'a> = &'a mut dyn FnMut() -> Result<Option<Bytes>>;

/// Where a read found a page.
#[derive(Clone, Copy)]
pub enum PageSource {
    MainCache,
    ExtentCache,
    Disk,
}

/// How a read of pages uses the main cache.
#[derive(Clone, Copy)]
pub enum Caching {
    /// Not at all, for work that will not need a page again.
    Never,
    Usual,
    /// The read is likely to come again, so the cache may grow for it.
    Repeated,
}

/// What the datafiles of one tier share.
pub struct TierContext {
    pub folder: Folder,
    pub tier: TierId,
    pub step: Option<Step>,
    pub caches: Arc<Caches>,
    pub cold: Option<Arc<ColdStore>>,
    /// How many pages reads have taken from each [`PageSource`].
    pub pages_read: [AtomicU64; 3],
    /// A measure of the work of finding pages.
    #[cfg(test)]
    pub index_entries_read: AtomicU64,
    /// The stubs of the tier's files, and of dropped files that are still being read.
    pub stubs: Mutex<Vec<Weak<Stub>>, rank::TierStubs>,
}

impl TierContext {
    pub fn cold_store(&self) -> Result<&Arc<ColdStore>> {
        self.cold.as_ref().ok_or_else(|| needs_cold_store(&self.folder))
    }
}

/// The error for a tier that has cold datafiles, when no cold store is configured.
pub fn needs_cold_store(folder: &Folder) -> StorageError {
    folder.unusable("has datafiles that are only in a cold store; name it with --cold-store")
}

/// The form in which a datafile's index is held.
pub enum IndexState {
    Open(OpenIndex),
    /// The sealed file's summary, and its index journal while that is mapped.
    Sealed(DatafileSummary, Option<Box<IndexJournal>>),
}

/// One datafile, local or cold. The tier's list of files and the readers' views share it.
pub struct DataFile {
    pub context: Arc<TierContext>,
    pub number: u64,
    pub key: FileKey,
    /// Set once the file is pinned. A cold file is pinned without a handle.
    pinned: OnceLock<Option<Arc<File>>>,
    stub: Mutex<Option<Arc<Stub>>>,
    is_cold: AtomicBool,
    pub index: RwLock<IndexState, rank::DatafileIndex>,
    /// The bytes in both journals.
    pub journal_bytes: AtomicU64,
    /// Whether the index journal has been read whole, and its checksum checked, since start-up.
    verified: AtomicBool,
    /// Calls of `unmap_if_idle` since the index was last used.
    idle_checks: AtomicU32,
    /// The offsets of the damaged extents that have been logged.
    reported: Mutex<BTreeSet<u32>, rank::DatafileDamage>,
    dropped: AtomicBool,
}

impl DataFile {
    pub fn new(context: &Arc<TierContext>, number: u64, index: IndexState, journal_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            context: context.clone(),
            number,
            key: context.caches.new_key(),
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

    /// The stub that locates the file in the cold store, if the file has been uploaded.
    pub fn stub(&self) -> Option<Arc<Stub>> {
        self.stub.lock().clone()
    }

    pub fn set_stub(&self, stub: Option<Stub>) {
        let stub = stub.map(Arc::new);
        let all = &mut *self.context.stubs.lock();
        all.retain(|stub| stub.strong_count() > 0);
        all.extend(stub.as_ref().map(Arc::downgrade));
        *self.stub.lock() = stub;
    }

    pub fn is_cold(&self) -> bool {
        self.is_cold.load(SeqCst)
    }

    /// The stub, if the file is only in the cold store.
    pub fn cold_stub(&self) -> Option<Arc<Stub>> {
        if self.is_cold() { self.stub() } else { None }
    }

    /// Sets whether reads go to the cold store. Set it before the local file is removed, and clear it after the file is
    /// back.
    pub fn set_cold(&self, is_cold: bool) {
        self.is_cold.store(is_cold, SeqCst);
        self.context.caches.handles.close(self.key);
    }

    /// Holds the file open and its index mapped, so that reads still work after the files are replaced or removed.
    pub fn pin(&self) -> Result<()> {
        let file = if self.is_cold() { None } else { Some(self.handle()?) };
        self.pinned.get_or_init(|| file);
        self.with_index(|_| ())
    }

    fn handle(&self) -> Result<Arc<File>> {
        let pinned = || self.pinned.get().cloned().flatten().map(Ok);
        pinned().unwrap_or_else(|| {
            let open = || self.context.folder.open(&FileNames::of(self.number).datafile);
            let by_name = self.context.caches.handles.get(self.key, open);
            // If the file has been replaced meanwhile, it was pinned first, and only the pinned handle has the right
            // bytes.
            pinned().unwrap_or(by_name)
        })
    }

    /// The error for a damaged extent. Reports each offset once.
    pub fn damage(&self, offset: u64) -> StorageError {
        let error = self.context.folder.damage(&FileNames::of(self.number).datafile, "extent", offset);
        if self.reported.lock().insert(offset as u32) {
            self.context.folder.reporter().report(&error, "its pages cannot be read, and the rest of the file can");
        }
        error
    }

    /// Runs a lookup in the index. An index journal is mapped on first use, and rebuilt if it is missing or damaged.
    pub fn with_index<T>(&self, inspect: impl FnOnce(&dyn DatafileIndex) -> T) -> Result<T> {
        if self.idle_checks.load(Relaxed) != 0 {
            self.idle_checks.store(0, Relaxed);
        }
        let counts = &self.context.caches.open;
        let mut state = self.index.read();
        counts.lookup(!matches!(*state, IndexState::Sealed(_, None)));
        loop {
            match &*state {
                IndexState::Open(index) => return Ok(inspect(index)),
                IndexState::Sealed(_, Some(journal)) => return Ok(inspect(&**journal)),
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

    fn map_index(&self, summary: DatafileSummary) -> Result<IndexJournal> {
        let folder = &self.context.folder;
        let names = FileNames::of(self.number);
        let damage = || folder.damage(&names.index_journal, "index journal", 0);
        let parse = |file: MappedFile| {
            let is_first_use = !self.verified.load(Relaxed);
            if is_first_use {
                file.checked(0..file.size_bytes()).ok_or(Malformed)?;
            }
            IndexJournal::parse(Box::new(file), summary.size, is_first_use)
        };
        match MappedFile::open(folder, &names.index_journal).map(parse) {
            Ok(Ok(journal)) => {
                self.verified.store(true, Relaxed);
                return Ok(journal);
            }
            Ok(Err(Malformed)) => self.context.folder.reporter().report(&damage(), "rebuilding it"),
            Err(error) if error.is_not_found() => tracing::info!("{error}; rebuilding it"),
            Err(error) => return Err(error),
        }
        metrics::counter!("promtier_index_journal_rebuilds_total").increment(1);
        let datafile = match self.cold_stub() {
            Some(stub) => {
                self.context.cold_store()?.file(stub.datafile.clone(), folder.path().join(&names.datafile)).into()
            }
            None => self.handle()?,
        };
        let scan = journal::scan_sealed(folder, &names, &datafile, summary)?;
        let bytes = scan.index.to_journal(summary.size);
        self.journal_bytes.store((scan.journal.len() + bytes.len()) as u64, Relaxed);
        let saved = if scan.journal_is_whole { Ok(()) } else { folder.replace(&names.journal, &scan.journal) };
        let map = saved
            .and_then(|()| folder.replace(&names.index_journal, &bytes))
            .and_then(|()| folder.map(&names.index_journal));
        // Falling back to memory keeps reads working on a full disk.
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
            self.context.caches.open.evicted();
        }
    }

    /// The bytes of the index that are in memory or mapped.
    pub fn index_size(&self) -> usize {
        match &*self.index.read() {
            IndexState::Open(index) => index.size(),
            IndexState::Sealed(_, mapped) => mapped.as_ref().map_or(0, |journal| journal.size()),
        }
    }

    /// The bytes of the index if the file is open, and else zero.
    pub fn open_index_size(&self) -> usize {
        if let IndexState::Open(index) = &*self.index.read() { index.size() } else { 0 }
    }

    /// Reads a page through the caches.
    pub fn page(
        &self,
        series: SeriesId,
        span: ExtentSpan,
        caching: Caching,
        fetch: ColdFetch<'_>,
    ) -> Result<Arc<Points>> {
        let mut source = PageSource::MainCache;
        let mut decode = || self.decode_page(series, span, &mut source, fetch);
        let (caches, key) = (&self.context.caches, self.page_key(series, span));
        let page = match caching {
            Caching::Never => return decode().map(Arc::new),
            Caching::Usual => caches.clean.get(key, Points::size, decode)?,
            Caching::Repeated => caches.get_repeated(key, Points::size, decode)?,
        };
        self.context.pages_read[source as usize].fetch_add(1, Relaxed);
        Ok(page)
    }

    pub fn page_key(&self, series: SeriesId, span: ExtentSpan) -> PageKey {
        (self.key, span.offset, series, span.range.start_ms)
    }

    /// Reads a page through the extent cache, and sets `source` to where the extent was found.
    fn decode_page(
        &self,
        series: SeriesId,
        span: ExtentSpan,
        source: &mut PageSource,
        fetch: ColdFetch<'_>,
    ) -> Result<Points> {
        self.with_extent(span, source, fetch, |extent| extent.points(self.context.step, series, span.range))
    }

    /// Like `decode_page`, but passes the page's extent to `read`.
    pub fn with_extent<T>(
        &self,
        span: ExtentSpan,
        source: &mut PageSource,
        fetch: ColdFetch<'_>,
        read: impl FnOnce(&Extent) -> std::result::Result<T, Malformed>,
    ) -> Result<T> {
        *source = PageSource::ExtentCache;
        let extent = self.context.caches.extents.get((self.key, span.offset), Extent::size, || {
            *source = PageSource::Disk;
            self.read_extent(span, fetch)
        })?;
        read(&extent).map_err(|Malformed| self.damage(span.offset.into()))
    }

    fn read_extent(&self, span: ExtentSpan, fetch: ColdFetch<'_>) -> Result<Extent> {
        let offset = u64::from(span.offset);
        let len = (span.len as usize).min(crate::engine::format::extent::MAX_EXTENT_BYTES);
        let file = (!self.is_cold()).then(|| self.handle());
        // The file may have been evicted meanwhile. An open handle would then keep its bytes on the disk.
        if let Some(stub) = self.cold_stub() {
            self.context.caches.handles.close(self.key);
            let alone =
                || Ok(self.context.cold_store()?.read(&[(&stub.datafile, offset..offset + len as u64)])?.remove(0));
            return Extent::parse(&fetch()?.map_or_else(alone, Ok)?, offset).map_err(|Malformed| self.damage(offset));
        }
        let file = file.unwrap_or_else(|| self.handle())?;
        let mut bytes = vec![0; len];
        // A second try separates a bad sector from a transient fault. A bad sector counts as damage, since a plain
        // error would fail every flush that needs the extent.
        file.read_at(offset, &mut bytes).or_else(|_| file.read_at(offset, &mut bytes)).map_err(|error| {
            if error.is_damage() || error.is_medium_failure() { self.damage(offset) } else { error }
        })?;
        Extent::parse(&bytes, offset).map_err(|Malformed| self.damage(offset))
    }

    /// Marks the datafile, its journals and its stub for removal when the last reader is done.
    pub fn remove_when_unused(&self) {
        self.dropped.store(true, Relaxed);
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        self.context.caches.forget(self.key);
        if *self.dropped.get_mut()
            && let Err(error) = FileNames::of(self.number).remove(&self.context.folder)
        {
            tracing::warn!("{error}; the next start tries again");
        }
    }
}

//! The files of one tier. Raw and rollup tiers differ only in what their pages hold.
//!
//! Pages are appended to the newest datafile until that file is full or old, and is sealed. Nothing is ever changed in
//! place: a page that is written later overrides an earlier one. Space is freed by dropping whole files, or by swapping
//! a file for its compacted or trimmed form.

mod ages;
mod audit;
mod datafile;
mod drop_plan;
mod dropping;
mod limits;
mod offload;
mod output;
mod page_list;
mod picker;
mod read_ahead;
mod recovery;
mod sealing;
mod snapshot;
mod tiers;
mod trim;
mod view;
mod writer;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

pub use audit::{FileAudit, TierAudit, audit_tiers, stored_steps};
pub use datafile::Caching;
use datafile::{IndexState, TierContext};
pub use drop_plan::{DropLimits, DropPlan};
use dropping::DataDropper;
pub use limits::HeldFiles;
use limits::TierLimits;
use offload::Offloader;
pub use output::CompactionOutput;
pub use page_list::PageList;
pub use picker::CompactionJob;
use picker::CompactionPicker;
pub use read_ahead::{PrefetchHint, ReadAhead};
pub use recovery::{TierFolder, tier_folders};
pub use tiers::Tiers;
use view::FileEntry;
pub use view::{PageRef, View};
use writer::DatafileWriter;

use super::format::datafile::FileNames;
use super::format::manifest::{CompactionState, Manifest, ManifestFile};
use super::format::page::Page;
use crate::io::Result;
use crate::model::{SeriesId, Step, TimeRange};
use crate::sync::{Mutex, RwLock, rank};

/// The settings of one tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TierOptions {
    /// `None` for the raw tier.
    pub step: Option<Step>,
    pub retention_ms: Option<i64>,
    pub quota_bytes: Option<u64>,
    /// The age from which a datafile is in the cold store alone.
    pub cold_after_ms: Option<i64>,
}

/// The datafiles of one resolution: the raw samples, or the buckets of one step.
pub struct Tier {
    /// The configured settings. Freeing files follows `limits` instead.
    pub options: TierOptions,
    pub limits: TierLimits,
    /// Reads skip data before this time, which the quota would have dropped but for a grace period.
    quota_horizon_ms: AtomicI64,
    context: Arc<TierContext>,
    view: RwLock<Arc<View>>,
    /// How many views have been published.
    generation: AtomicU64,
    state: Mutex<FileSet, rank::TierState>,
    /// Held while a datafile is fetched from the cold store.
    fetching: Mutex<(), rank::TierFetch>,
    /// Whether start-up found the manifest missing, or a datafile that the manifest lists.
    has_missed_files: bool,
    /// The time of the newest sample in the listed datafiles that start-up found missing.
    missed_until_ms: Option<i64>,
}

/// A tier's files, as the code that changes them sees them. The lock is held across fsyncs, so readers and metrics use
/// a [`View`] instead.
struct FileSet {
    /// In the order of writing.
    files: Vec<FileEntry>,
    /// The writer of the open datafile, which is the last of `files`.
    writer: Option<DatafileWriter>,
    /// Older files that start-up found unsealed. `repair` seals them.
    unsealed: Vec<DatafileWriter>,
    /// The manifest. Its list of files is updated only by a save.
    manifest: Manifest,
    /// Whether the manifest on disk may differ from `manifest`.
    unsaved: bool,
    /// The numbers of the files that compaction is reading, which stay on the disk meanwhile.
    compacting: Vec<u64>,
}

impl FileSet {
    fn sealed(&self) -> &[FileEntry] {
        &self.files[..self.files.len() - usize::from(self.writer.is_some())]
    }

    /// Makes the writes that recovery deferred. They come before any other change, but can wait while the disk is full.
    fn repair(&mut self) -> Result<()> {
        while let Some(writer) = self.unsealed.last_mut() {
            writer.seal()?;
            self.unsealed.pop();
        }
        self.writer.as_mut().map_or(Ok(()), DatafileWriter::repair)
    }
}

/// A datafile of the raw tier.
pub struct RawFile {
    pub number: u64,
    pub size_bytes: u64,
    pub range: TimeRange,
    pub is_sealed: bool,
}

impl Tier {
    pub fn picker(&self) -> CompactionPicker<'_> {
        CompactionPicker { tier: self }
    }

    pub fn dropper(&self) -> DataDropper<'_> {
        DataDropper { tier: self }
    }

    pub fn offloader(&self) -> Offloader<'_> {
        Offloader { tier: self }
    }

    /// The tier's files at this moment.
    pub fn view(&self) -> Arc<View> {
        self.view.read().clone()
    }

    /// How many pages reads have taken from the main cache, the extent cache and the disk.
    pub fn pages_read(&self) -> [u64; 3] {
        self.context.pages_read.each_ref().map(|count| count.load(Relaxed))
    }

    /// Fails with the cause while the cold store is down.
    pub fn require_cold_store_up(&self) -> Result<()> {
        self.context.cold.as_ref().map_or(Ok(()), |cold| cold.require_up())
    }

    /// Grows a range to the tier's bucket borders. The raw tier has none.
    fn whole_buckets(&self, range: TimeRange) -> TimeRange {
        self.options.step.map_or(range, |step| step.widen(range))
    }

    /// Makes the current list of files and the floors visible to readers.
    fn publish(&self, state: &FileSet) {
        let floor_ms = state.manifest.backfill_from.map(|_| i64::MAX).or(state.manifest.floor_ms);
        let view = Arc::new(View {
            files: state.files.clone(),
            floor_ms,
            filter_floors: state.manifest.filter_floors.clone(),
            virtual_after_ms: state.manifest.virtual_after_ms,
            page_list: None,
        });
        let mut current = self.view.write();
        self.generation.fetch_add(1, SeqCst);
        // The old view is dropped outside the lock, since dropping it may remove files.
        let _old = std::mem::replace(&mut *current, view);
        drop(current);
    }

    pub fn quota_horizon_ms(&self) -> i64 {
        self.quota_horizon_ms.load(Relaxed)
    }

    /// Hides from reads what the configured quota would drop. Once that quota is in force, the data stays hidden until
    /// it is dropped.
    pub fn hide_over_quota(&self, now_ms: i64, horizon_ms: i64) {
        let quota_bytes = self.options.quota_bytes;
        let hidden_ms = self.quota_horizon_ms();
        if quota_bytes == self.limits.quota_bytes() && hidden_ms == i64::MIN {
            return;
        }
        let due = self.plan_drops(DropLimits { now_ms, horizon_ms, quota_bytes, can_rewrite: true }).range;
        let shown_from_ms = due.last_ms().map_or(i64::MIN, |last_ms| last_ms.saturating_add(1).max(hidden_ms));
        self.quota_horizon_ms.store(shown_from_ms, Relaxed);
    }

    pub fn raw_files(&self) -> Vec<RawFile> {
        let state = self.state.lock();
        let sealed = state.sealed().len();
        let files = state.files.iter().enumerate().map(|(at, entry)| RawFile {
            number: entry.file.number,
            size_bytes: entry.summary.size,
            range: entry.summary.range,
            is_sealed: at < sealed,
        });
        files.collect()
    }

    /// The dedup interval that the tier was last written under.
    pub fn dedup_ms(&self) -> i64 {
        self.state.lock().manifest.dedup_ms
    }

    /// Appends pages, durably and in the given order. After an error, some of them may be stored.
    pub fn append(&self, mut pages: &[(SeriesId, Page)], now_ms: i64) -> Result<()> {
        let state = &mut *self.state.lock();
        state.repair()?;
        while !pages.is_empty() {
            let full_size = self.full_size(state);
            if state.writer.as_ref().is_some_and(|writer| writer.is_full(full_size)) {
                self.seal(state)?;
            }
            let writer = match &mut state.writer {
                Some(writer) => writer,
                vacant @ None => {
                    let writer = DatafileWriter::create(&self.context, state.manifest.next_number)?;
                    state.manifest.next_number += 1;
                    state.manifest.open_since_ms = now_ms;
                    state.files.push(FileEntry::new(writer.file.clone(), writer.summary, CompactionState::NEW));
                    vacant.insert(writer)
                }
            };
            pages = &pages[writer.append(pages, full_size)?..];
            state.files.last_mut().expect("the open file is the last").grow(writer.summary);
            self.publish(state);
        }
        Ok(())
    }

    fn seal(&self, state: &mut FileSet) -> Result<()> {
        if let Some(writer) = &mut state.writer {
            writer.seal()?;
            state.writer = None;
        }
        self.save(state)
    }

    /// Brings the manifest up to date. From then on, bad bytes in what has been written count as damage.
    pub fn save_manifest(&self) -> Result<()> {
        self.save(&mut self.state.lock())
    }

    fn save(&self, state: &mut FileSet) -> Result<()> {
        state.repair()?;
        let listed = |FileEntry { file, summary, compaction, .. }: &FileEntry| {
            let sealed = matches!(*file.index.read(), IndexState::Sealed(..));
            ManifestFile { number: file.number, sealed, compaction: *compaction, summary: *summary }
        };
        let files = Vec::from_iter(state.files.iter().map(listed));
        state.unsaved |= files != state.manifest.files;
        state.manifest.files = files;
        if !state.unsaved {
            return Ok(());
        }
        if !state.manifest.dropped.is_empty() {
            let on_disk = FileNames::datafiles(&self.context.folder)?;
            // A dropped file is forgotten only once its removal is durable, or a crash could bring it back.
            self.context.folder.sync()?;
            state.manifest.dropped.retain(|number| on_disk.contains(number));
        }
        state.manifest.save(&self.context.folder)?;
        state.unsaved = false;
        Ok(())
    }

    /// Makes a change and drops files in one durable step, or does neither.
    fn change_files(&self, state: &mut FileSet, drop: &[u64], change: impl FnOnce(&mut FileSet)) -> Result<()> {
        let files_before = state.files.clone();
        let manifest_before = state.manifest.clone();
        change(state);
        let gone = Vec::from_iter(state.files.extract_if(.., |entry| drop.contains(&entry.file.number)));
        state.manifest.dropped.extend(drop);
        state.unsaved = true;
        if let Err(error) = self.save(state) {
            state.files = files_before;
            state.manifest = manifest_before;
            return Err(error);
        }
        self.publish(state);
        gone.iter().for_each(|entry| entry.file.remove_when_unused());
        Ok(())
    }

    /// The series from this one on are still to be backfilled from the finer tiers.
    pub fn backfill_from(&self) -> Option<SeriesId> {
        self.state.lock().manifest.backfill_from
    }

    /// Records a backfill's progress. `from` is the next series, or `None` when the backfill is done. Up to `floor_ms`
    /// the backfill found nothing to fill from. The next save makes both durable.
    pub fn set_backfill(&self, from: Option<SeriesId>, floor_ms: Option<i64>) {
        let state = &mut *self.state.lock();
        state.manifest.backfill_from = from;
        if !state.manifest.is_recheck {
            state.manifest.floor_ms = state.manifest.floor_ms.max(floor_ms);
        }
        state.unsaved = true;
        self.publish(state);
    }

    /// Starts a backfill from the first series. With `is_recheck`, the tier has lost nothing, and keeps its floor.
    pub fn request_backfill(&self, is_recheck: bool) {
        let state = &mut *self.state.lock();
        let manifest = &mut state.manifest;
        manifest.is_recheck = is_recheck && (manifest.backfill_from.is_none() || manifest.is_recheck);
        manifest.backfill_from = Some(SeriesId(0));
        state.unsaved = true;
        self.publish(state);
    }

    /// Raises the filter floors to those of `source`, a tier from which this one is backfilled.
    pub fn inherit_filter_floors(&self, source: &View) {
        let state = &mut *self.state.lock();
        if !state.manifest.is_recheck {
            state.manifest.raise_filter_floors(&source.filter_floors);
            state.unsaved = true;
        }
    }

    /// Raises the tier's floor and those of some retention filters, durably.
    pub fn raise_floors(&self, floor_ms: Option<i64>, filter_floors: &BTreeMap<u64, i64>) -> Result<()> {
        let state = &mut *self.state.lock();
        if floor_ms <= state.manifest.floor_ms && filter_floors.is_empty() {
            return Ok(());
        }
        self.change_files(state, &[], |state| {
            state.manifest.floor_ms = state.manifest.floor_ms.max(floor_ms);
            state.manifest.raise_filter_floors(filter_floors);
        })
    }

    /// Raises the tier's floor without writing. The next save makes that durable.
    pub fn note_floor(&self, floor_ms: i64) {
        let state = &mut *self.state.lock();
        state.manifest.floor_ms = state.manifest.floor_ms.max(Some(floor_ms));
        state.unsaved = true;
        self.publish(state);
    }

    /// Records, durably, that the tier has no virtual buckets up to this time.
    pub fn set_virtual_after(&self, time_ms: i64) -> Result<()> {
        self.change_files(&mut self.state.lock(), &[], |state| state.manifest.virtual_after_ms = Some(time_ms))
    }

    /// Up to this time the tier has lost data, backfill aside.
    pub fn floor_ms(&self) -> Option<i64> {
        self.state.lock().manifest.floor_ms
    }
}

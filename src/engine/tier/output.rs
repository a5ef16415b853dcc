//! The compacted or trimmed form of some datafiles, written to a temporary file and then swapped in under the number of
//! the oldest.
//!
//! The number keeps the output's position in the order of writing. Wherever no newer file overrides them, the output
//! holds the same data as the files that it replaces. So a crash after any of these steps is safe:
//!
//! 1. The manifest records that the file may be in either form, which makes the next start scan the file.
//! 2. Its journals are removed, the output is renamed over it, its stub is removed, and new journals are written.
//! 3. The manifest gets the new summary, and drops the other files.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::datafile::{DataFile, IndexState, TierContext};
use super::view::FileEntry;
use super::{CompactionJob, FileSet, Tier};
use crate::engine::format::datafile;
use crate::engine::format::datafile::FileNames;
use crate::engine::format::extent::{self, Compressor, MAX_PAGES};
use crate::engine::format::index::OpenIndex;
use crate::engine::format::journal::{self, DatafileSummary, JOURNAL};
use crate::engine::format::manifest::{CompactionState, Manifest};
use crate::engine::format::page::Page;
use crate::io::{File, Result};
use crate::model::SeriesId;

/// The name of a compaction's output. Start-up removes files that end in `.tmp`.
const NAME: &str = "compacted.tmp";
/// Extents are written and fsynced in runs of this size, so that no WAL fsync queues behind a whole file.
const RUN_BYTES: usize = 4 << 20;

/// A new datafile that a compaction or a trim is writing. Dropping it removes the file, unless it was swapped in.
pub struct CompactionOutput {
    context: Arc<TierContext>,
    name: &'static str,
    file: File,
    compressor: Compressor,
    /// Pages that do not fill an extent yet.
    waiting: Vec<(SeriesId, Page)>,
    /// Encoded extents that are not in the file yet. They end at `summary.size`.
    unwritten: Vec<u8>,
    summary: DatafileSummary,
    index: OpenIndex,
    journal: Vec<u8>,
}

impl CompactionOutput {
    pub fn size(&self) -> u64 {
        self.summary.size
    }

    pub fn is_empty(&self) -> bool {
        self.summary == DatafileSummary::EMPTY
    }

    pub fn push(&mut self, series: SeriesId, page: Page) -> Result<()> {
        self.waiting.push((series, page));
        if self.waiting.len() == MAX_PAGES {
            self.put_extent();
        }
        if self.unwritten.len() >= RUN_BYTES { self.write() } else { Ok(()) }
    }

    /// Like `push`, for a page that may override an earlier one. An extent does not record the order of its pages, so
    /// the two go into different extents.
    pub fn push_in_order(&mut self, series: SeriesId, page: Page) -> Result<()> {
        let range = self.context.step.map_or(page.range, |step| step.widen(page.range));
        while self.waiting.iter().any(|(own, earlier)| *own == series && earlier.range.overlaps(range)) {
            self.put_extent();
        }
        self.push(series, page)
    }

    /// Makes all pages durable.
    pub fn finish(&mut self) -> Result<()> {
        while !self.waiting.is_empty() {
            self.put_extent();
        }
        self.write()
    }

    fn put_extent(&mut self) {
        let offset = self.summary.size;
        let start = self.summary.size - self.unwritten.len() as u64;
        let directory = extent::put(&mut self.unwritten, start, &self.waiting, &mut self.compressor);
        self.waiting.drain(..directory.pages.len());
        journal::put(&mut self.journal, 0, offset, &directory);
        self.index.add(offset, &directory);
        self.summary.add(&directory);
    }

    fn write(&mut self) -> Result<()> {
        let start = self.summary.size - self.unwritten.len() as u64;
        self.file.write_at(start, &self.unwritten)?;
        self.file.sync()?;
        self.file.uncache(start, 0);
        self.unwritten.clear();
        Ok(())
    }
}

impl Drop for CompactionOutput {
    fn drop(&mut self) {
        // Frees the space, unless the file was swapped in. If this fails, the next output or start removes the file.
        let _ = self.context.folder.remove(self.name);
    }
}

impl Tier {
    /// Creates the output for a compaction. A tier has one at a time.
    pub fn create_output(&self) -> Result<CompactionOutput> {
        self.create_output_named(NAME)
    }

    pub(super) fn create_output_named(&self, name: &'static str) -> Result<CompactionOutput> {
        // After a rename that failed halfway the name may still lead to a datafile, which must not be emptied.
        self.context.folder.remove(name)?;
        Ok(CompactionOutput {
            context: self.context.clone(),
            name,
            file: self.context.folder.create(name)?,
            compressor: Compressor::thorough(),
            waiting: Vec::new(),
            unwritten: datafile::preamble(self.context.step),
            summary: DatafileSummary::EMPTY,
            index: OpenIndex::default(),
            journal: JOURNAL.header(),
        })
    }

    /// Swaps a finished output for the files of its job, unless rotation has changed one of them meanwhile. Returns
    /// whether the swap took place.
    pub fn swap(
        &self,
        job: &CompactionJob,
        output: &CompactionOutput,
        filter_floors: &BTreeMap<u64, i64>,
    ) -> Result<bool> {
        let state = &mut *self.state.lock();
        let Some(positions) = job.positions_in(&state.files) else { return Ok(false) };
        let at = positions.start;
        let inputs = &state.files[positions];
        let is_compacted = inputs.iter().zip(&job.inputs.files).all(|(now, then)| now.marks == then.marks);
        let numbers = Vec::from_iter(inputs.iter().map(|entry| entry.file.number));
        if output.is_empty() {
            self.change_files(state, &numbers, |state| state.manifest.raise_filter_floors(filter_floors))?;
            return self.remove_now(&job.inputs.files).map(|()| true);
        }
        let compaction =
            CompactionState { is_scored: true, is_compacted, filtered_ms: job.present_ms, ..CompactionState::NEW };
        self.install(state, at, output, &numbers[1..], compaction, |manifest| {
            manifest.raise_filter_floors(filter_floors)
        })?;
        self.remove_now(&job.inputs.files[1..]).map(|()| true)
    }

    /// Replaces the file at `at` with a finished output, and drops the `merged` files. `raise_floors` records what the
    /// output leaves out, and that record is made durable before the file changes.
    pub(super) fn install(
        &self,
        state: &mut FileSet,
        at: usize,
        output: &CompactionOutput,
        merged: &[u64],
        compaction: CompactionState,
        raise_floors: impl FnOnce(&mut Manifest),
    ) -> Result<()> {
        self.change_files(state, &[], |state| {
            raise_floors(&mut state.manifest);
            state.files[at].compaction.replacing = true;
        })?;
        state.files[at].file.pin()?;
        let number = state.files[at].file.number;
        let folder = &self.context.folder;
        let names = FileNames::of(number);
        let index_journal = output.index.to_journal(output.summary.size);
        folder.remove(&names.journal)?;
        folder.remove(&names.index_journal)?;
        folder.sync()?;
        folder.rename(output.name, &names.datafile)?;
        folder.remove(&names.stub)?;
        folder.replace(&names.journal, &output.journal)?;
        folder.replace(&names.index_journal, &index_journal)?;

        let journal_bytes = (output.journal.len() + index_journal.len()) as u64;
        let file = DataFile::new(&self.context, number, IndexState::Sealed(output.summary, None), journal_bytes);
        let entry = FileEntry::new(file, output.summary, CompactionState { replacing: false, ..compaction });
        self.change_files(state, merged, |state| state.files[at] = entry)
    }

    /// Removes dropped files without waiting for their readers, since the files may hold deleted samples.
    fn remove_now(&self, dropped: &[FileEntry]) -> Result<()> {
        dropped.iter().try_for_each(|FileEntry { file, .. }| {
            file.pin()?;
            FileNames::of(file.number).remove(&self.context.folder)
        })
    }
}

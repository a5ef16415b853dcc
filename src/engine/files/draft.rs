//! The compacted form of some datafiles, written aside and then swapped in under the number of the oldest.
//!
//! That keeps its place in the order of writing. It says the same as the files it replaces, wherever no newer file
//! overrides them, so every state on the way is sound:
//!
//! 1. The manifest notes that the file may be in either form, which makes the next start survey it.
//! 2. Its journals are removed, the draft is renamed over it, its stub is removed, and the new journals are written.
//! 3. The manifest gets the new summary, and drops the other files.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::datafile::{self, DataFile, Home, IndexState, Names};
use super::extent::{self, Compressor, MAX_PAGES};
use super::index::OpenIndex;
use super::journal::{self, JOURNAL, Summary};
use super::manifest::Condition;
use super::view::Member;
use super::{Job, Tier};
use crate::engine::page::Page;
use crate::model::SeriesId;
use crate::system::{File, Result};

/// Its ending makes a start remove it.
const NAME: &str = "compacted.tmp";
/// Extents are written and synced in runs of this size, so that no sync of the log queues behind a whole file.
const RUN_BYTES: usize = 4 << 20;

pub struct Draft {
    home: Arc<Home>,
    file: File,
    compressor: Compressor,
    /// Too few for an extent so far.
    waiting: Vec<(SeriesId, Page)>,
    /// The bytes that end at `summary.size`.
    unwritten: Vec<u8>,
    summary: Summary,
    index: OpenIndex,
    journal: Vec<u8>,
}

impl Draft {
    pub fn size(&self) -> u64 {
        self.summary.size
    }

    pub fn push(&mut self, series: SeriesId, page: Page) -> Result<()> {
        self.waiting.push((series, page));
        if self.waiting.len() == MAX_PAGES {
            self.put_extent();
        }
        if self.unwritten.len() >= RUN_BYTES { self.write() } else { Ok(()) }
    }

    /// Makes all pages durable.
    pub fn finish(&mut self) -> Result<()> {
        while !self.waiting.is_empty() {
            self.put_extent();
        }
        self.write()
    }

    fn put_extent(&mut self) {
        let (offset, start) = (self.summary.size, self.summary.size - self.unwritten.len() as u64);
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

impl Drop for Draft {
    fn drop(&mut self) {
        // Gives the space back unless it was swapped in. If this fails, the next draft or start does it.
        let _ = self.home.folder.remove(NAME);
    }
}

impl Tier {
    /// A tier has one draft at a time.
    pub fn draft(&self) -> Result<Draft> {
        // After a rename that failed halfway the name may still lead to a datafile, which must not be emptied.
        self.home.folder.remove(NAME)?;
        Ok(Draft {
            home: self.home.clone(),
            file: self.home.folder.create(NAME)?,
            compressor: Compressor::thorough(),
            waiting: Vec::new(),
            unwritten: datafile::preamble(self.home.step),
            summary: Summary::EMPTY,
            index: OpenIndex::default(),
            journal: JOURNAL.header(),
        })
    }

    /// Swaps a finished draft for the files of its job, unless rotation has taken one of them meanwhile.
    pub fn swap(&self, job: &Job, draft: &Draft, filter_floors: &BTreeMap<u64, i64>) -> Result<()> {
        let state = &mut *self.state.lock();
        let Some(places) = job.places_in(&state.files) else { return Ok(()) };
        let (at, inputs) = (places.start, &state.files[places]);
        let tidy = inputs.iter().zip(&job.inputs.files).all(|(now, then)| now.marks == then.marks);
        let numbers = Vec::from_iter(inputs.iter().map(|member| member.file.number));
        if draft.summary == Summary::EMPTY {
            self.change_files(state, &numbers, |state| state.manifest.raise_filter_floors(filter_floors))?;
            return self.remove_now(&job.inputs.files);
        }

        self.change_files(state, &[], |state| {
            state.manifest.raise_filter_floors(filter_floors);
            state.files[at].condition.replacing = true;
        })?;
        state.files[at].file.pin()?;
        let (folder, names) = (&self.home.folder, Names::of(numbers[0]));
        let index_journal = draft.index.to_journal(draft.summary.size);
        folder.remove(&names.journal)?;
        folder.remove(&names.index_journal)?;
        folder.sync()?;
        folder.rename(NAME, &names.datafile)?;
        folder.remove(&names.stub)?;
        folder.replace(&names.journal, &draft.journal)?;
        folder.replace(&names.index_journal, &index_journal)?;

        let journal_bytes = (draft.journal.len() + index_journal.len()) as u64;
        let file = DataFile::new(&self.home, numbers[0], IndexState::Sealed(draft.summary, None), journal_bytes);
        let condition = Condition { surveyed: true, tidy, filtered_ms: job.present_ms, ..Condition::NEW };
        self.change_files(state, &numbers[1..], |state| state.files[at] = Member::new(file, draft.summary, condition))?;
        self.remove_now(&job.inputs.files[1..])
    }

    /// Removes dropped files without waiting for their readers, as they may hold what was deleted.
    fn remove_now(&self, dropped: &[Member]) -> Result<()> {
        dropped.iter().try_for_each(|Member { file, .. }| {
            file.pin()?;
            Names::of(file.number).remove(&self.home.folder)
        })
    }
}

//! The open datafile of a tier, and its journal: appending extents, and sealing.
//!
//! Extents are fsynced before their transactions are written, and both before the index shows them. After any failure
//! both files are truncated to their last fsynced sizes before they are used again. Otherwise a later fsync could
//! succeed although a failed one has lost bytes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::datafile::{DataFile, IndexState, TierContext};
use crate::engine::format::datafile;
use crate::engine::format::datafile::{FIRST_EXTENT, FileNames};
use crate::engine::format::extent::{self, Compressor};
use crate::engine::format::index::OpenIndex;
use crate::engine::format::journal::{self, DatafileSummary, JOURNAL};
use crate::engine::format::page::Page;
use crate::io::{File, Result};
use crate::model::SeriesId;

/// Bounds the open index at about 50 MB, however small the pages are.
const MAX_PAGES_PER_FILE: usize = 2 << 20;

/// Appends to an unsealed datafile and its journal.
pub struct DatafileWriter {
    context: Arc<TierContext>,
    pub file: Arc<DataFile>,
    pub summary: DatafileSummary,
    data: File,
    journal: JournalState,
    journal_size: u64,
    /// Whether the files may hold bytes past their fsynced sizes.
    unclean: bool,
}

enum JournalState {
    Open(File),
    /// The journal has to be replaced with `bytes`, once the datafile is made to match. The extents from `synced_size`
    /// on are readable, but their fsync may have failed.
    NeedsRepair {
        bytes: Vec<u8>,
        synced_size: u64,
    },
}

impl DatafileWriter {
    /// Begins a new datafile.
    pub fn create(context: &Arc<TierContext>, number: u64) -> Result<Self> {
        let names = FileNames::of(number);
        context.folder.replace(&names.datafile, &datafile::preamble(context.step))?;
        let summary = DatafileSummary::EMPTY;
        let journal = JOURNAL.header();
        let mut writer = Self::open(context, number, OpenIndex::default(), summary, journal, summary.size)?;
        writer.repair()?;
        Ok(writer)
    }

    /// Reopens a datafile that was not sealed, ignoring whatever a crash left unfinished in it. This writes nothing, so
    /// that the file can be read on a full disk.
    pub fn resume(context: &Arc<TierContext>, number: u64, known: Option<DatafileSummary>) -> Result<Self> {
        let scan = journal::scan(&context.folder, &FileNames::of(number), known)?;
        let synced_size = if known.is_some() { scan.synced_size } else { scan.summary.size };
        Self::open(context, number, scan.index, scan.summary, scan.journal, synced_size)
    }

    fn open(
        context: &Arc<TierContext>,
        number: u64,
        index: OpenIndex,
        summary: DatafileSummary,
        journal: Vec<u8>,
        synced_size: u64,
    ) -> Result<Self> {
        let journal_size = journal.len() as u64;
        Ok(Self {
            context: context.clone(),
            file: DataFile::new(context, number, IndexState::Open(index), journal_size),
            summary,
            data: context.folder.open_writable(&FileNames::of(number).datafile)?,
            journal: JournalState::NeedsRepair { bytes: journal, synced_size },
            journal_size,
            unclean: false,
        })
    }

    /// Makes the files on disk match what `resume` found, durably. Does nothing if that has been done.
    pub fn repair(&mut self) -> Result<()> {
        let JournalState::NeedsRepair { bytes: journal, synced_size } = &mut self.journal else { return Ok(()) };
        let data = &self.data;
        let size = self.summary.size;
        let folder = &self.context.folder;
        let names = FileNames::of(self.file.number);
        if data.size()? != size {
            data.truncate(size)?;
        }
        if *synced_size < size {
            // After a failed fsync, the next one covers these bytes only if they are written again.
            data.write_at(*synced_size, &data.read_up_to(*synced_size, (size - *synced_size) as usize)?)?;
        }
        data.sync()?;
        *synced_size = size;
        folder.remove(&names.index_journal)?;
        folder.replace(&names.journal, journal)?;
        self.journal = JournalState::Open(folder.open_writable(&names.journal)?);
        Ok(())
    }

    /// The journal and the datafile.
    fn files(&self) -> [&File; 2] {
        let JournalState::Open(journal) = &self.journal else { unreachable!("a repair comes before any write") };
        [journal, &self.data]
    }

    pub fn is_format_1(&self) -> Result<bool> {
        datafile::is_format_1(&self.data)
    }

    pub fn is_empty(&self) -> bool {
        self.summary.size == FIRST_EXTENT
    }

    pub fn is_full(&self, full_size: u64) -> bool {
        let has_most_pages =
            matches!(&*self.file.index.read(), IndexState::Open(index) if index.pages() >= MAX_PAGES_PER_FILE);
        self.summary.size + self.journal_size >= full_size || has_most_pages
    }

    /// Truncates both files to their fsynced sizes, if a write has failed.
    fn cut_back(&mut self) -> Result<()> {
        self.repair()?;
        if self.unclean {
            // The journal goes first: it must never describe an extent that is gone.
            for (file, size) in self.files().into_iter().zip([self.journal_size, self.summary.size]) {
                file.truncate(size)?;
                file.sync()?;
            }
            self.unclean = false;
        }
        Ok(())
    }

    /// Appends the first of `pages`, durably, until the file is `full_size` or more. Returns how many it took.
    pub fn append(&mut self, pages: &[(SeriesId, Page)], full_size: u64) -> Result<usize> {
        self.cut_back()?;
        let start = self.summary.size;
        let mut extents = Vec::new();
        let mut transactions = Vec::new();
        let mut directories = Vec::new();
        let mut taken = 0;
        while taken < pages.len() && (taken == 0 || start + (extents.len() as u64) < full_size) {
            let offset = start + extents.len() as u64;
            let directory = extent::put(&mut extents, start, &pages[taken..], &mut Compressor::default());
            journal::put(&mut transactions, self.journal_size, offset, &directory);
            taken += directory.pages.len();
            directories.push(directory);
        }
        self.unclean = true;
        let [journal, data] = self.files();
        for (file, offset, bytes) in [(data, start, &extents), (journal, self.journal_size, &transactions)] {
            file.write_at(offset, bytes)?;
            file.sync()?;
            file.uncache(offset, 0);
        }
        self.unclean = false;
        self.journal_size += transactions.len() as u64;
        self.file.journal_bytes.store(self.journal_size, Relaxed);
        for directory in &directories {
            if let IndexState::Open(index) = &mut *self.file.index.write() {
                index.add(self.summary.size, directory);
            }
            self.summary.add(directory);
        }

        let tier = [("tier", self.context.tier.to_string())];
        let inflated_bytes = directories.iter().map(|directory| u64::from(directory.inflated_len())).sum();
        metrics::counter!("promtier_flushed_pages_total", &tier).increment(taken as u64);
        metrics::counter!("promtier_flushed_extents_total", &tier).increment(directories.len() as u64);
        metrics::counter!("promtier_flushed_uncompressed_bytes_total", &tier).increment(inflated_bytes);
        metrics::counter!("promtier_flushed_bytes_total", &tier).increment(extents.len() as u64);
        Ok(taken)
    }

    /// Writes the index journal and frees the open index. After success the writer must be dropped.
    pub fn seal(&mut self) -> Result<()> {
        self.cut_back()?;
        let bytes = match &*self.file.index.read() {
            IndexState::Open(index) => index.to_journal(self.summary.size),
            IndexState::Sealed(..) => return Ok(()),
        };
        self.context.folder.replace(&FileNames::of(self.file.number).index_journal, &bytes)?;
        self.file.journal_bytes.store(self.journal_size + bytes.len() as u64, Relaxed);
        let open_index = std::mem::replace(&mut *self.file.index.write(), IndexState::Sealed(self.summary, None));
        drop(open_index);
        Ok(())
    }
}

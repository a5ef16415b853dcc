//! Read-only mode: writes are rejected while the disk is short of space, and everything else goes on.
//!
//! A store turns read-only in two ways. Free space is checked before each write, and must cover both the operator's
//! minimum and the store's next flush and checkpoint. The disk may also reject a write whatever free space it reports,
//! as under a quota. Then the mode lasts until a whole maintenance tick and a probing write have succeeded.
//!
//! No acknowledged sample depends on any of this: a full disk fails a call as any fault does.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::engine::Engine;
use crate::error::Error;
use crate::io::{Folder, Result, StorageError};
use crate::runtime::Limit;
use crate::sync::Mutex;

/// For manifests, index files and the blocks that small files round up to.
const SLACK_BYTES: u64 = 1 << 20;
/// The size of a usual request's WAL record.
const PROBE_BYTES: usize = 64 << 10;
/// The ending marks the file as unfinished, so a start removes one that a crash left.
const PROBE_NAME: &str = "probe.tmp";

/// Watches the free space under a store, and decides when the store is read-only.
pub struct DiskSpace {
    root: Folder,
    engine: Arc<Engine>,
    min_free_bytes: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The last "disk full" error, until the disk is shown to take writes again.
    full_disk_error: Option<String>,
    is_read_only: bool,
}

/// The figures behind the gauges of disk space.
pub struct DiskSpaceStats {
    pub is_read_only: bool,
    pub required_bytes: u64,
    /// `None` if the file system does not report it.
    pub free_bytes: Option<u64>,
}

fn read_only(shortage: &str) -> Error {
    Limit::FreeDisk.count_hit();
    Error::unavailable(format!("promtier is read-only until there is space: {shortage}"))
}

impl DiskSpace {
    pub fn new(root: Folder, engine: Arc<Engine>) -> Self {
        Self { root, engine, min_free_bytes: 0.into(), state: Mutex::default() }
    }

    pub fn set_min_free_bytes(&self, bytes: u64) {
        self.min_free_bytes.store(bytes, Relaxed);
    }

    fn min_free_bytes(&self) -> u64 {
        self.min_free_bytes.load(Relaxed)
    }

    /// The space that flushing the pages in memory and writing a checkpoint may take. The WAL holds those pages, so the
    /// WAL's size bounds theirs, and half as much again is for their rollups. Room for the virtual buckets of the oldest
    /// raw datafile is kept too, since that file could not go without them.
    fn maintenance_bytes(&self) -> u64 {
        let wal = self.engine.wal().size();
        (wal.segment_bytes + wal.checkpoint_bytes) * 3 / 2 + self.engine.tiers().materialization_bytes() + SLACK_BYTES
    }

    fn required_bytes(&self) -> u64 {
        self.min_free_bytes().max(self.maintenance_bytes())
    }

    /// Why the store is read-only, if it is. Logs a change of mode.
    pub fn shortage(&self) -> Option<String> {
        let free = self.root.free_bytes();
        let least = self.min_free_bytes();
        let needed = self.maintenance_bytes();
        let mut state = self.state.lock();
        let shortage = match free {
            Some(free) if free < least => {
                Some(format!("the disk has {free} bytes free, and --min-free-disk is {least}"))
            }
            Some(free) if free < needed => {
                Some(format!("the disk has {free} bytes free, and the next flush and checkpoint may need {needed}"))
            }
            _ => state.full_disk_error.clone(),
        };
        match (&shortage, std::mem::replace(&mut state.is_read_only, shortage.is_some())) {
            (Some(shortage), false) => {
                metrics::counter!("promtier_read_only_entered_total").increment(1);
                tracing::warn!("read-only until there is space: {shortage}");
            }
            (None, true) => tracing::info!("there is space, and writes are taken again"),
            _ => {}
        }
        shortage
    }

    /// As [`Store::shortage_relieved_by`](super::Store::shortage_relieved_by).
    pub fn shortage_relieved_by(&self, bytes: u64) -> Option<String> {
        let free = self.root.free_bytes().unwrap_or(0);
        let is_full = self.was_full() || free < self.maintenance_bytes();
        self.shortage().filter(|_| is_full || free.saturating_add(bytes) >= self.min_free_bytes())
    }

    /// How much can be written without making the store read-only.
    pub fn spare_bytes(&self) -> u64 {
        if self.shortage().is_some() {
            return 0;
        }
        self.root.free_bytes().unwrap_or(u64::MAX).saturating_sub(self.required_bytes())
    }

    /// Fails while the store is read-only.
    pub fn require_writable(&self) -> std::result::Result<(), Error> {
        self.shortage().map_or(Ok(()), |shortage| Err(read_only(&shortage)))
    }

    /// Makes the store read-only if a write failed for lack of space. Returns the error for the write's sender.
    pub fn note_if_full(&self, error: Error) -> Error {
        if !error.is_disk_full() {
            return error;
        }
        self.state.lock().full_disk_error = Some(error.to_string());
        read_only(&self.shortage().unwrap_or_else(|| error.to_string()))
    }

    /// Makes the store read-only after the maintenance has found the disk full.
    pub fn note_full(&self, error: &StorageError) {
        self.state.lock().full_disk_error = Some(error.to_string());
    }

    /// Whether the disk has rejected a write, and has not been shown to take writes since.
    pub fn was_full(&self) -> bool {
        self.state.lock().full_disk_error.is_some()
    }

    /// Tries a write of a usual size. If that works, the earlier "disk full" error no longer keeps the store read-only.
    pub fn probe(&self) -> Result<()> {
        self.engine.wal().commit_all()?;
        let folder = self.root.existing("wal");
        let written =
            folder.create(PROBE_NAME).and_then(|file| file.write_at(0, &[0; PROBE_BYTES]).and_then(|()| file.sync()));
        written.and(folder.remove(PROBE_NAME))?;
        self.state.lock().full_disk_error = None;
        Ok(())
    }

    /// Whether space is so scarce that an early checkpoint is worth its cost. A shorter WAL takes less space, and needs
    /// less kept free.
    pub fn needs_early_checkpoint(&self) -> bool {
        let wal = self.engine.wal().size();
        wal.segment_bytes > wal.checkpoint_bytes.max(SLACK_BYTES)
            && self.root.free_bytes().is_some_and(|free| free < self.min_free_bytes() + 2 * self.maintenance_bytes())
    }

    pub fn stats(&self) -> DiskSpaceStats {
        DiskSpaceStats {
            is_read_only: self.shortage().is_some(),
            required_bytes: self.required_bytes(),
            free_bytes: self.root.free_bytes(),
        }
    }
}

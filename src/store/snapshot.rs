//! Snapshots: data folders of their own under `snapshots/`, taken while writes go on.
//!
//! A snapshot is what a crash right after a checkpoint would leave: the tiers, the checkpoint, the index and the
//! ledgers. It shares with the live folder only files that neither will ever write to again. A snapshot gets its final
//! name last, so a snapshot with such a name is whole and durable.

use std::sync::Arc;

use super::folder::inventory;
use super::side::{ExemplarStore, MetadataStore};
use crate::engine::{self, Engine};
use crate::index::SeriesIndex;
use crate::io::objects::Blob;
use crate::io::{Capture, Clock, Folder, Result};
use crate::sync::{Mutex, rank};

const FOLDER: &str = "snapshots";
/// Ends the name of a snapshot in the making.
const PARTIAL: &str = ".partial";

/// Takes a store's snapshots, and captures the store's files for restore points.
pub struct Snapshots {
    root: Folder,
    engine: Arc<Engine>,
    index: Arc<SeriesIndex>,
    metadata: Arc<MetadataStore>,
    exemplars: Arc<ExemplarStore>,
    clock: Arc<dyn Clock>,
    /// Held while a snapshot is taken or the snapshots are listed.
    busy: Mutex<(), rank::Snapshots>,
}

impl Snapshots {
    pub fn new(
        root: &Folder,
        engine: &Arc<Engine>,
        index: &Arc<SeriesIndex>,
        metadata: &Arc<MetadataStore>,
        exemplars: &Arc<ExemplarStore>,
        clock: &Arc<dyn Clock>,
    ) -> Self {
        Self {
            root: root.clone(),
            engine: engine.clone(),
            index: index.clone(),
            metadata: metadata.clone(),
            exemplars: exemplars.clone(),
            clock: clock.clone(),
            busy: Mutex::default(),
        }
    }

    /// Takes a snapshot, and returns the name of its folder.
    pub fn take(&self) -> Result<String> {
        let _one_at_a_time = self.busy.lock();
        remove_partial(&self.root)?;
        let snapshots = self.root.child(FOLDER)?;
        let name = unused_name(&snapshots.list()?, self.clock.now_ms());
        let partial = format!("{name}{PARTIAL}");
        let result = snapshots.child(&partial).and_then(|to| self.capture(&to));
        if let Err(error) = result.and_then(|()| snapshots.rename(&partial, &name)) {
            // Gives the space back. If this fails too, the next snapshot or start does it.
            let _ = remove_partial(&self.root);
            return Err(error);
        }
        tracing::info!("took the snapshot {}", snapshots.path().join(&name).display());
        Ok(name)
    }

    fn capture(&self, to: &Folder) -> Result<()> {
        let mut capture = Capture::default();
        self.collect_files(to, &mut capture)?;
        capture.finish()?;
        inventory::write_for_snapshot(to, self.engine.tiers().steps())?;
        to.sync_tree()
    }

    /// Hands every file to `capture`, as they are at one moment.
    fn collect_files(&self, to: &Folder, capture: &mut Capture) -> Result<()> {
        let mut maintenance = self.engine.maintenance();
        maintenance.snapshot(to, capture)?;
        // The index is captured after the checkpoint, so that every id in the checkpoint has its labels.
        self.index.snapshot(&to.child("index")?, capture)?;
        self.metadata.ledger.rewrite_if_missing()?;
        self.exemplars.ledger.rewrite_if_missing()?;
        let ledgers = self.root.existing("ledgers");
        let copies = to.child("ledgers")?;
        ledgers.finished()?.iter().try_for_each(|name| capture.copy(&ledgers, name, u64::MAX, &copies))
    }

    /// Captures the store's files for a restore point. Also returns the datafiles that the snapshots have in the cold
    /// store alone, at the same moment: a later snapshot can need only what the restore point does.
    pub fn capture_for_upload(&self) -> Result<(Capture, Vec<Blob>)> {
        let _no_snapshot = self.busy.lock();
        let mut capture = Capture::for_upload();
        self.collect_files(&self.root.overlaid(), &mut capture)?;
        Ok((capture, self.cold_datafiles()?))
    }

    fn cold_datafiles(&self) -> Result<Vec<Blob>> {
        let snapshots = self.root.existing(FOLDER);
        let mut blobs = Vec::new();
        for name in names(&snapshots)?.iter().filter(|name| !name.ends_with(PARTIAL)) {
            blobs.extend(engine::cold_datafiles(&snapshots.existing(name))?);
        }
        Ok(blobs)
    }
}

/// Removes what an interrupted snapshot has left, as its links keep dropped files on disk.
pub(super) fn remove_partial(root: &Folder) -> Result<()> {
    let snapshots = root.existing(FOLDER);
    names(&snapshots)?.iter().filter(|name| name.ends_with(PARTIAL)).try_for_each(|name| snapshots.remove_tree(name))
}

fn names(snapshots: &Folder) -> Result<Vec<String>> {
    snapshots.list().or_else(|error| if error.is_not_found() { Ok(Vec::new()) } else { Err(error) })
}

/// A new snapshot's name: the time in UTC and a count, so that names sort by age.
fn unused_name(taken: &[String], now_ms: i64) -> String {
    let time = jiff::Timestamp::from_millisecond(now_ms).unwrap_or_default().strftime("%Y%m%dT%H%M%SZ").to_string();
    let counts = taken.iter().filter_map(|name| name.strip_prefix(&time)?.strip_prefix('-')?.parse::<u32>().ok());
    format!("{time}-{:04}", u64::from(counts.max().unwrap_or(0)) + 1)
}

//! Snapshots: data folders of their own under `snapshots/`, taken while writes go on.
//!
//! A snapshot is what a crash right after a checkpoint would leave: the tiers, the checkpoint, the index and the
//! ledgers. It shares with the live folder only files that neither will ever write to again. A snapshot gets its final
//! name last, so a snapshot with such a name is whole and durable.
//!
//! The snapshots of all tenants lie at the top of the data folder, and each has the layout of a data folder.

use std::sync::Arc;

use super::folder::inventory;
use super::side::{ExemplarStore, MetadataStore};
use super::tenancy::Tenancy;
use crate::engine::{self, Engine};
use crate::error::Error;
use crate::index::SeriesIndex;
use crate::io::objects::Blob;
use crate::io::{Capture, Clock, Folder, Result};
use crate::model::TenantId;
use crate::sync::{Mutex, rank};

const FOLDER: &str = "snapshots";
/// Ends the name of a snapshot in the making.
const PARTIAL: &str = ".partial";

/// Takes a store's snapshots, and captures the store's files for restore points.
pub struct Snapshots {
    root: Folder,
    tenancy: Tenancy,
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
        tenancy: &Tenancy,
        engine: &Arc<Engine>,
        index: &Arc<SeriesIndex>,
        metadata: &Arc<MetadataStore>,
        exemplars: &Arc<ExemplarStore>,
        clock: &Arc<dyn Clock>,
    ) -> Self {
        Self {
            root: root.clone(),
            tenancy: tenancy.clone(),
            engine: engine.clone(),
            index: index.clone(),
            metadata: metadata.clone(),
            exemplars: exemplars.clone(),
            clock: clock.clone(),
            busy: Mutex::default(),
        }
    }

    /// Takes a snapshot of this store alone, and returns the name of its folder.
    pub fn take(&self) -> std::result::Result<String, Error> {
        let _one_at_a_time = self.busy.lock();
        make_snapshot(&self.tenancy.top(&self.root), self.clock.now_ms(), |snapshot| Ok(self.capture(snapshot)?))
    }

    /// Adds this store to a snapshot that [`make_snapshot`] is making.
    pub fn add_to(&self, snapshot: &Folder) -> Result<()> {
        let _one_at_a_time = self.busy.lock();
        self.capture(snapshot)
    }

    fn capture(&self, snapshot: &Folder) -> Result<()> {
        let to = &Tenancy::create_folder(snapshot, &self.tenancy.id)?;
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

    /// Partial snapshots count too, since one may have this store already, and wait only for other tenants.
    fn cold_datafiles(&self) -> Result<Vec<Blob>> {
        let snapshots = self.tenancy.top(&self.root).existing(FOLDER);
        let mut blobs = Vec::new();
        for name in snapshots.list_if_there()? {
            // A partial snapshot may get its final name at any moment.
            for name in [Some(&*name), name.strip_suffix(PARTIAL)].into_iter().flatten() {
                blobs.extend(engine::cold_datafiles(&Tenancy::folder(&snapshots.existing(name), &self.tenancy.id))?);
            }
        }
        Ok(blobs)
    }
}

/// Makes a snapshot in the data folder `top`, with what `fill` puts into its folder, and returns the folder's name. One
/// data folder must make one snapshot at a time.
pub fn make_snapshot(
    top: &Folder,
    now_ms: i64,
    fill: impl FnOnce(&Folder) -> std::result::Result<(), Error>,
) -> std::result::Result<String, Error> {
    remove_partial(top)?;
    let snapshots = top.child(FOLDER)?;
    let name = unused_name(&snapshots.list()?, now_ms);
    let partial = format!("{name}{PARTIAL}");
    let filled = snapshots.child(&partial).map_err(Error::from).and_then(|snapshot| fill(&snapshot));
    if let Err(error) = filled.and_then(|()| Ok(snapshots.rename(&partial, &name)?)) {
        // Gives the space back. If this fails too, the next snapshot or start does it.
        let _ = remove_partial(top);
        return Err(error);
    }
    tracing::info!("took the snapshot {}", snapshots.path().join(&name).display());
    Ok(name)
}

/// The name of a snapshot that has datafiles of this tenant in the cold store alone.
pub fn snapshot_with_cold_files(top: &Folder, id: &TenantId) -> Result<Option<String>> {
    let snapshots = top.existing(FOLDER);
    for name in snapshots.list_if_there()? {
        if !engine::cold_datafiles(&Tenancy::folder(&snapshots.existing(&name), id))?.is_empty() {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

/// Removes what an interrupted snapshot has left, as its links keep dropped files on disk.
pub(super) fn remove_partial(root: &Folder) -> Result<()> {
    let snapshots = root.existing(FOLDER);
    let names = snapshots.list_if_there()?;
    names.iter().filter(|name| name.ends_with(PARTIAL)).try_for_each(|name| snapshots.remove_tree(name))
}

/// A new snapshot's name: the time in UTC and a count, so that names sort by age.
fn unused_name(taken: &[String], now_ms: i64) -> String {
    let time = jiff::Timestamp::from_millisecond(now_ms).unwrap_or_default().strftime("%Y%m%dT%H%M%SZ").to_string();
    let counts = taken.iter().filter_map(|name| name.strip_prefix(&time)?.strip_prefix('-')?.parse::<u32>().ok());
    format!("{time}-{:04}", u64::from(counts.max().unwrap_or(0)) + 1)
}

//! Opening a store: checking the data folder, recovering what a crash left, and putting the store's parts together.

use std::sync::Arc;

use hashbrown::HashMap;

use super::backup::{self, Backup, ColdStoreOwner};
use super::compaction::Compactor;
use super::disk_space::DiskSpace;
use super::facade::Store;
use super::filters::RetentionFilters;
use super::folder::inventory::Inventory;
use super::folder::{OTHER_FOLDERS, lock_folder};
use super::grace::SettingsChange;
use super::maintenance::Maintainer;
use super::options::Options;
use super::read::Querier;
use super::side::{ExemplarStore, MetadataStore};
use super::snapshot::{self, Snapshots};
use super::write::{Appender, Replicas, Resolver, WriteGate};
use crate::engine::{self, Completion, Engine, Tiers, Wal};
use crate::error::Error;
use crate::index::SeriesIndex;
use crate::io::{Anchors, Findings, Folder, rewrite_faulted};
use crate::model::{Sample, SampleRun, SeriesId, TimeRange};
use crate::runtime::memory::Part;
use crate::runtime::{Resources, Shutdown};
use crate::sync::Mutex;

/// What opening a store has found.
pub struct Recovery {
    /// The damage that the start has worked around.
    pub findings: Findings,
    /// The times of each series' samples that were replayed from the WAL. Kept only with anomaly detection, which needs
    /// it.
    pub replayed: HashMap<SeriesId, TimeRange>,
}

impl Store {
    /// Opens the data folder `root`, and recovers what a crash left in the WAL. Fails if another process has it open.
    pub fn open(root: Folder, options: &Options, resources: &Arc<Resources>) -> Result<(Self, Recovery), Error> {
        let tier_options = options.per_tier()?;
        let dedup = options.dedup()?;
        let engine_filters = options.filters()?;
        let now_ms = || resources.clock.now_ms();
        let reporter = root.reporter();

        let folder_lock = if options.tenancy.is_locked { None } else { Some(lock_folder(&root)?) };
        backup::reject_unfinished(&root)?;
        let damage_before = reporter.damage_count();
        let mut inventory = Inventory::take(&root)?;
        inventory.admit_start(&tier_options)?;
        let has_lost_folders = reporter.damage_count() > damage_before;
        let mut cold_owner = ColdStoreOwner::open(&root, options, resources)?;
        snapshot::remove_partial(&root)
            .unwrap_or_else(|error| tracing::warn!("{error}; the next snapshot tries again"));

        // Damage in the cold store is no loss of this folder, so the count starts afresh.
        let damage_before = reporter.damage_count();
        let change = SettingsChange::load(&root.existing("ledgers"), options)?;
        let tiers = Tiers::open(&root, &tier_options, &resources.caches, cold_owner.as_ref().map(|owner| &owner.store))
            .map_err(|error| change.advise_on_tiers(error, &root, options))?;
        if has_lost_folders || tiers.has_missed_files() {
            // Record the loss now: opening the tiers has updated the manifests, so the next start could not detect
            // it.
            backup::note_loss(&root, cold_owner.as_mut());
        }
        let ledgers = root.child("ledgers")?;
        let wal_folder = root.child("wal")?;
        // The ledgers are created before the WAL's first file, and that file before any series.
        let has_run_before = !wal_folder.list()?.is_empty() || !tiers.range().is_empty();
        ExemplarStore::create_if_missing(&ledgers, has_run_before)?;
        MetadataStore::create_if_missing(&ledgers, has_run_before)?;
        let mut replayed = HashMap::new();
        let note_replayed = |runs: &[SampleRun<'_>]| {
            for run in runs.iter().filter(|_| !options.detect_anomalies.is_empty()) {
                let range = replayed.entry(run.series).or_insert(TimeRange::EMPTY);
                *range = range.hull(Sample::hull(run.samples));
            }
        };
        let engine = Engine::recover(tiers, wal_folder.clone(), dedup, engine_filters, resources, note_replayed)?;
        let engine = Arc::new(engine);
        let exemplars = ExemplarStore::open(&ledgers, change.exemplar_load_bytes(), options.exemplar_store_bytes)?;
        let exemplars = Arc::new(exemplars);
        let grace = Arc::new(change.begin(ledgers.clone(), &engine, &exemplars, now_ms())?);
        // A full disk should not stop queries, and the delete was never acknowledged.
        if let Err(error) = engine.maintenance().finish_deletion().and_then(Completion::require_done) {
            tracing::warn!("{error}; a delete stays half done for now");
        }

        let first_free_id = SeriesId(engine.highest_series().map_or(0, |highest| highest.0.saturating_add(1)));
        let index_folder = root.child("index")?;
        rewrite_faulted(&index_folder)?;
        let index = Arc::new(
            SeriesIndex::open(index_folder, resources.clock.clone(), first_free_id)?.within(&resources.memory),
        );
        let replicas = Replicas::open(&ledgers, options, now_ms())?.map(|replicas| replicas.within(&resources.memory));
        let metadata = Arc::new(MetadataStore::open(&ledgers)?);
        let tier_folders = (0..tier_options.len() as u64).map(engine::folder_name);
        let anchors = Arc::new(Anchors::new(&root, tier_folders.chain(OTHER_FOLDERS.map(String::from)))?);
        engine.maintenance().set_anchors(anchors.clone());
        if !has_run_before && index.stats().series > 0 {
            reporter.report(&wal_folder.unusable("has lost all its files"), Wal::LOSS_OUTCOME);
        }
        if reporter.damage_count() > damage_before {
            backup::note_loss(&root, cold_owner.as_mut());
        }
        inventory.finish_start(&tier_options)?;
        if options.tenancy.has_neighbours {
            index.share_memory();
        }

        let filters = Arc::new(RetentionFilters::new(options.retention_filters.clone()));
        let gate = Arc::new(WriteGate::default());
        let shutdown = Arc::new(Shutdown::default());
        let clock = resources.clock.clone();
        let disk_space = Arc::new(DiskSpace::new(root.clone(), engine.clone()));
        let maintainer = Arc::new(Maintainer::new(&engine, &index, &exemplars, &grace, &disk_space, &gate, resources));
        let snapshots =
            Arc::new(Snapshots::new(&root, &options.tenancy, &engine, &index, &metadata, &exemplars, &clock));
        let resolver = Resolver::new(&index, &engine, &filters, &clock);
        let store = Self {
            appender: Appender::new(resolver, replicas, &metadata, &exemplars, &disk_space, &anchors, &gate),
            querier: Querier::new(&index, &engine, &filters, &metadata, &exemplars, resources, options),
            compactor: Compactor::new(&engine, &index, &filters, &maintainer, &disk_space, &gate, &shutdown),
            backup: cold_owner.map(|owner| Backup::new(owner, &engine, &index, &snapshots, &disk_space, &shutdown)),
            maintainer,
            snapshots,
            index,
            engine,
            metadata,
            exemplars,
            grace,
            disk_space,
            gate,
            anchors,
            shutdown,
            root: root.clone(),
            resources: resources.clone(),
            ledger_lease: Mutex::new(resources.memory.lease(Part::Ledgers)),
            _folder_lock: folder_lock,
        };
        store.set_limits(options);
        store.maintainer.report_memory();
        store.report_ledgers();
        Ok((store, Recovery { findings: reporter.findings(), replayed }))
    }

    /// Opens a store on resources of its own, with any disk and clock.
    #[cfg(any(test, feature = "internals"))]
    pub fn open_on(
        disk: Arc<dyn crate::io::Disk>,
        clock: Arc<dyn crate::io::Clock>,
        path: &std::path::Path,
        options: &Options,
    ) -> Result<Self, Error> {
        let resources = Resources::on(disk.clone(), clock, options.page_cache_bytes);
        Ok(Self::open(Folder::new(disk, path)?, options, &resources)?.0)
    }
}

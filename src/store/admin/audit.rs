//! A check of a whole data folder, which also counts what it holds.
//!
//! The tiers' files are checked first. Then the store is opened read-only, which replays the WAL and the ledgers, and
//! the samples are checked against the index: each sample must belong to one label set, and be found by a query for it.

use std::path::Path;
use std::sync::Arc;

use hashbrown::HashMap;

use super::offline;
use crate::engine::{self, TierAudit};
use crate::error::Error;
use crate::io::objects::{ColdStore, ObjectClients};
use crate::io::{self, Disk, Findings, Folder, OsDisk, Reporter, StorageError};
use crate::model::{Labels, Samples, SeriesId, TimeRange, labels};
use crate::store::backup;
use crate::store::facade::Store;
use crate::store::folder::OTHER_FOLDERS;
use crate::store::options::Options;
use crate::store::read::{RollupFill, Series};

/// The result of checking a data folder: its damage, and what it holds.
#[derive(Default)]
pub struct Audit {
    pub findings: Findings,
    pub tiers: Vec<TierAudit>,
    /// The name, number of files and bytes of each other folder.
    pub others: Vec<(&'static str, u64, u64)>,
    /// The number of series that have samples.
    pub series: u64,
    /// The number of raw samples that only the WAL has.
    pub unflushed_samples: u64,
    /// The cost of each metric, by name. A companion counts for its source's metric.
    pub metrics: Vec<(String, MetricCost)>,
    /// The number and time of the cold store's newest restore point.
    pub restore_point: Option<(u64, i64)>,
}

/// What a metric takes up in the datafiles.
#[derive(Clone, Copy, Debug, Default)]
pub struct MetricCost {
    pub series: u64,
    /// The raw samples in datafiles.
    pub samples: u64,
    /// The bytes in the raw tier's extents.
    pub raw_bytes: f64,
    /// The bytes in the rollup tiers' extents.
    pub rollup_bytes: f64,
}

/// What the data folder holds for one series id.
struct SeriesContents {
    range: TimeRange,
    cost: MetricCost,
    /// `None` if the index lacks the id.
    indexed: Option<Indexed>,
    /// Whether the series' labels have a newer id, which hides this one.
    is_hidden: bool,
}

/// What the index has for one series id.
#[derive(Clone, Copy)]
struct Indexed {
    /// The time that the id's entries cover.
    covered: TimeRange,
    labels_hash: u64,
}

impl Default for SeriesContents {
    fn default() -> Self {
        Self { range: TimeRange::EMPTY, cost: MetricCost::default(), indexed: None, is_hidden: false }
    }
}

type ContentsById = HashMap<SeriesId, SeriesContents>;

impl Audit {
    /// Checks the data folder at `path`. Fails only if there is nothing that this release can check. Any other error
    /// that stops the check is among the findings.
    pub fn of(path: &Path, options: &Options) -> Result<Self, Error> {
        Self::on(Arc::new(OsDisk), path, options)
    }

    pub(in crate::store) fn on(disk: Arc<dyn Disk>, path: &Path, options: &Options) -> Result<Self, Error> {
        let reporter = Reporter::silent();
        let root = offline::data_folder(disk.clone(), path, &reporter)?;
        let cold_store = options.connect_cold(&ObjectClients::default(), &reporter)?;
        let lock = offline::lock_for_reading(&root)?;
        let mut audit = Self::default();
        let mut contents_by_id = ContentsById::new();
        let mut newer_point = None;
        let check = || {
            audit.check_tiers(&root, cold_store.as_ref(), &mut contents_by_id)?;
            let point = cold_store.as_ref().map_or(Ok(None), |store| backup::audit(&root, store));
            newer_point = point.clone().err().filter(|error| matches!(error, StorageError::NewerFormat { .. }));
            audit.restore_point = point?;
            drop(lock);
            // Replay comes before the check of the logs, as replay reports more exactly what their damage costs.
            let options = Options { skip_damaged: true, ..options.clone() };
            let store = offline::open_read_only_on(disk, path, &options, &reporter);
            audit.check_others(&root)?;
            let store = store?.0;
            // No start reads the record of deletes, and reading it reports its damage.
            store.past_deletes()?;
            audit.check_labels(&store, &root.existing("index"), contents_by_id)
        };
        let outcome = check();
        newer_point.map_or(Ok(()), Err)?;
        audit.findings = reporter.findings();
        audit.findings.damage.extend(outcome.err().map(|error| format!("{error}; the check ended here")));
        Ok(audit)
    }

    fn check_tiers(
        &mut self,
        root: &Folder,
        cold: Option<&Arc<ColdStore>>,
        contents_by_id: &mut ContentsById,
    ) -> io::Result<()> {
        self.tiers = engine::audit_tiers(root, cold, &mut |page| {
            let SeriesContents { range, cost, .. } = contents_by_id.entry(page.series).or_default();
            *range = range.hull(page.range);
            cost.samples += if page.is_raw { page.points } else { 0 };
            *(if page.is_raw { &mut cost.raw_bytes } else { &mut cost.rollup_bytes }) += page.bytes;
        })?;
        Ok(())
    }

    fn check_others(&mut self, root: &Folder) -> io::Result<()> {
        let present = root.list()?;
        for name in OTHER_FOLDERS.into_iter().filter(|&name| present.iter().any(|own| own == name)) {
            let folder = root.existing(name);
            let mut bytes = 0;
            let names = folder.finished()?;
            for name in &names {
                let file = folder.open(name)?;
                bytes += file.size()?;
                if [".log", ".wal", ".ckp"].iter().any(|suffix| name.ends_with(suffix)) {
                    io::framing::check::check_log(&file)?;
                }
            }
            self.others.push((name, names.len() as u64, bytes));
        }
        Ok(())
    }

    fn check_labels(&mut self, store: &Store, folder: &Folder, mut contents_by_id: ContentsById) -> Result<(), Error> {
        let index = &store.index;
        let mut metrics = HashMap::<String, MetricCost>::new();
        store.engine.each_in_memory(|id, range, samples| {
            let contents = contents_by_id.entry(id).or_default();
            contents.range = contents.range.hull(range);
            self.unflushed_samples += samples;
        });
        index.for_each_entry(|id, covered, labels| {
            let Some(contents) = contents_by_id.get_mut(&id) else { return };
            let labels_hash = xxhash_rust::xxh3::xxh3_64(labels.wire());
            if let Some(known) = &mut contents.indexed {
                known.covered = known.covered.hull(covered);
                if known.labels_hash != labels_hash {
                    let labels = labels::describe(labels.wire(), labels::QUOTED_BYTES);
                    let outcome = "its samples appear under both; some of the files may be from another data folder";
                    folder.report_fault(format!("gives the id {} to {labels} and to other labels", id.0), outcome);
                }
                return;
            }
            contents.indexed = Some(Indexed { covered, labels_hash });
            contents.is_hidden = index.find(labels) > Some(id);
            let metric = metrics.entry_ref(labels.get(labels::NAME).unwrap_or_default()).or_default();
            metric.series += u64::from(labels.get(labels::COMPANION).is_none());
            metric.samples += contents.cost.samples;
            metric.raw_bytes += contents.cost.raw_bytes;
            metric.rollup_bytes += contents.cost.rollup_bytes;
        });
        self.series = metrics.values().map(|cost| cost.series).sum();
        self.metrics = metrics.into_iter().collect();
        report_unreachable(store, folder, &contents_by_id)
    }
}

/// Reports the samples that no query finds, or that not every query does.
fn report_unreachable(store: &Store, index: &Folder, contents_by_id: &ContentsById) -> Result<(), Error> {
    let faults = [
        ("lacks the labels of", "their samples cannot be found until the index file that had them is restored"),
        ("has a second, newer id for", "a query that reaches both ids finds the newer samples alone"),
        ("knows too short a life for", "a query misses those samples unless it also reaches a time that is known"),
    ];
    let mut affected = [(0u64, TimeRange::EMPTY); 3];
    let unpurged_range = store.index.unpurged_range();
    for (&id, contents) in contents_by_id {
        let (fault, covered) = match contents.indexed {
            None => (0, None),
            Some(_) if contents.is_hidden => (1, None),
            Some(Indexed { covered, .. }) => (2, Some(covered)),
        };
        let range = contents.range.intersect(unpurged_range);
        for part in covered.map_or(vec![range], |covered| range.without(covered).collect()) {
            // Only a read shows whether a page still has samples that no tombstone hides.
            let series = Series::new(Labels::default(), id);
            if store.querier.cursor(&series, part, &RollupFill::Ends).next(&mut Samples::default())? {
                let (count, times) = &mut affected[fault];
                *count += 1;
                *times = times.hull(part);
                break;
            }
        }
    }
    for ((fault, outcome), (count, range)) in faults.into_iter().zip(affected).filter(|(_, (count, _))| *count > 0) {
        index.report_fault(format!("{fault} {count} series with samples from {range}"), outcome);
    }
    Ok(())
}

//! A check of a whole data folder, which also counts what it holds.
//!
//! The tiers' files are checked first. Then the store is opened read-only, which replays the log and the ledgers, and
//! the samples are held against the registry: each must belong to one label set, and be found by a query for it.

use std::path::Path;
use std::sync::Arc;

use hashbrown::HashMap;

use super::compatibility::OTHER_FOLDERS;
use super::read::{Fill, Series};
use super::{Error, Options, QUOTED_BYTES, Store, cold, offline};
use crate::engine::{self, TierAudit};
use crate::model::{Labels, Samples, SeriesId, TimeRange, labels};
use crate::system::cold::ColdStore;
use crate::system::{self, Disk, Findings, Folder, OsDisk, StorageError};

#[derive(Default)]
pub struct Audit {
    pub findings: Findings,
    pub tiers: Vec<TierAudit>,
    /// The name, number of files and bytes of each other folder.
    pub others: Vec<(&'static str, u64, u64)>,
    /// Those that have samples.
    pub series: u64,
    /// Raw samples that only the log has.
    pub unflushed_samples: u64,
    /// By metric name. What promtier has found out about a series counts for its metric.
    pub metrics: Vec<(String, Cost)>,
    /// The number and time of the cold store's newest restore point.
    pub restore_point: Option<(u64, i64)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub series: u64,
    /// In datafiles, and the bytes of their extents.
    pub samples: u64,
    pub raw_bytes: f64,
    pub rollup_bytes: f64,
}

/// What the files say of one id.
struct Holding {
    range: TimeRange,
    cost: Cost,
    /// The time that its entries cover, and a hash of their labels.
    entry: Option<(TimeRange, u64)>,
    /// Whether its labels have a newer id, which hides this one.
    is_hidden: bool,
}

impl Default for Holding {
    fn default() -> Self {
        Self { range: TimeRange::EMPTY, cost: Cost::default(), entry: None, is_hidden: false }
    }
}

type Holdings = HashMap<SeriesId, Holding>;

impl Audit {
    /// Fails only if there is nothing that this release can check. Whatever else stops the check is among its findings.
    pub fn of(path: &Path, options: &Options) -> Result<Self, Error> {
        Self::on(Arc::new(OsDisk), path, options)
    }

    pub(super) fn on(disk: Arc<dyn Disk>, path: &Path, options: &Options) -> Result<Self, Error> {
        let (root, cold_store) = (offline::data_folder(disk.clone(), path)?, options.connect_cold()?);
        let (lock, mut audit, mut holdings) = (offline::lock(&root)?, Self::default(), Holdings::new());
        let mut newer_point = None;
        let (outcome, findings) = Findings::gather(|| {
            audit.check_tiers(&root, cold_store.as_ref(), &mut holdings)?;
            let point = cold_store.as_ref().map_or(Ok(None), |store| cold::audit(&root, store));
            newer_point = point.clone().err().filter(|error| matches!(error, StorageError::NewerFormat { .. }));
            audit.restore_point = point?;
            drop(lock);
            // Replay comes before the check of the logs, as it knows better what their damage costs.
            let store = Store::open_read_only_on(disk, path, &Options { skip_damaged: true, ..options.clone() });
            audit.check_others(&root)?;
            audit.check_labels(&store?, &root.existing("index"), holdings)
        });
        newer_point.map_or(Ok(()), Err)?;
        audit.findings = findings;
        audit.findings.damage.extend(outcome.err().map(|error| format!("{error}; the check ended here")));
        Ok(audit)
    }

    fn check_tiers(
        &mut self,
        root: &Folder,
        cold: Option<&Arc<ColdStore>>,
        holdings: &mut Holdings,
    ) -> system::Result<()> {
        self.tiers = engine::audit_tiers(root, cold, &mut |page| {
            let Holding { range, cost, .. } = holdings.entry(page.series).or_default();
            *range = range.hull(page.range);
            cost.samples += if page.is_raw { page.points } else { 0 };
            *(if page.is_raw { &mut cost.raw_bytes } else { &mut cost.rollup_bytes }) += page.bytes;
        })?;
        Ok(())
    }

    fn check_others(&mut self, root: &Folder) -> system::Result<()> {
        let present = root.list()?;
        for name in OTHER_FOLDERS.into_iter().filter(|&name| present.iter().any(|own| own == name)) {
            let (folder, mut bytes) = (root.existing(name), 0);
            let names = folder.finished()?;
            for name in &names {
                let file = folder.open(name)?;
                bytes += file.size()?;
                if [".log", ".wal", ".ckp"].iter().any(|suffix| name.ends_with(suffix)) {
                    system::check_log(&file)?;
                }
            }
            self.others.push((name, names.len() as u64, bytes));
        }
        Ok(())
    }

    fn check_labels(&mut self, store: &Store, index: &Folder, mut holdings: Holdings) -> Result<(), Error> {
        let (registry, mut metrics) = (&store.core.registry, HashMap::<String, Cost>::new());
        store.core.engine.each_in_memory(|id, range, samples| {
            let holding = holdings.entry(id).or_default();
            holding.range = holding.range.hull(range);
            self.unflushed_samples += samples;
        });
        registry.each_entry(|id, covered, labels| {
            let (Some(holding), hash) = (holdings.get_mut(&id), xxhash_rust::xxh3::xxh3_64(labels.wire())) else {
                return;
            };
            if let Some((known, known_hash)) = &mut holding.entry {
                *known = known.hull(covered);
                if *known_hash != hash {
                    let labels = labels::describe(labels.wire(), QUOTED_BYTES);
                    let outcome = "its samples appear under both; some of the files may be from another data folder";
                    index.refusal(format!("gives the id {} to {labels} and to other labels", id.0)).report(outcome);
                }
                return;
            }
            (holding.entry, holding.is_hidden) = (Some((covered, hash)), registry.find(labels) > Some(id));
            let metric = metrics.entry_ref(labels.get(labels::NAME).unwrap_or_default()).or_default();
            metric.series += u64::from(labels.get(labels::COMPANION).is_none());
            metric.samples += holding.cost.samples;
            metric.raw_bytes += holding.cost.raw_bytes;
            metric.rollup_bytes += holding.cost.rollup_bytes;
        });
        self.series = metrics.values().map(|cost| cost.series).sum();
        self.metrics = metrics.into_iter().collect();
        report_strays(store, index, &holdings)
    }
}

/// Reports the samples that no query finds, or that not every query does.
fn report_strays(store: &Store, index: &Folder, holdings: &Holdings) -> Result<(), Error> {
    let faults = [
        ("lacks the labels of", "their samples cannot be found until the index file that had them is restored"),
        ("has a second, newer id for", "a query that reaches both ids finds the newer samples alone"),
        ("knows too short a life for", "a query misses those samples unless it also reaches a time that is known"),
    ];
    let (mut strays, vouched_for) = ([(0u64, TimeRange::EMPTY); 3], store.core.registry.vouched_for());
    for (&id, holding) in holdings {
        let (fault, covered) = match holding.entry {
            None => (0, None),
            Some(_) if holding.is_hidden => (1, None),
            Some((covered, _)) => (2, Some(covered)),
        };
        let range = holding.range.intersect(vouched_for);
        for part in covered.map_or(vec![range], |covered| range.without(covered).collect()) {
            // Reading tells samples from pages that tombstones hide.
            let series = Series::new(Labels::default(), id);
            if store.cursor(&series, part, Fill::Ends).next(&mut Samples::default())? {
                strays[fault] = (strays[fault].0 + 1, strays[fault].1.hull(part));
                break;
            }
        }
    }
    for ((fault, outcome), (count, range)) in faults.into_iter().zip(strays).filter(|(_, (count, _))| *count > 0) {
        index.refusal(format!("{fault} {count} series with samples from {range}")).report(outcome);
    }
    Ok(())
}

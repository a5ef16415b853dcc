//! Tests of the index as a whole, on the simulated disk.

mod behaviour;
mod damage;
mod lookups;
mod model;

use std::ops::Range;
use std::sync::Arc;

use super::limits::IndexLimits;
use super::*;
use crate::io::ManualClock;
use crate::io::sim_disk::{Fault, SimDisk};
use crate::model::{DAY_MS, HOUR_MS, MatchKind};

const NOW_MS: i64 = 20_000 * DAY_MS;
const SMALL: IndexLimits = IndexLimits { freeze_entries: 4, max_memtable_entries: 24, max_merge_weight: 20_000 };

struct Fixture {
    disk: SimDisk,
    clock: Arc<ManualClock>,
    folder: Folder,
    limits: IndexLimits,
}

impl Fixture {
    fn new(seed: u64, limits: IndexLimits) -> Self {
        let disk = SimDisk::new(seed);
        Self { folder: disk.folder().child("index").unwrap(), disk, clock: ManualClock::new(NOW_MS), limits }
    }

    fn try_open(&self) -> Result<SeriesIndex> {
        SeriesIndex::open_with(self.disk.folder().child("index")?, self.clock.clone(), SeriesId(0), self.limits)
    }

    fn open(&self) -> SeriesIndex {
        self.try_open().unwrap()
    }
}

fn try_write(index: &SeriesIndex, series: &[Labels], range: TimeRange) -> Result<Vec<SeriesId>> {
    // Batches of an even length come from a sender that does not sort its labels.
    let wires = Vec::from_iter(series.iter().map(|labels| {
        let mut pairs = Vec::from_iter(crate::model::labels::split(labels.wire()));
        pairs.rotate_left(1 - series.len() % 2);
        pairs.concat()
    }));
    let wanted = wires.iter().map(|labels| SeriesToResolve::new(labels, range));
    Ok(index.resolve(wanted, None)?.into_results().map(|known| known.unwrap().id).collect())
}

fn matcher(name: &str, kind: MatchKind, text: &str) -> Matcher {
    Matcher::compile(name, kind, text).unwrap()
}

fn write(index: &SeriesIndex, series: &[Labels], time_ms: i64) -> Vec<SeriesId> {
    try_write(index, series, TimeRange::at(time_ms)).unwrap()
}

fn pods(numbers: Range<u32>) -> Vec<Labels> {
    numbers.map(|number| Labels::new([("__name__", "up"), ("pod", &*format!("pod-{number:05}"))])).collect()
}

/// The ids of all series in a range, in the order of their labels.
fn ids_during(index: &SeriesIndex, range: TimeRange) -> Result<Vec<SeriesId>> {
    Ok(index.select(&[], range, usize::MAX)?.unwrap().into_iter().map(|(_, id)| id).collect())
}

//! Tests of the registry as a whole, on the simulated disk.

mod behaviour;
mod damage;
mod lookups;
mod model;

use std::ops::Range;
use std::sync::Arc;

use super::upkeep::Limits;
use super::*;
use crate::model::{DAY_MS, HOUR_MS, MatchKind};
use crate::system::ManualClock;
use crate::system::sim_disk::{Fault, SimDisk};

const NOW_MS: i64 = 20_000 * DAY_MS;
const SMALL: Limits = Limits { freeze_entries: 4, max_recent_entries: 24, max_merge_weight: 20_000 };

struct Rig {
    disk: SimDisk,
    clock: Arc<ManualClock>,
    folder: Folder,
    limits: Limits,
}

impl Rig {
    fn new(seed: u64, limits: Limits) -> Self {
        let disk = SimDisk::new(seed);
        Self { folder: disk.folder().child("index").unwrap(), disk, clock: ManualClock::new(NOW_MS), limits }
    }

    fn try_open(&self) -> Result<Registry> {
        Registry::open_with(self.disk.folder().child("index")?, self.clock.clone(), SeriesId(0), self.limits)
    }

    fn open(&self) -> Registry {
        self.try_open().unwrap()
    }
}

fn try_write(registry: &Registry, series: &[Labels], range: TimeRange) -> Result<Vec<SeriesId>> {
    // Batches of an even length come from a sender that does not sort its labels.
    let wires = Vec::from_iter(series.iter().map(|labels| {
        let mut pairs = Vec::from_iter(crate::model::labels::split(labels.wire()));
        pairs.rotate_left(1 - series.len() % 2);
        pairs.concat()
    }));
    let wanted = wires.iter().map(|labels| Wanted { labels, range });
    Ok(registry.resolve(wanted, None)?.into_answers().map(|known| known.unwrap().id).collect())
}

fn matcher(name: &str, kind: MatchKind, text: &str) -> Matcher {
    Matcher::compile(name, kind, text).unwrap()
}

fn write(registry: &Registry, series: &[Labels], time_ms: i64) -> Vec<SeriesId> {
    try_write(registry, series, TimeRange::at(time_ms)).unwrap()
}

fn pods(numbers: Range<u32>) -> Vec<Labels> {
    numbers.map(|number| Labels::new([("__name__", "up"), ("pod", &*format!("pod-{number:05}"))])).collect()
}

/// The ids of all series in a range, in the order of their labels.
fn ids_during(registry: &Registry, range: TimeRange) -> Result<Vec<SeriesId>> {
    Ok(registry.select(&[], range, usize::MAX)?.unwrap().into_iter().map(|(_, id)| id).collect())
}

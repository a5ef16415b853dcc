//! The ledger of stale markers: the [`Outages`] of each series for which a replica has lately sent one.
//!
//! Like the groups' ledger, this one is fsynced before the samples that it lets through. A series without a recent
//! marker has no entry, and its samples follow their group's verdict.

use hashbrown::HashMap;

use super::outages::{Correction, Outages, ReplicaSample};
use super::{MAX_IDLE_SWEEPS, SWEEP_INTERVAL_MS};
use crate::io::framing::format::FileKind;
use crate::io::framing::ledger::{Contents, Dump};
use crate::io::has_passed;
use crate::model::varint::{Malformed, Reader};
use crate::sync::rank;

/// The limit on series with markers, which take about 200 bytes each. The markers of further series follow their
/// group's verdict, and are never withdrawn.
const MAX_SERIES: usize = 5_000_000;

/// The hash of a series' labels, without the replica label.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SeriesKey(pub u64);

/// The contents of the stale markers' ledger.
pub struct Markers {
    by_series: HashMap<SeriesKey, TrackedOutages>,
    swept_ms: i64,
    max_series: usize,
}

#[derive(Default)]
struct TrackedOutages {
    outages: Outages,
    /// The number of sweeps since the outages last changed.
    idle_sweeps: u8,
}

impl Markers {
    pub fn new(now_ms: i64) -> Self {
        Self { by_series: HashMap::new(), swept_ms: now_ms, max_series: MAX_SERIES }
    }

    /// Lowers the limit on series with markers.
    pub fn limit_series(&mut self, max_series: usize) {
        self.max_series = max_series.min(MAX_SERIES);
    }

    pub fn len(&self) -> usize {
        self.by_series.len()
    }

    /// As [`Outages::decide`], and appends an entry to `log` if the series' outages change.
    #[inline]
    pub fn decide(
        &mut self,
        series: SeriesKey,
        incoming: &ReplicaSample<'_>,
        log: &mut Vec<u8>,
        correct: impl FnMut(Correction),
    ) -> bool {
        if incoming.sample.is_stale() && self.by_series.len() < self.max_series {
            self.by_series.entry(series).or_default();
        }
        let Some(TrackedOutages { outages, idle_sweeps }) = self.by_series.get_mut(&series) else {
            return incoming.is_elected;
        };
        let before = outages.clone();
        let is_stored = outages.decide(incoming, correct);
        if *outages != before {
            *idle_sweeps = 0;
            put_entry(log, series, outages);
        }
        is_stored
    }

    /// Forgets the series whose outages have not changed for as long as a backlog can be, if a sweep is due.
    pub fn sweep(&mut self, now_ms: i64) {
        if has_passed(self.swept_ms, now_ms, SWEEP_INTERVAL_MS) {
            self.swept_ms = now_ms;
            self.by_series.retain(|_, TrackedOutages { idle_sweeps, .. }| {
                *idle_sweeps += 1;
                *idle_sweeps <= MAX_IDLE_SWEEPS
            });
        }
    }
}

fn put_entry(out: &mut Vec<u8>, series: SeriesKey, outages: &Outages) {
    out.extend_from_slice(&series.0.to_le_bytes());
    outages.put(out);
}

impl Contents for Markers {
    type Rank = rank::MarkerLedger;
    const FILE_NAME: &str = "markers.log";
    const KIND: FileKind = FileKind { magic: *b"PTMARKER", version: 1 };
    const RECORD_NAME: &str = "stale marker record";

    fn replay(&mut self, entry: &mut Reader<'_>) -> Result<(), Malformed> {
        let series = SeriesKey(entry.u64()?);
        self.by_series.insert(series, TrackedOutages { outages: Outages::read(entry)?, idle_sweeps: 0 });
        Ok(())
    }

    fn dump(&self, dump: &mut Dump) {
        self.by_series.iter().for_each(|(&series, tracked)| put_entry(dump.entry(), series, &tracked.outages));
    }
}

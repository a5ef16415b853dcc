//! A scan of every entry, which also verifies every segment.

use super::hash::LabelSetKey;
use super::{SeriesIndex, segment};
use crate::model::{Labels, SeriesId, TimeRange};

impl SeriesIndex {
    /// Visits each entry with the time range that it covers. A series may have several entries. Damage to a segment is
    /// reported, and a segment with a damaged body is skipped.
    pub fn for_each_entry(&self, mut visit: impl FnMut(SeriesId, TimeRange, &Labels)) {
        let (in_memory, segments) = {
            let state = self.state.read();
            let entries = state.memtables().flat_map(|memtable| {
                memtable.entries.iter().enumerate().map(|(at, &entry)| (entry, memtable.sets.wire(at)))
            });
            (Vec::from_iter(entries), state.segments.clone())
        };
        for (entry, wire) in in_memory {
            visit(entry.id, entry.hours.range(), &Labels::from_canonical(wire));
        }
        let mut value = Vec::new();
        let mut wire = Vec::new();
        for (segment, body) in segments.iter().filter_map(|segment| Some((segment, segment.body().ok()?))) {
            // Any lookup checks the hash table, also that of an empty segment.
            segment.has_id(LabelSetKey::of(&[]), SeriesId(0));
            for row in 0..body.len() {
                let entry = body.entry(row);
                body.read_labels(row, &mut value, &mut wire);
                if !segment.has_id(LabelSetKey::of(&wire), entry.id) || !segment.summary.hours.covers(entry.hours) {
                    let name = segment::file_name(segment.number);
                    let offset = segment.summary.body_offset as u64;
                    let damage = self.folder.damage(&name, "index segment body", offset);
                    self.folder.reporter().report(
                        &damage,
                        "it disagrees with the file's hash table or summary, so lookups may miss series",
                    );
                }
                visit(entry.id, entry.hours.range(), &Labels::from_canonical(&*wire));
            }
        }
    }

    /// The times at which every sample must have an entry. Earlier samples have expired, and their entries may have
    /// been purged.
    pub fn unpurged_range(&self) -> TimeRange {
        super::Hours { first: self.manifest.lock().purged_before, ..super::Hours::ALL }.range()
    }
}

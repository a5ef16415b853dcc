//! A walk over every entry, which reads and so checks every segment.

use super::hash::Key;
use super::{Registry, segment};
use crate::model::{Labels, SeriesId, TimeRange};

impl Registry {
    /// Visits each entry with the time that it covers. A series may have several. Damaged segments report themselves.
    pub fn each_entry(&self, mut visit: impl FnMut(SeriesId, TimeRange, &Labels)) {
        let (in_memory, segments) = {
            let state = self.state.read();
            let entries = state.in_memory().flat_map(|recents| {
                recents.entries.iter().enumerate().map(|(at, &entry)| (entry, recents.sets.wire(at)))
            });
            (Vec::from_iter(entries), state.segments.clone())
        };
        for (entry, wire) in in_memory {
            visit(entry.id, entry.hours.range(), &Labels::from_canonical(wire));
        }
        let (mut value, mut wire) = (Vec::new(), Vec::new());
        for (segment, body) in segments.iter().filter_map(|segment| Some((segment, segment.body().ok()?))) {
            // Any lookup checks the hash table, also that of an empty segment.
            segment.has_id(Key::of(&[]), SeriesId(0));
            for row in 0..body.len() {
                let entry = body.entry(row);
                body.read_labels(row, &mut value, &mut wire);
                if !segment.has_id(Key::of(&wire), entry.id) || !segment.summary.hours.covers(entry.hours) {
                    let (name, offset) = (segment::file_name(segment.number), segment.summary.body_offset as u64);
                    let damage = self.folder.damage(&name, "index segment body", offset);
                    damage.report("it disagrees with the file's hash table or summary, so lookups may miss series");
                }
                visit(entry.id, entry.hours.range(), &Labels::from_canonical(&*wire));
            }
        }
    }

    /// The times at which every sample must have an entry. Earlier ones have expired, and may have outlived theirs.
    pub fn vouched_for(&self) -> TimeRange {
        super::Hours { first: self.manifest.lock().purged_before, ..super::Hours::ALL }.range()
    }
}

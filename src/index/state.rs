//! The index's current contents: the memtable, a memtable that is being frozen, and the segments.
//!
//! A series may have entries in several of these. Each entry is valid alone, and together they cover all the series'
//! samples. So a select takes their union, a merge takes their hull, and a file that a crash leaves behind does no
//! harm.

use std::sync::Arc;

use hashbrown::HashSet;

use super::hash::LabelSetKey;
use super::hours::{Hour, Hours};
use super::manifest::IndexManifest;
use super::memtable::Memtable;
use super::segment::{self, Segment, SeriesCounters};
use super::{SeriesEntry, log};
use crate::io::{Folder, Result};
use crate::model::SeriesId;

/// An immutable memtable that is being written to the segment with this number.
pub struct FrozenMemtable {
    pub memtable: Arc<Memtable>,
    pub number: u64,
    pub counters: SeriesCounters,
}

/// All entries of the index, and the bookkeeping that changes together with them.
pub struct IndexState {
    /// The active memtable. It is copied on write while a select holds it, so that the select can match without the
    /// lock.
    pub memtable: Arc<Memtable>,
    pub frozen: Option<Arc<FrozenMemtable>>,
    /// Oldest first. Replaced as a whole, so that a select can work on a copy without the lock.
    pub segments: Arc<[Arc<Segment>]>,
    pub counters: SeriesCounters,
    /// Entries that the log does not have yet, in its encoding.
    pub unlogged: Vec<u8>,
    /// How many entries were ever added to `unlogged`.
    pub changes: u64,
    /// Entries in segments that end before this hour may be gone from the disk. It never falls, because a purge that
    /// reported a failure may still have replaced its file.
    pub purged_before: Hour,
    /// Single series whose entries in segments may be gone from the disk, until their removal has succeeded.
    pub pending_removal: HashSet<SeriesId>,
}

impl IndexState {
    /// Reads the folder without changing it. Also returns the first unused file number.
    pub fn load(
        folder: &Folder,
        manifest: &IndexManifest,
        first_free_id: SeriesId,
        now_ms: i64,
    ) -> Result<(Self, u64)> {
        let open = |&number: &u64| {
            let mut segment = Segment::open(folder, number, now_ms)?;
            // A segment whose summary is damaged need only fail the selects for the hours that the manifest lists for
            // it.
            if let Some(listed) = manifest.listed(number).filter(|_| segment.is_damaged()) {
                segment.summary.hours = listed.hours;
            }
            Ok(Arc::new(segment))
        };
        let numbers = segment::numbers(folder)?;
        let segments: Arc<[_]> = numbers.iter().map(open).collect::<Result<_>>()?;
        manifest.report_missing(folder, &numbers);
        let newest_segment = segments.last().map_or(0, |segment| segment.number);
        let mut state = Self {
            memtable: Arc::default(),
            frozen: None,
            counters: segments
                .iter()
                .fold(SeriesCounters::default(), |counters, segment| counters.max(segment.summary.counters)),
            segments,
            unlogged: Vec::new(),
            changes: 0,
            purged_before: Hour::MIN,
            pending_removal: HashSet::new(),
        };
        let logs = log::numbers(folder)?;
        for &number in &logs {
            let file = folder.open(&log::file_name(number))?;
            log::KIND.check_header(&file)?;
            if number > newest_segment {
                let memtable = Arc::make_mut(&mut state.memtable);
                log::replay(&file, |canonical, entry| memtable.put(LabelSetKey::of(canonical), canonical, entry))?;
            }
        }
        // What was read may never have been fsynced, so it counts as unlogged.
        let first_new_id = state.counters.next_id;
        for (at, &entry) in state.memtable.entries.iter().enumerate() {
            log::put_entry(&mut state.unlogged, &state.memtable.sets.wire(at), entry);
            state.changes += 1;
            state.counters.created = state.counters.created.saturating_add((entry.id.0 >= first_new_id).into());
            state.counters.next_id = state.counters.next_id.max(entry.id.0.saturating_add(1));
        }
        // No sample is stored before its id is durable, so an id that is unknown here has been lost.
        if let unknown @ 1.. = first_free_id.0.saturating_sub(state.counters.next_id) {
            let outcome =
                "a file is missing, cut short or out of date; their samples cannot be found until it is restored";
            folder.report_fault(format!("lacks the labels of the {unknown} newest series"), outcome);
        }
        state.counters.next_id = state.counters.next_id.max(first_free_id.0).max(manifest.next_id);
        // The name of a segment that is missing stays free, so that it can be restored.
        let used = logs.into_iter().chain(manifest.segments.iter().map(|listed| listed.number));
        Ok((state, used.fold(newest_segment, u64::max) + 1))
    }

    /// The active memtable, and then the frozen one, if any.
    pub fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        std::iter::once(&self.memtable).chain(self.frozen.as_ref().map(|frozen| &frozen.memtable))
    }

    /// The heap that the memtables and the unlogged entries take.
    pub fn memory_bytes(&self) -> usize {
        self.memtables().map(|memtable| memtable.memory_bytes()).sum::<usize>() + self.unlogged.len()
    }

    /// The memtables and segments that a select searches. Matching may be slow, and this view can be used without the
    /// lock.
    pub fn view(&self) -> (Vec<Arc<Memtable>>, Arc<[Arc<Segment>]>) {
        (self.memtables().cloned().collect(), self.segments.clone())
    }

    /// The newest entry for these labels, and whether it is in memory.
    pub fn find(&self, key: LabelSetKey, canonical: &[u8]) -> Option<(SeriesEntry, bool)> {
        let in_memory = self.memtables().find_map(|memtable| memtable.find(key, canonical));
        let in_segment = || self.segments.iter().rev().find_map(|segment| segment.find(key, canonical));
        Some((in_memory.or_else(in_segment)?, in_memory.is_some()))
    }

    /// Finds or makes an entry that covers these hours. It is durable once `changes` entries are logged. `None` if the
    /// ids have run out.
    pub fn register(&mut self, canonical: &[u8], needed: Hours) -> Option<SeriesEntry> {
        let key = LabelSetKey::of(canonical);
        let existing = match self.find(key, canonical) {
            Some((existing, in_memory))
                if existing.hours.covers(needed) && (in_memory || self.stays_on_disk(existing)) =>
            {
                return Some(existing);
            }
            Some((existing, _)) => existing,
            None => {
                let id = SeriesId(self.counters.next_id);
                self.counters.next_id = id.0.checked_add(1)?;
                self.counters.created = self.counters.created.saturating_add(1);
                SeriesEntry { id, hours: Hours::NONE }
            }
        };
        let entry = SeriesEntry { id: existing.id, hours: existing.hours.extended(needed, existing.id) };
        Arc::make_mut(&mut self.memtable).put(key, canonical, entry);
        log::put_entry(&mut self.unlogged, canonical, entry);
        self.changes += 1;
        Some(entry)
    }

    /// Whether an entry in a segment is safe from every purge and removal that has begun.
    fn stays_on_disk(&self, entry: SeriesEntry) -> bool {
        entry.hours.last >= self.purged_before && !self.pending_removal.contains(&entry.id)
    }

    /// The number of series. The counters can be off after a crash in a purge or the loss of a file, so the result is
    /// clamped to what the numbers of entries allow.
    pub fn series(&self) -> u64 {
        let in_memory = self.memtables().map(|memtable| memtable.entries.len() as u64);
        let counts = in_memory.chain(self.segments.iter().map(|segment| segment.summary.series as u64));
        let (least, most) = counts.fold((0, 0), |(max, sum), count| (count.max(max), sum + count));
        self.counters.created.saturating_sub(self.counters.expired).clamp(least, most)
    }
}

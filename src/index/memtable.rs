//! The memtable: the entries that were created or extended since the last segment was written.

use hashbrown::HashTable;

use super::SeriesEntry;
use super::hash::LabelSetKey;
use super::hours::Hours;
use super::label_sets::LabelSets;
use super::selected::SelectedSeries;
use crate::model::{Labels, Matcher, Meter};

/// Entries in memory, with a hash table for exact lookups. There is no inverted index: the entries are few, so a select
/// scans them.
#[derive(Clone, Default)]
pub struct Memtable {
    /// Each entry's key, and its position in `entries`.
    by_key: HashTable<(LabelSetKey, u32)>,
    /// In order of arrival, like `sets`.
    pub entries: Vec<SeriesEntry>,
    pub sets: LabelSets,
    /// The label bytes of every `put`, which is about what the log holds.
    pub logged_bytes: usize,
}

impl Memtable {
    pub fn memory_bytes(&self) -> usize {
        self.by_key.allocation_size() + size_of_val(&self.entries[..]) + self.sets.memory_bytes()
    }

    fn position(&self, key: LabelSetKey, canonical: &[u8]) -> Option<usize> {
        let found =
            self.by_key.find(key.0, |&(stored, at)| stored.0 == key.0 && self.sets.equals(at as usize, canonical));
        found.map(|&(_, at)| at as usize)
    }

    pub fn find(&self, key: LabelSetKey, canonical: &[u8]) -> Option<SeriesEntry> {
        self.position(key, canonical).map(|at| self.entries[at])
    }

    /// The entries whose labels have this key.
    pub fn candidates(&self, key: LabelSetKey) -> impl Iterator<Item = SeriesEntry> {
        self.by_key.iter_hash(key.0).map(|&(_, at)| self.entries[at as usize])
    }

    /// Adds an entry, or extends the one with these labels. Of two ids for the same labels the later one stays.
    pub fn put(&mut self, key: LabelSetKey, canonical: &[u8], entry: SeriesEntry) {
        self.logged_bytes += canonical.len();
        if let Some(at) = self.position(key, canonical) {
            let existing = &mut self.entries[at];
            *existing = SeriesEntry { id: existing.id.max(entry.id), hours: existing.hours.hull(entry.hours) };
        } else {
            self.by_key.insert_unique(key.0, (key, self.entries.len() as u32), |(key, _)| key.0);
            self.entries.push(entry);
            self.sets.push(canonical);
        }
    }

    /// The positions of the entries that all matchers accept and that overlap these hours.
    fn matching_positions(&self, matchers: &[Matcher], hours: Hours, meter: &Meter<'_>) -> Vec<usize> {
        let mut chosen = Vec::from_iter((0..self.entries.len()).filter(|&at| self.entries[at].hours.overlaps(hours)));
        for matcher in matchers {
            if !meter.spend(self.sets.member_count()) {
                return Vec::new();
            }
            let accepts_absence = matcher.matches(b"");
            // Memoises the matcher's result for each pair. The inner value is `None` for a pair of another label.
            let mut outcomes = vec![None; self.sets.pair_count()];
            let mut outcome = |&pair: &u32| {
                *outcomes[pair as usize].get_or_insert_with(|| {
                    let (name, value) = self.sets.name_and_value(pair);
                    (name == matcher.name().as_bytes()).then(|| matcher.matches_within(value, meter))
                })
            };
            chosen.retain(|&at| self.sets.members(at).iter().find_map(&mut outcome).unwrap_or(accepts_absence));
        }
        chosen
    }

    /// The labels and entries of the series that all matchers accept and that overlap these hours.
    pub fn matching(
        &self,
        matchers: &[Matcher],
        hours: Hours,
        meter: &Meter<'_>,
    ) -> impl Iterator<Item = (Labels, SeriesEntry)> {
        let positions = self.matching_positions(matchers, hours, meter);
        let matching = positions.into_iter().map(|at| (Labels::from_canonical(self.sets.wire(at)), self.entries[at]));
        matching.take_while(|(labels, _)| meter.reserve(labels.wire().len()))
    }

    /// Adds the same series as `matching` returns to `selected`.
    pub fn select(&self, matchers: &[Matcher], hours: Hours, meter: &Meter<'_>, selected: &mut SelectedSeries) {
        for at in self.matching_positions(matchers, hours, meter) {
            if selected.admit(self.entries[at].id, meter) {
                selected.push(Labels::from_canonical(self.sets.wire(at)), self.entries[at].id, meter);
            }
        }
    }
}

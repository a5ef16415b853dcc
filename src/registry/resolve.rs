//! From the labels of a write to ids: through the cache if it knows them, and else by a durable entry.

use std::ops::Range;
use std::sync::atomic::Ordering;

use parking_lot::Mutex;

use super::allowance::{Allowance, Exhausted};
use super::cache::{Cache, Cursor, Minute};
use super::hours::{Hour, Hours};
use super::log::Log;
use super::spellings::Spellings;
use super::{Entry, Registry, companions, hash};
use crate::model::{LabelError, Placement, SeriesId, Symbols, TimeRange, labels};
use crate::system::Result;

/// How many series the slow path handles under one lock: about a millisecond's worth.
pub const SERIES_PER_LOCK: usize = 1024;

/// A series that a request has samples for.
pub struct Wanted<'a> {
    /// As sent: perhaps unsorted, perhaps invalid.
    pub labels: &'a [u8],
    /// The hull of its samples' times. An empty range stands for the present.
    pub range: TimeRange,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Known {
    pub id: SeriesId,
    pub placement: Placement,
}

/// Why a series gets no id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unresolved {
    #[error(transparent)]
    Labels(#[from] LabelError),
    #[error(transparent)]
    New(Exhausted),
}

/// What became of the series of a batch.
#[derive(Default)]
pub struct Resolved {
    /// By place in the batch. It means nothing for those that are refused.
    pub known: Vec<Known>,
    /// By rising place.
    pub refused: Vec<(usize, Unresolved)>,
}

impl Resolved {
    fn note(&mut self, at: usize, canonical: &[u8], entry: std::result::Result<Entry, Unresolved>) -> Option<Entry> {
        let entry = entry.inspect_err(|&why| self.refused.push((at, why))).ok()?;
        self.known[at] = Known { id: entry.id, placement: hash::placement(canonical) };
        Some(entry)
    }

    pub fn into_answers(self) -> impl Iterator<Item = std::result::Result<Known, Unresolved>> {
        let mut refused = self.refused.into_iter().peekable();
        let answer =
            move |(place, known)| refused.next_if(|&(own, _)| own == place).map_or(Ok(known), |(_, why)| Err(why));
        self.known.into_iter().enumerate().map(answer)
    }
}

/// A series that the cache could not answer for.
struct Miss {
    /// Its place in the batch.
    at: usize,
    /// Where its canonical labels are, among those of all misses.
    labels: Range<usize>,
    needed: Hours,
}

/// The series of a batch that need the slow path.
#[derive(Default)]
struct Misses {
    series: Vec<Miss>,
    labels: Vec<u8>,
}

impl Misses {
    fn push(&mut self, at: usize, canonical: &[u8], needed: Hours) {
        let start = self.labels.len();
        self.labels.extend_from_slice(canonical);
        self.series.push(Miss { at, labels: start..self.labels.len(), needed });
    }
}

/// A batch's search for the series that are not where the cursor expects them.
struct Search<'a> {
    cache: &'a Cache,
    symbols: Option<&'a Symbols<'a>>,
    now: Minute,
    cursor: Cursor,
    written_out: Vec<u8>,
    canonical: Vec<u8>,
    misses: Misses,
    refused: Vec<(usize, Unresolved)>,
}

impl Search<'_> {
    /// Notes a miss or a refusal if it finds nothing.
    #[inline(never)]
    fn find(&mut self, at: usize, labels: &[u8], needed: Hours) -> Option<Known> {
        let Self { cache, symbols, now, cursor, written_out, canonical, misses, refused } = self;
        let mut wire = labels;
        if let Some(symbols) = symbols {
            written_out.clear();
            symbols.put_labels(wire, written_out);
            wire = written_out;
            if cursor.is_unsorted
                && let Some(&known) = cache.next(wire, needed, cursor, *now)
            {
                return Some(known);
            }
        }
        let covering = |cached: Option<(Known, Hours)>| cached.filter(|(_, hours)| hours.covers(needed));
        let mut cached = cache.get(wire, cursor, *now);
        if covering(cached).is_none() {
            if let Err(error) = labels::canonicalize(wire, canonical) {
                refused.push((at, error.into()));
                return None;
            } else if cached.is_none() && canonical != wire {
                cursor.is_unsorted = true;
                cached = cache.get(canonical, cursor, *now);
            }
        }
        match covering(cached) {
            Some((known, _)) => return Some(known),
            // Companions never enter the cache, so only a miss can be one.
            None if companions::is_companion(canonical) => refused.push((at, LabelError::Reserved.into())),
            None => misses.push(at, canonical, needed),
        }
        None
    }
}

impl Registry {
    /// The id of each series. New series are created. On `Ok`, every id and a time range that covers the wanted one are
    /// durable. The labels are references to `symbols`, or without those in wire form.
    pub fn resolve<'w>(
        &self,
        wanted: impl IntoIterator<Item = Wanted<'w>>,
        symbols: Option<&Symbols<'_>>,
    ) -> Result<Resolved> {
        let now_ms = self.clock.now_ms();
        let (now, cache, mut spellings) = (Minute::of(now_ms), self.cache.read(), symbols.map(Spellings::new));
        let (cursor, written_out, canonical, misses, refused) = Default::default();
        let mut search = Search { cache: &cache, symbols, now, cursor, written_out, canonical, misses, refused };
        // The series of a scrape share their times.
        let (mut range, mut needed, mut oldest) = (None, Hours::NONE, Hour::MAX);
        let wanted = wanted.into_iter();
        let mut known = Vec::with_capacity(wanted.size_hint().0);
        for series in wanted {
            if Some(series.range) != range {
                range = Some(series.range);
                needed = Hours::of(if series.range.is_empty() { TimeRange::at(now_ms) } else { series.range });
                oldest = oldest.min(needed.first);
            }
            let next = match &mut spellings {
                Some(spellings) => cache.next_by_refs(series.labels, spellings, needed, &mut search.cursor, now),
                None => cache.next(series.labels, needed, &mut search.cursor, now),
            };
            match next {
                Some(&next) => known.push(next),
                None => known.push(search.find(known.len(), series.labels, needed).unwrap_or_default()),
            }
        }
        self.horizon.fetch_min(oldest, Ordering::SeqCst);
        let (misses, mut resolved) = (search.misses, Resolved { known, refused: search.refused });
        drop(cache);

        if !misses.series.is_empty() {
            metrics::counter!("promtier_slow_inserts_total").increment(misses.series.len() as u64);
            let entries = self.register(&misses.series, &misses.labels, &self.allowance)?;
            for (series, entries) in misses.series.chunks(SERIES_PER_LOCK).zip(entries.chunks(SERIES_PER_LOCK)) {
                let mut cache = self.cache.write();
                for (miss, &entry) in series.iter().zip(entries) {
                    let canonical = &misses.labels[miss.labels.clone()];
                    if let Some(entry) = resolved.note(miss.at, canonical, entry) {
                        cache.put(canonical, resolved.known[miss.at], entry.hours, now);
                    }
                }
            }
            resolved.refused.sort_by_key(|&(at, _)| at);
        }
        Ok(resolved)
    }

    /// Like `resolve`, for series with the reserved label. No range may be empty, and no limit on new series applies.
    pub fn resolve_companions<'w>(&self, wanted: impl Iterator<Item = Wanted<'w>>) -> Result<Resolved> {
        let (mut resolved, mut misses, mut canonical) = (Resolved::default(), Misses::default(), Vec::new());
        for (at, series) in wanted.enumerate() {
            resolved.known.push(Known::default());
            match labels::canonicalize(series.labels, &mut canonical) {
                Ok(()) => misses.push(at, &canonical, Hours::of(series.range)),
                Err(error) => resolved.refused.push((at, error.into())),
            }
        }
        {
            let _no_purge_starts = self.cache.read();
            let oldest = misses.series.iter().map(|miss| miss.needed.first).min();
            self.horizon.fetch_min(oldest.unwrap_or(Hour::MAX), Ordering::SeqCst);
        }
        for (miss, entry) in
            misses.series.iter().zip(self.register(&misses.series, &misses.labels, &Default::default())?)
        {
            resolved.note(miss.at, &misses.labels[miss.labels.clone()], entry);
        }
        Ok(resolved)
    }

    /// The slow path: a durable entry for each miss, but for new ones only as far as `allowance` goes.
    fn register(
        &self,
        misses: &[Miss],
        labels: &[u8],
        allowance: &Mutex<Allowance>,
    ) -> Result<Vec<std::result::Result<Entry, Unresolved>>> {
        let (mut entries, mut changes) = (Vec::with_capacity(misses.len()), 0);
        for misses in misses.chunks(SERIES_PER_LOCK) {
            if self.limits.must_freeze(&self.state.read().recents) {
                self.freeze(|recents| self.limits.must_freeze(recents))?;
            }
            let mut state = self.state.write();
            let (mut allowance, now_ms) = (allowance.lock(), self.clock.now_ms());
            let (created_before, left) = (state.tally.created, allowance.left(now_ms));
            for miss in misses {
                let canonical = &labels[miss.labels.clone()];
                if let Some((left, exhausted)) = left
                    && state.tally.created - created_before >= left
                    && state.find(hash::Key::of(canonical), canonical).is_none()
                {
                    entries.push(Err(Unresolved::New(exhausted)));
                    continue;
                }
                let entry = state.register(canonical, miss.needed);
                entries.push(Ok(entry.ok_or_else(|| self.folder.refusal("has no series ids left"))?));
            }
            allowance.spend(state.tally.created - created_before, now_ms);
            metrics::counter!("promtier_series_created_total").increment(state.tally.created - created_before);
            changes = state.changes;
        }
        // This covers entries that other threads made, too. While one thread syncs, the others' entries pile up, and
        // the next to get the lock commits them all.
        let is_logged = || self.logged.load(Ordering::Acquire) >= changes;
        if !is_logged() {
            let mut log = self.log.lock();
            if !is_logged() {
                self.commit(&mut log)?;
            }
        }
        Ok(entries)
    }

    /// Logs all unlogged entries. After a failure they are unlogged still.
    pub(super) fn commit(&self, log: &mut Log) -> Result<()> {
        let (mut payload, changes) = {
            let mut state = self.state.write();
            (std::mem::take(&mut state.unlogged), state.changes)
        };
        if !payload.is_empty()
            && let Err(error) = log.commit(&payload)
        {
            let mut state = self.state.write();
            payload.append(&mut state.unlogged);
            state.unlogged = payload;
            return Err(error);
        }
        self.logged.store(changes, Ordering::Release);
        Ok(())
    }
}

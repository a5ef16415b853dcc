//! Finds the spans in which the source's coarsest buckets differ from the receiver's.
//!
//! Both nodes answer in the order of the series' labels, so one answer of each is in memory at a time.

use std::collections::VecDeque;

use crate::migrate::rollups::{Pages, RollupReader};
use crate::model::{Bucket, MatchKind, Matcher, TimeRange, labels};
use crate::store::{BucketRun, SeriesRollups};

/// A series that the receiver may lack samples of.
pub struct Difference {
    pub labels: Vec<u8>,
    /// In order.
    pub spans: Vec<TimeRange>,
    /// The least mean time between two of the source's samples, among those spans that have several.
    pub interval_ms: Option<i64>,
}

impl Difference {
    pub fn range(&self) -> TimeRange {
        self.spans.iter().copied().fold(TimeRange::EMPTY, TimeRange::hull)
    }

    pub fn includes(&self, time_ms: i64) -> bool {
        self.spans
            .get(self.spans.partition_point(|span| span.end_ms < time_ms))
            .is_some_and(|span| span.contains(time_ms))
    }

    /// Whether one of the receiver's rising `times_ms` stands for the same scrape as a sample of the source.
    pub fn has_scrape(&self, times_ms: &[i64], time_ms: i64) -> bool {
        let reach_ms = self.interval_ms.unwrap_or(0) / 2;
        let next = times_ms.get(times_ms.partition_point(|&own_ms| own_ms < time_ms.saturating_sub(reach_ms)));
        next.is_some_and(|&own_ms| own_ms <= time_ms.saturating_add(reach_ms))
    }

    /// Matches this series, and any that has more labels besides.
    pub fn selector(&self) -> Result<Vec<Matcher>, String> {
        let text = String::from_utf8_lossy;
        labels::pairs(&self.labels)
            .map(|(name, value)| Matcher::compile(&text(name), MatchKind::Equal, &text(value)))
            .collect()
    }
}

/// All spans of these differences, in order, with those joined that touch.
pub fn stretches(differences: &[Difference]) -> Vec<TimeRange> {
    TimeRange::joined(differences.iter().flat_map(|own| &own.spans).copied().collect())
}

/// The comparison of some series in one window.
pub struct Differences {
    theirs: Pages,
    ours: Pages,
    /// The receiver's series that have been read and not yet passed.
    waiting: VecDeque<SeriesRollups>,
    /// Whether the nodes may have different samples of the same scrapes.
    are_scrapes_apart: bool,
}

impl Differences {
    pub fn new(selectors: &[Vec<Matcher>], window: TimeRange, are_scrapes_apart: bool) -> Self {
        let pages = || Pages::new(selectors, window, true);
        Self { theirs: pages(), ours: pages(), waiting: VecDeque::new(), are_scrapes_apart }
    }

    /// The differences in the source's next answer. `None` after the last.
    pub fn next(&mut self, source: &RollupReader, receiver: &RollupReader) -> Result<Option<Vec<Difference>>, String> {
        let Some(message) = self.theirs.next(source)? else { return Ok(None) };
        let mut found = Vec::new();
        for SeriesRollups { labels, runs } in message.series {
            let own = self.take_ours(&labels, receiver)?.and_then(|mut series| series.runs.pop());
            let own = own.map(|run| run.buckets).unwrap_or_default();
            let mut difference = Difference { labels, spans: Vec::new(), interval_ms: None };
            for (step, bucket) in
                runs.iter().take(1).flat_map(|run| run.buckets.iter().map(|bucket| (run.step, bucket)))
            {
                let span = step.span_at(bucket.end_ms());
                if self.may_lack(&Bucket::in_span(&own, span), bucket) {
                    let (measured, gaps) = (bucket.measured(), bucket.measurements().saturating_sub(1));
                    let interval_ms = measured.end_ms.abs_diff(measured.start_ms).checked_div(gaps).map(|ms| ms as i64);
                    difference.interval_ms = difference.interval_ms.into_iter().chain(interval_ms).min();
                    difference.spans.push(span);
                }
            }
            found.push(difference);
        }
        Ok(Some(found))
    }

    fn may_lack(&self, own: &Bucket, theirs: &Bucket) -> bool {
        if self.are_scrapes_apart && !own.is_empty() {
            // A scrape near the border may have fallen into the next span.
            return theirs.measurements() > own.measurements() + 1;
        }
        BucketRun::mark(own) != BucketRun::mark(theirs)
    }

    fn take_ours(&mut self, wanted: &[u8], receiver: &RollupReader) -> Result<Option<SeriesRollups>, String> {
        loop {
            match self.waiting.front().map(|own| labels::pairs(&own.labels).cmp(labels::pairs(wanted))) {
                Some(std::cmp::Ordering::Less) => drop(self.waiting.pop_front()),
                Some(std::cmp::Ordering::Equal) => return Ok(self.waiting.pop_front()),
                Some(std::cmp::Ordering::Greater) => return Ok(None),
                None => match self.ours.next(receiver)? {
                    Some(message) => self.waiting = message.series.into(),
                    None => return Ok(None),
                },
            }
        }
    }
}

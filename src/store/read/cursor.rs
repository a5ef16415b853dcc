//! Reading a series as samples, a bounded chunk at a time: raw samples wherever they exist, and samples from the
//! rollups where they do not.
//!
//! Each chunk is read with a new reader, so a slow client holds neither memory nor files.

use super::thinning::{Thinner, Thinning};
use super::{Querier, Series, tiers};
use crate::engine::{FilterSet, SeriesReader, widest_step};
use crate::error::Error;
use crate::io::Result;
use crate::model::{Bucket, Sample, Samples, TierId, TimeRange};
use crate::runtime::TierPoints;

/// What a cursor gives where the raw samples have expired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RollupFill {
    Nothing,
    /// Real samples only: those that a tier keeps, or else each bucket's first and last, and a closing stale marker.
    Ends,
    /// The estimator's synthetic samples: those that a client needs, or all if its needs are not known.
    Estimates(Option<Thinning>),
}

/// Reads the samples of one series in the order of time, a chunk at a time.
pub struct SampleCursor<'a> {
    querier: &'a Querier,
    series: &'a Series,
    filters: FilterSet,
    rest: TimeRange,
    fill: &'a RollupFill,
    /// Only with `RollupFill::Estimates`.
    thinner: Option<Thinner<'a>>,
    used_rollups: bool,
    skipped_damage: bool,
    points_read: TierPoints,
}

impl Querier {
    pub fn cursor<'a>(&'a self, series: &'a Series, range: TimeRange, fill: &'a RollupFill) -> SampleCursor<'a> {
        SampleCursor {
            querier: self,
            series,
            filters: self.filters.of_series(series.labels.wire()),
            rest: range,
            fill,
            thinner: if let RollupFill::Estimates(thinning) = fill {
                Some(Thinner::new(thinning.as_ref()))
            } else {
                None
            },
            used_rollups: false,
            skipped_damage: false,
            points_read: TierPoints::default(),
        }
    }
}

impl SampleCursor<'_> {
    /// Replaces `out` with the next samples, at least one. False at the end.
    pub fn next(&mut self, out: &mut Samples) -> std::result::Result<bool, Error> {
        out.clear();
        while out.is_empty() && !self.rest.is_empty() {
            let reader = self.querier.engine.reader(self.series.id, self.filters, self.rest);
            let mut reader = reader.with_prefetch(&self.series.prefetch, self.rest);
            let incomplete = tiers::incomplete_range(&reader, TierId::RAW, self.rest, widest_step(reader.steps()));
            let expired = reader.expired_part(self.rest);
            let needs_rollups = if self.thinner.is_some() { !expired.is_empty() } else { !incomplete.is_empty() };
            let chunk = if !needs_rollups || reader.steps().is_empty() {
                let chunk = tiers::first_chunk(&mut reader, TierId::RAW, self.rest)?;
                reader.samples(chunk, out)?;
                self.points_read[0] += out.len() as u64;
                chunk
            } else if self.thinner.is_some() {
                self.read_estimates(expired, out)?
            } else {
                self.read_from_all_tiers(&mut reader, incomplete, out)?
            };
            self.skipped_damage |= self.querier.check_damage(reader.take_damage())?;
            self.rest = self.rest.after(chunk.end_ms);
        }
        Ok(!out.is_empty())
    }

    /// Reads the start of `expired`, which lies at or below the raw tier's floor, and returns the range that was read.
    fn read_estimates(&mut self, expired: TimeRange, out: &mut Samples) -> std::result::Result<TimeRange, Error> {
        let Some(thinner) = &mut self.thinner else { return Ok(expired) };
        let reach = self.rest.until(expired.end_ms.saturating_add(thinner.lookahead_ms()));
        let mut planners = [(); 2].map(|()| self.querier.planner(self.series, reach, None));
        let done_ms = thinner.put_chunk(&mut planners, expired, out)?;
        for planner in &mut planners {
            self.skipped_damage |= planner.check_damage(self.querier)?;
            self.points_read.iter_mut().zip(planner.points_read()).for_each(|(total, count)| *total += count);
        }
        self.used_rollups |= !out.is_empty() && planners[0].points_read()[1..].iter().any(|&count| count > 0);
        Ok(expired.until(done_ms))
    }

    /// Reads the start of `incomplete`, which is whole buckets of every tier, and returns the range that was read.
    fn read_from_all_tiers(
        &mut self,
        reader: &mut SeriesReader<'_>,
        incomplete: TimeRange,
        out: &mut Samples,
    ) -> Result<TimeRange> {
        let steps = reader.steps();
        let mut chunk = incomplete;
        for tier in steps.tiers() {
            chunk = tiers::first_chunk(reader, tier, chunk)?;
        }
        let chunk = widest_step(steps).widen(chunk);
        let mut raw = Samples::default();
        if *self.fill == RollupFill::Ends {
            reader.real_samples(chunk, &mut raw)?;
        } else {
            reader.samples(chunk, &mut raw)?;
        }
        self.points_read[0] += raw.len() as u64;
        // The fullest buckets that the tiers so far can give.
        let mut finer = Vec::from_iter(Bucket::on_grid(&raw, TimeRange::ALL, steps[0]));
        for (tier, step) in steps.rollups() {
            finer = Vec::from_iter(Bucket::regrouped(&finer, step));
            let mut buckets = reader.buckets(tier, chunk)?;
            self.points_read[tier.0] += buckets.len() as u64;
            for bucket in &buckets {
                let known = Bucket::in_span(&finer, step.span_at(bucket.end_ms()));
                if !known.covers(bucket) {
                    self.used_rollups |= bucket.range().overlaps(self.rest);
                    if *self.fill == RollupFill::Ends {
                        put_ends(bucket, out);
                    }
                }
            }
            tiers::merge_fuller(&mut buckets, &finer, step);
            finer = buckets;
        }
        // A bucket stays while its last sample does, but its first may have expired from every tier.
        let wanted = steps.tiers().fold(TimeRange::EMPTY, |all, tier| all.hull(reader.retained(tier, self.rest)));
        out.retain_from(0, |time_ms| wanted.contains(time_ms));
        out.extend_from(&raw, self.rest);
        out.sort_and_dedup();
        Ok(chunk)
    }

    /// Whether rollups have stood in for raw samples so far.
    pub fn used_rollups(&self) -> bool {
        self.used_rollups
    }

    /// The stored points that have been read from each tier so far.
    pub fn points_read(&self) -> &[u64] {
        &self.points_read
    }

    /// Whether a damaged extent has been skipped so far.
    pub fn skipped_damage(&self) -> bool {
        self.skipped_damage
    }
}

/// Appends the real samples that a bucket keeps, in no order.
fn put_ends(bucket: &Bucket, out: &mut Samples) {
    out.extend(bucket.stale_ms.map(Sample::stale));
    for end in bucket.histograms.iter().flat_map(|run| [&run.first, &run.last]) {
        out.push_histogram(end.time_ms, end.value.clone());
    }
    if bucket.count > 0 {
        out.extend([bucket.first, bucket.last]);
    }
}
